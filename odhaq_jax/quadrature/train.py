"""A tensor train that grows until its integral is good enough: sweep after sweep, each of a higher rank on a new grid.

The nodes of an axis are `_LINEAR * sinh(x)`, for evenly spaced `x` with a random shift. The integral is real, but
neither the grid nor the fibres are symmetric. So the errors of two sweeps are complex numbers that seldom agree.
"""

import dataclasses
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.quadrature import cross
from odhaq_jax.quadrature.base import Rule, check_seed
from odhaq_jax.quadrature.cross import GridAxis, Train

MAX_RANK, MAX_NODES = 256, 256
COMPARED = 3
"""How many of the latest sweeps are compared for the error."""

# Tuned: see `python -m benchmarks.constants quadrature.train`.
_FIRST_RANK, _RANK_GROWTH = 9, 1.4  # Each sweep then costs about as much as all those before it.
_LINEAR = 4.0  # The nodes are evenly spaced within so many widths of the peak, and spread out beyond them.
_FIRST_STEP, _STEP_FACTOR, _FIRST_REACH = 0.125, 0.8, 3.0  # in `x`
_FURTHER, _FURTHEST = 0.7, 10.0  # in `x`: how an axis grows while its tail matters, and where it ends at the latest
_TAILS_SHARE, _STEP_SHARE = 0.1, 0.3  # of the tolerance
_LEAST_HALVING_GAIN = 0.01  # Halving the step is not trusted to leave less of the error than this share.
_OLDER_SHARE = 0.35  # of the change between the two earlier sweeps, which counts towards the latest's error
_DRIFT_SAFETY = 2.0  # A bias fades slowly, so more of it is left than the last sweep removed.
_WALKERS = 64


@dataclasses.dataclass(frozen=True)
class TensorTrain(Rule):
    """For `Fourier` on many assets. It interpolates the integrand from lines of nodes, and sums that exactly.

    The rank and the grid grow until the tolerance is met. The same `seed` gives the same price.

    >>> inputs = oj.GBM([0.2] * 5, corr=0.5), oj.CallOnMin(90, 1.0), oj.Market([100] * 5)
    >>> print(oj.price(*inputs, rtol=1e-3, method=oj.Fourier(oj.TensorTrain())).value.round(1))
    3.5
    """

    seed: int = 0

    def __post_init__(self) -> None:
        check_seed(self.seed)


class Separable(Protocol):
    """A function for a train: see `cross`. Its peak is at zero, and is about one wide along each axis."""

    @property
    def dependence(self) -> Array:
        """A symmetric matrix that says how strongly each pair of axes is coupled."""

    def log_factors(self, coordinates: Array) -> Array:
        """The complex log of each axis's factor. `coordinates` has a row for each axis."""

    def coupling(self, first: Array, second: Array) -> Array:
        """See `cross.Coupling`."""


def disagreement(values: Array) -> Array:
    """The error of the last of three sweeps' `values`, from how they differ. It serves NumPy and JAX alike."""
    oldest, older, latest = values
    return (abs(latest - older) ** 2 + (_OLDER_SHARE * abs(older - oldest)) ** 2) ** 0.5


def drift(values: Array) -> Array:
    """The error of a sum of trains that comes from a bias that they share. `values` has a row for each sweep.

    It is how the sum's real part moves, beyond what any one train does.
    """
    together = disagreement(values.real.sum(axis=1))
    return _DRIFT_SAFETY * (together - disagreement(values.real).max(axis=0, initial=0.0)).clip(0.0)


