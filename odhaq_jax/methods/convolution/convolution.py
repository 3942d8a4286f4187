"""An Asian on one Levy asset, by one convolution for each fixing (Carverhill and Clewlow; Cerny and Kyriakou).

Let `R[k]` be the sum of the fixings from the k-th on, over what it is expected to be just before step `k`. Then

    R[k] = exp(Z[k]) (p[k] + (1 - p[k]) R[k + 1]),

where `Z[k]` is the step's return, and `p[k]` the fixing's part of what is left. A put is a function of `log R[1]`. Its
mean over `Z[1]` is a product in Fourier space, and reading that off by a spline makes it a function of `log R[2]`.

The map from one variable to the next shrinks distances, so no step raises a frequency. The grid therefore has to
resolve only the law of the whole mean, however narrow or singular that of one step is.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.engine import figures
from odhaq_jax.engine.average_problem import AverageProblem
from odhaq_jax.engine.problem import Problem
from odhaq_jax.engine.stage import Route, SimpleStage
from odhaq_jax.methods.formula import rounding
from odhaq_jax.methods.method import Kind, Method
from odhaq_jax.models.mixtures import diffuses
from odhaq_jax.numerics import elementary, planar
from odhaq_jax.numerics.planar import Complex
from odhaq_jax.numerics.xla import kept

# Each step filters by `exp(-(frequency / cutoff)^order)`, with frequencies as shares of the grid's highest. The error
# is `_SAFETY` times the difference that the two cutoffs make, plus `_ALIASED` times a bound on the spline's aliasing.
# Tuned: see `python -m benchmarks.constants convolution.convolution`.
_FINE, _COARSE, _ORDER, _SAFETY, _ALIASED = 0.8, 0.6, 14, 3.0, 0.01
_MARGIN = 12  # Spare nodes at each end, over which the filter smears the jump of the periodic payoff.
# The tails outside the grid may cost this share of the tolerance, and at least this share of the strike.
_TAIL_SHARE, _LEAST_TAIL = 0.02, 1e-16
_EXPONENTS = np.stack([-np.geomspace(0.05, 1e7, 96), np.geomspace(1.0, 1e7, 96)])


class _Range(NamedTuple):
    """`log R` has nodes `spacing` apart from `low` on, and leaves their range with a probability below `tail`."""

    low: Array
    spacing: Array
    tail: Array


@dataclass(frozen=True)
class Convolution(SimpleStage):
    """`size` nodes and splines of this `order`. The range suits a price down to the share `least` of the strike.

    An array's size is static, so the stage has one level, and a finer grid is another stage.
    """

    size: int
    order: int
    least: float

    name = "convolution"

    @property
    def costs(self) -> Array:
        return np.array([3 * self.size])

    def place(self, problem: AverageProblem) -> tuple[_Range, Array]:  # type: ignore[override]
        tail = _TAIL_SHARE * (problem.atol / _stake(problem) + problem.rtol * self.least)
        tail = jnp.clip(tail, _LEAST_TAIL, 1e-4)
        left, right = _reaches(problem, tail)
        spacing = (left + right) / (self.size - 2 * _MARGIN)
        return _Range(-left - _MARGIN * spacing, spacing, tail), jnp.isfinite(spacing)

    def outcome(self, grid: _Range, problem: AverageProblem, level: Array) -> tuple[Array, Array, Array]:  # type: ignore[override]
        closed = figures.figures(lambda _, moved: jnp.where(_rises(moved), moved.parity(), 0.0), None, problem)
        fine, coarse, shifted = figures.figures(self._runs, grid, problem)  # type: ignore[arg-type]
        spread = _SAFETY * jnp.hypot(*jax.lax.stop_gradient((fine - coarse, shifted)))
        aliased = _ALIASED * 0.25**self.order * (1.0 if problem.payoff.digital else grid.spacing)
        floor = _stake(problem) * (2 * grid.tail + aliased) + rounding(problem) * len(problem.law.steps)
        floor = figures.price_only(problem, problem.law.discount * floor)
        return figures.assess(problem, closed, fine, spread, abs(fine), floor)

    def _runs(self, grid: _Range, problem: AverageProblem) -> Array:
        """The put, the put with the coarser filter, and the Hilbert transform of their difference.

        The last is large where the difference passes through zero, so the two together measure the error.
        """
        law, size, order = problem.law, self.size, self.order
        shares = jnp.arange(size // 2 + 1) / (size // 2)
        frequencies = shares * (math.pi / grid.spacing)
        wave = Complex(0 * frequencies, frequencies)
        rate = kept(law.returns.cumulant([wave]) - wave * law.returns.log_growth()[0])
        fine, coarse = (jnp.exp(-((shares / cutoff) ** _ORDER)) for cutoff in (_FINE, _COARSE))
        filters = kept(jnp.stack([fine, coarse, fine]) / jnp.sinc(0.5 * shares) ** order)
        growths = kept(jnp.expm1(grid.low + grid.spacing * jnp.arange(size)))

        @jax.checkpoint
        def step(spectra: Array, fixing: tuple[Array, Array]) -> tuple[Array, None]:
            years, later = fixing
            splines = jnp.fft.irfft(spectra * filters * _complex(kept(planar.exp(rate * years))))
            logs = elementary.log_near_one(1 + later * growths, later * growths)
            return jnp.fft.rfft(_read(splines, kept((logs - grid.low) / grid.spacing), order)), None

        put = self._put(grid, problem, wave)
        start = jnp.stack([put, put, 1j * put * (fine - coarse)])
        # After the last fixing nothing is left to vary, so each run is a constant.
        runs = jax.lax.scan(step, start, (law.steps, _later_parts(law.amounts[:, 0])))[0][:, 0].real
        return runs * jnp.where(_rises(problem), -1.0, 1.0) if problem.payoff.digital else runs

    def _put(self, grid: _Range, problem: AverageProblem, wave: Complex) -> Array:
        """The Fourier series, over the grid's range, of the option that pays as the asset falls."""
        mean, width = problem.payoff.level(problem.law.mean), grid.spacing * self.size
        strike = jnp.maximum(problem.strike / mean, 1e-300)
        end = jnp.clip(jnp.log(strike) - grid.low, 0.0, width)
        turn, is_constant = planar.exp(wave * -end), wave.imag == 0
        digital = planar.where(is_constant, end, (1 - turn) / (wave + 1.0 * is_constant))
        if problem.payoff.digital:
            return _complex(digital) / width
        asset = (turn * jnp.exp(grid.low + end) - jnp.exp(grid.low)) / (1 - wave)
        return _complex(digital * strike - asset) * (jnp.abs(mean) / width)


