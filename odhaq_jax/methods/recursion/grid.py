"""A periodic grid of log prices, and a Levy model's step back in time on it.

The variable along each axis is the log of an asset's price times its weight. A *spectrum* is the discrete Fourier
transform of a function on the grid. The mean of the function after one step is a product with the step's
characteristic function.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, PerAsset, Scalar
from odhaq_jax.methods.recursion import cuts
from odhaq_jax.models.base import Returns
from odhaq_jax.numerics import planar
from odhaq_jax.numerics.planar import Complex
from odhaq_jax.numerics.pytree import Pytree, static
from odhaq_jax.numerics.xla import kept

# Each step filters by `exp(-(frequency / cutoff)^order)`, with frequencies as shares of the grid's highest. Where the
# characteristic function decays slowly, as Variance Gamma's does, that keeps a cut's ripples beside the cut. Several
# assets have few nodes to spare, and so a sharper filter.
# Tuned: see `python -m benchmarks.constants recursion.grid`.
_FILTER_ON_ONE, _FILTER_ON_SEVERAL = (0.88, 24), (0.97, 32)
_EXPONENTS = np.stack([-np.geomspace(0.05, 1e7, 96), 1 + np.geomspace(0.05, 1e7, 96)])
_MARGIN = 0.02  # of a window, for the filter's ripples at its ends


class Window(NamedTuple):
    """The range of each asset's variable."""

    centre: PerAsset
    width: PerAsset


def window_of(yearly: Returns, log_forwards: Array, years: Scalar, tail: Scalar, grows: Array) -> Window:
    """The window that the prices leave within so many `years` with a chance below `tail`, by Doob's inequality.

    `log_forwards` has a row for each date. If the payoff `grows` with the price, a path that leaves counts for its
    payoff. One that leaves at the bottom comes back at the top, and so counts for the payoff there.
    """
    count = log_forwards.shape[1]
    points = (np.eye(count)[:, None, None] * _EXPONENTS[..., None]).reshape(-1, count)
    inside = jax.vmap(lambda point: yearly.margins(point).min(initial=1.0))(points) > 0
    moments = years * (yearly.cumulant(list(jnp.asarray(points.T))) - points @ yearly.log_growth())
    moments = jnp.where(inside & ~jnp.isnan(moments), jnp.maximum(moments, 0.0), jnp.inf).reshape(count, 2, -1)
    rarity = jnp.log(2 * count / tail)
    rise = ((moments[:, 1] + rarity) / (_EXPONENTS[1] - grows)).min(axis=1)
    fall = ((moments[:, 0] + rarity + grows * rise[:, None]) / -_EXPONENTS[0]).min(axis=1)
    low, high = log_forwards.min(axis=0) - fall, log_forwards.max(axis=0) + rise
    return Window((low + high) / 2, (high - low) * (1 + _MARGIN))


def rate_of(yearly: Returns, frequencies: Sequence[Array]) -> Complex:
    """The log characteristic function of one year's log prices, less their forwards."""
    waves = [Complex(0 * each, each) for each in jnp.broadcast_arrays(*frequencies)]
    return yearly.cumulant(waves) - Complex(0.0, _dot(frequencies, yearly.log_growth()))