class GrowingTrain:
    """`trains` has the latest sweeps, the newest last."""

    def __init__(self, function: Separable, random: np.random.Generator) -> None:
        self._function, self._random = function, random
        self._order = _by_dependence(function.dependence)
        self._step, self._reach = _FIRST_STEP, np.full(len(self._order), _FIRST_REACH)
        self._walkers = np.zeros((_WALKERS, len(self._order), len(self._order) + 1))  # A part for each axis.
        self._rank, self._has_failed = float(_FIRST_RANK), False
        self._tails = self._unseen = np.inf
        self.trains: list[Train] = []
        self.evaluations = 0

    @property
    def integral(self) -> float:
        return self.trains[-1].integral.real if self.trains else np.nan

    @property
    def error(self) -> float:
        if self._has_failed or len(self.trains) < COMPARED:
            return np.inf
        return max(self._change, self._unseen) + self._tails

    @property
    def next_cost(self) -> float:
        """At most so many evaluations. It is infinite if the train can grow no more."""
        if self._has_failed or self._rank > MAX_RANK * _RANK_GROWTH:
            return np.inf
        sizes, rank = self._sizes()[self._order], min(int(self._rank), MAX_RANK)
        rows = np.minimum(np.cumprod([1.0, *sizes[:-1]]), rank)
        columns = np.append(np.full(len(sizes) - 1, rank), 1)
        return ((np.minimum(rows, np.roll(columns, 1)) * columns + _WALKERS) * sizes).sum()

    def grow(self, allowed: float) -> None:
        """One more sweep. The next grid is then fitted to what it shows, for an error of at most `allowed`."""
        lines, rank = self._lines(), min(int(self._rank), MAX_RANK)
        try:
            places, values = self._walk(lines)
            train = cross.sweep(self._coupling, lines, self._columns(rank))
        except FloatingPointError:
            self._has_failed = True
            return
        self.trains = [*self.trains[1 - COMPARED :], train]
        self._tails, self._unseen = self._fit_reach(train, allowed), _error_at_unseen(train, places, values)
        if _aliasing(train) > _STEP_SHARE * max(allowed, self._change):
            self._step *= _STEP_FACTOR
        self._order, self._rank = self._order[::-1], self._rank * _RANK_GROWTH

    @property
    def _change(self) -> float:
        integrals = np.array([each.integral for each in self.trains])
        return float(disagreement(integrals)) if len(integrals) == COMPARED else np.inf

    def _coupling(self, first: Array, second: Array) -> Array:
        self.evaluations += len(first) * len(second)
        return self._function.coupling(first, second)

    def _sizes(self) -> Array:
        return np.minimum(2 * np.ceil(self._reach / self._step).astype(int), MAX_NODES)

    def _lines(self) -> list[GridAxis]:
        sizes = self._sizes()
        x = self._step * (np.arange(MAX_NODES) - sizes[:, None] // 2 + self._random.uniform(size=(len(sizes), 1)))
        x = np.clip(x, -2 * _FURTHEST, 2 * _FURTHEST)  # The entries past an axis's size are only padding.
        coordinates, spacings = _LINEAR * np.sinh(x), self._step * _LINEAR * np.cosh(x)
        logs = self._function.log_factors(coordinates) + np.log(spacings)

        def line(axis: int) -> GridAxis:
            nodes, own = np.zeros((sizes[axis], len(sizes) + 1)), logs[axis, : sizes[axis]]
            nodes[:, axis], nodes[:, -1] = coordinates[axis, : sizes[axis]], own.real
            return GridAxis(axis, nodes, spacings[axis, : sizes[axis]], np.exp(1j * own.imag))

        return list(map(line, self._order))

    def _columns(self, rank: int) -> list[Array]:
        """The first sweep has no pivots to go on from, and takes the walkers' points."""
        if self.trains:
            return cross.columns_for_return(self.trains[-1], rank, self._random)
        return [self._walkers[:rank, self._order[k:]].sum(axis=1) for k in range(1, len(self._order))]

    def _walk(self, lines: Sequence[GridAxis]) -> tuple[Array, Array]:
        """Move the walkers onto the new grid. Return their node numbers, and the function's values there.

        Each coordinate is drawn in proportion to the function's size, given the others. So the walkers go where the
        function's mass is, whether or not the fibres have found it.
        """
        walkers, places = self._walkers, []
        if not self.trains:
            for line in lines:
                walkers[:, line.axis] = line.nodes[len(line.nodes) // 2]
        for axis, nodes, *_ in lines:
            walkers[:, axis] = 0.0
            values = self._coupling(walkers.sum(axis=1), nodes)
            places.append(np.argmax(np.abs(values) / self._random.exponential(size=values.shape), axis=1))
            walkers[:, axis] = nodes[places[-1]]
        return np.array(places), values[np.arange(_WALKERS), places[-1]]

    def _fit_reach(self, train: Train, allowed: float) -> float:
        """End each axis where its tail no longer matters. Return the mass that this sweep's grid has left out."""
        negligible, left_out = _TAILS_SHARE * allowed / len(train.cores), 0.0
        for core, terms in zip(train.cores, train.marginals(), strict=True):
            half = len(terms) // 2
            beyond = np.cumsum(np.abs(terms[:half]) + np.abs(terms[: half - 1 : -1]))
            # The terms fall at least as fast as `exp(-x)`, since an integrand falls at least as fast as a digital's.
            left_out += (outside := beyond[0] / self._step)
            spare = np.searchsorted(beyond + outside, negligible)
            reach = (half - spare + 1) * self._step if spare else half * self._step + _FURTHER
            self._reach[core.line.axis] = np.clip(reach, 1.0, _FURTHEST)
        return left_out


def _aliasing(train: Train) -> float:
    """Halving the step squares the relative error of a smooth function. Where the tails oscillate, it gains less."""
    coarse = abs(train.on_every_other_node() - train.integral)
    return coarse * np.clip(coarse / (abs(train.integral) + 1e-300), _LEAST_HALVING_GAIN, 1.0)


def _error_at_unseen(train: Train, places: Array, values: Array) -> float:
    """The integral's error is about the square of the relative error at typical points, which have these `values`."""
    misses = np.abs(train.at(places) - values) / (np.abs(values) + 1e-300)
    return abs(train.integral) * np.minimum(misses, 1.0).mean() ** 2


def _by_dependence(dependence: Array) -> Array:
    """An order in which strongly coupled axes are neighbours: that of the Fiedler vector of their graph."""
    links = dependence - np.diag(dependence.diagonal()) + 1e-12
    scale = links.sum(axis=1) ** -0.5
    vectors = np.linalg.eigh(-links * scale * scale[:, None])[1]
    return np.argsort(scale * vectors[:, min(1, len(scale) - 1)], kind="stable")