def convolution_stages(kind: Kind, method: Method) -> Route:
    """Jumps widen the range and sharpen the peak, so they start on a finer grid."""
    if diffuses(kind.returns):
        return Convolution(128, 8, 1e-3), Convolution(512, 14, 0.0), Convolution(4096, 14, 0.0, reserve=True)
    usual = Convolution(512, 8, 1e-3), Convolution(4096, 12, 1e-6), Convolution(32768, 12, 0.0)
    return *usual, Convolution(262144, 12, 0.0, reserve=True)


def _complex(number: Complex) -> Array:
    return jax.lax.complex(number.real, number.imag)


def _rises(problem: Problem) -> Array:
    """Whether the option pays as its asset rises."""
    return problem.payoff.side * problem.payoff.weights[0] > 0


def _stake(problem: AverageProblem) -> Array:
    """The most that the put pays."""
    return 1.0 if problem.payoff.digital else jnp.abs(problem.strike) + 1e-300


def _later_parts(amounts: Array) -> Array:
    """`1 - p` for each fixing."""
    left = jax.lax.cumsum(amounts, reverse=True)
    return jnp.append(left[1:], 0.0) / jnp.where(left > 0, left, 1.0)


def _reaches(problem: AverageProblem, tail: Array) -> Array:
    """How far `log R` falls and rises, by Chernoff's bound. By Jensen's inequality the last fixing's moments serve."""
    returns, exponents = problem.law.returns, jnp.asarray(_EXPONENTS.ravel())
    inside = jax.vmap(lambda each: returns.margins(each[None]).min())(exponents) > 0
    moments = problem.law.steps.sum() * (returns.cumulant([exponents]) - exponents * returns.log_growth()[0])
    reaches = (moments - jnp.log(tail)) / jnp.abs(exponents)
    return jnp.where(inside & (reaches > 0), reaches, jnp.inf).reshape(2, -1).min(axis=1)


def _read(splines: Array, positions: Array, order: int) -> Array:
    """The periodic B-splines with these rows of coefficients, at `positions` that are counted in nodes."""
    size = splines.shape[1]
    cells = jnp.floor(jax.lax.stop_gradient(positions))
    weights = kept([elementary.horner(piece, positions - cells) for piece in _pieces(order)])
    first = cells.astype(jnp.int32) + 1 - order // 2
    return sum(
        weight * splines.at[:, (first + k) & (size - 1)].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for k, weight in enumerate(weights)
    )


@functools.cache
def _pieces(order: int) -> list[list[float]]:
    """The B-spline's weight on each node around a cell, as a polynomial in the position within it."""

    def coefficient(piece: int, power: int) -> float:
        terms = ((-1) ** j * math.comb(order, j) * (piece - j) ** (order - 1 - power) for j in range(piece + 1))
        return math.comb(order - 1, power) * sum(terms) / math.factorial(order - 1)

    return [[coefficient(piece, power) for power in range(order)] for piece in reversed(range(order))]