class Grid(Pytree):
    """Each axis has `size` nodes, `spacing` apart from `first` on. With a negative spacing they run downward."""

    first: PerAsset
    spacing: PerAsset
    size: int = static()

    @classmethod
    def over(cls, window: Window, size: int, stretch: Scalar, direction: Scalar) -> Self:
        width = window.width * stretch * direction
        return cls(window.centre - width / 2, width / size, size)

    @property
    def n_assets(self) -> int:
        return len(self.first)

    @property
    def nodes(self) -> Array:
        """A row for each axis."""
        return self.first[:, None] + self.spacing[:, None] * jnp.arange(self.size)

    @property
    def shares(self) -> list[Array]:
        """Each axis's frequencies, as shares of the highest. A real function needs half of those of the last axis."""
        half, indices = self.size // 2, jnp.arange(self.size)
        whole = jnp.where(indices < half, indices, indices - self.size) / half
        return self.spread([whole] * (self.n_assets - 1) + [indices[: half + 1] / half])

    @property
    def frequencies(self) -> list[Array]:
        return [share * (math.pi / spacing) for share, spacing in zip(self.shares, self.spacing, strict=True)]

    def spread(self, rows: Sequence[Array]) -> list[Array]:
        """Each of the `rows` along its own axis."""
        return [row.reshape(-1, *[1] * (self.n_assets - 1 - axis)) for axis, row in enumerate(rows)]

    def past(self, logs: Array) -> Array:
        """For each of the `logs` and each axis, the weights of the nodes that lie past it."""
        return cuts.beyond((logs[..., None] - self.first) / self.spacing, self.size)

    def spectra(self, values: Array) -> Array:
        return jnp.fft.rfftn(values, axes=range(-self.n_assets, 0))

    def values(self, spectra: Array) -> Array:
        return jnp.fft.irfftn(spectra, (self.size,) * self.n_assets, axes=range(-self.n_assets, 0))

    def values_at(self, spectra: Array, points: Array) -> Array:
        """Between the nodes, on the product of the rows of `points`, which has one for each axis."""
        twice = jnp.full(self.size // 2 + 1, 2.0).at[np.array([0, -1])].set(1.0)
        values = spectra * (twice / self.size**self.n_assets)
        for frequencies, offsets in zip(self.frequencies, points - self.first[:, None], strict=True):
            turns = jnp.exp(1j * frequencies.reshape(-1, 1) * offsets)
            values = jnp.tensordot(values, turns, (-self.n_assets, 0))
        return values.real


class Steps(NamedTuple):
    """What takes spectra on one grid a step back in time."""

    frequencies: list[Array]
    rate: Complex
    log_filter: Array

    @classmethod
    def on(cls, grid: Grid, yearly: Returns) -> Self:
        cutoff, order = _FILTER_ON_ONE if grid.n_assets == 1 else _FILTER_ON_SEVERAL
        log_filter = -sum((share / cutoff) ** order for share in grid.shares)
        return cls(*kept((grid.frequencies, rate_of(yearly, grid.frequencies), log_filter)))

    def back(self, spectra: Array, years: Scalar, growth: PerAsset) -> Array:
        """Over so many `years`, in which the log forwards rise by `growth`."""
        factor = kept(planar.exp(self.rate * years + Complex(self.log_filter, _dot(self.frequencies, growth))))
        return spectra * jax.lax.complex(factor.real, factor.imag)


def slowest_decay(grid: Grid, yearly: Returns, shares: Array) -> Array:
    """The least yearly rate at which the characteristic function decays, at `shares` of the highest frequencies."""
    count, across = grid.n_assets, np.linspace(-1, 1, 17)
    points = np.stack(np.meshgrid(*[across] * count)).reshape(count, -1)
    ends = points[:, None, points.max(axis=0) == 1] * shares[:, None]
    return -rate_of(yearly, list(ends * (math.pi / grid.spacing[:, None, None]))).real.max(axis=-1)


def backward(step: Callable[[Any, Any], Any], start: Any, rows: Any, is_live: Array) -> Any:
    """`state = step(state, row)` for each live row, from the last to the first.

    Reverse mode keeps the state once for each run of rows, and works through the run again. So its memory grows as
    the root of the number of rows.
    """
    count = len(is_live)
    run = math.gcd(count, 1 << max(round(math.log2(count) / 2) - 1, 0))

    def of_row(state: Any, row: tuple[Any, Array]) -> tuple[Any, None]:
        return jax.lax.cond(row[1], lambda: step(state, row[0]), lambda: state), None

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def of_run(state: Any, some: tuple[Any, Array]) -> tuple[Any, None]:
        return jax.lax.cond(
            some[1].any(), lambda: jax.lax.scan(of_row, state, some, reverse=True)[0], lambda: state
        ), None

    runs = jax.tree.map(lambda leaf: leaf.reshape(-1, run, *leaf.shape[1:]), (rows, is_live))
    return jax.lax.scan(of_run, start, runs, reverse=True)[0]


def product(factors: Sequence[Array]) -> Array:
    return functools.reduce(operator.mul, factors)


def _dot(frequencies: Sequence[Array], amounts: PerAsset) -> Array:
    return sum(each * amount for each, amount in zip(frequencies, amounts, strict=True))
