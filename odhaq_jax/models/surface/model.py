"""The model: its checks, its law at any maturity, and its local volatility."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, PerAsset, PerDate, Scalar
from odhaq_jax.models.base import Model, ReturnsModel
from odhaq_jax.models.surface.cells import CELLS, LEAST_CELLS, MOST_CELLS, WIDEST_SPAN, ScoreCells, cells_of
from odhaq_jax.models.surface.law import SurfaceReturns
from odhaq_jax.numerics.precision import in_float64
from odhaq_jax.numerics.pytree import is_traced, namespace, require

MAX_EXPIRIES = 256
_LEAST_ROWS = 16
_MAX_VOLATILITY = 10.0  # Anything higher is a percentage.
_ROUNDING = 1e-10  # A smaller fall in a tail's mean is no arbitrage.
_EMPTY = "Surface() is empty: fit it first, as in calibrate(Surface(), quotes, market).model"


class Surface(ReturnsModel):
    """One asset, with a smile of any shape at each expiry, and no arbitrage at any strike or maturity.

    `Surface()` is an empty one, for `calibrate` to fit. At the expiry `times[j]`, the log price at evenly spaced
    normal scores is `volatilities[j] * sqrt(times[j]) * shapes[j]`, plus what makes its mean the forward. A fit makes
    `volatilities` the implied ones at the forward. Without `shapes`, each smile is flat.

    The last expiry is repeated to fill 16, 32, 64, 128 or 256 rows, so that surfaces share compiled programs.

    >>> quotes, market = oj.Quote(oj.Put([80.0, 90.0, 100.0], 1.0), volatility=[0.26, 0.23, 0.2]), oj.Market(100.0)
    >>> surface = oj.calibrate(oj.Surface(), quotes, market).model
    >>> surface.expiries, surface.volatilities[0].round(3)
    (array([1.]), np.float64(0.2))
    """

    times: PerDate = None
    volatilities: PerDate = None
    shapes: Array = None

    def shaped(self) -> dict[str, Any]:
        if self.times is None and self.volatilities is None and self.shapes is None:
            return {}
        sizes = np.shape(self.times), np.shape(self.volatilities)
        lists = getattr(self.times, "ndim", 0) == getattr(self.volatilities, "ndim", 0) == 1
        require(
            lists and sizes[0] == sizes[1] and sizes[0][0] > 0,
            f"times and volatilities must be lists of one length, got shapes {sizes[0]} and {sizes[1]}",
        )
        count = len(self.times)
        require(count <= MAX_EXPIRIES, f"a Surface has a limit of {MAX_EXPIRIES} expiries, got {count:,}")
        shapes = np.tile(cells_of(CELLS).centres, (count, 1)) if self.shapes is None else self.shapes
        rows, width = shapes.shape if getattr(shapes, "ndim", 0) == 2 else (0, 0)
        require(
            rows == count and LEAST_CELLS <= width <= MOST_CELLS and width % 2 == 1,
            f"shapes must have a row for each of the {count} times, with an odd count of numbers from {LEAST_CELLS} "
            f"to {MOST_CELLS}, got shape {np.shape(shapes)}",
        )
        padded = np.minimum(np.arange(max(_LEAST_ROWS, 1 << (count - 1).bit_length())), count - 1)
        return {"times": self.times[padded], "volatilities": self.volatilities[padded], "shapes": shapes[padded]}

    def check(self) -> None:
        if self.times is None:
            return
        xp, times, volatilities = namespace(self), self.times, self.volatilities
        in_use = times[:-1] < times[-1]
        increasing = (times[0] > 0) & xp.where(in_use, xp.diff(times) > 0, xp.diff(times) == 0).all()
        require(increasing, "times must increase, and be above 0", times)
        require(volatilities > 0, "volatilities must be positive", volatilities)
        require(volatilities < _MAX_VOLATILITY, "volatilities must be fractions, such as 0.2 for 20%", volatilities)
        logs = self._logs(xp)
        span = logs[:, -1] - logs[:, 0]
        rising = (xp.diff(self.shapes) >= 0).all(axis=1) & (span > 0)
        self._require_each(rising, "admits butterfly arbitrage", "its row of shapes must rise")
        self._require_each(span < WIDEST_SPAN, "is too wide", "its prices span more than a float can hold")
        spreads = self.cells.spreads(self.cells.normalised(logs, xp))
        widening = (xp.diff(spreads, axis=0) >= -_ROUNDING * (1 + spreads[:-1])).all(axis=1)
        cause = "some options are worth less there than at the expiry before"
        self._require_each(xp.append(True, widening | ~in_use), "admits calendar arbitrage", cause)
        repeats = (self.shapes[1:] == self.shapes[:-1]).all(axis=1) & (volatilities[1:] == volatilities[:-1])
        self._require_each(xp.append(True, repeats | in_use), "has two smiles", "a repeated time must repeat its row")

    @property
    def expiries(self) -> Array:
        """`times` without the repeats."""
        return np.unique(() if self.times is None else self.times)

    @property
    def cells(self) -> ScoreCells:
        return cells_of(self.shapes.shape[1])

    def log_drift(self, maturity: Scalar) -> PerAsset:
        return jnp.zeros(1)

    def returns(self, maturity: Scalar) -> SurfaceReturns:
        return SurfaceReturns(self.levels(maturity))

    def levels(self, maturity: Scalar, xp: Any = jnp) -> Array:
        """The levels of the cells at one `maturity`. With `xp=numpy` it compiles nothing.

        Between two expiries they are blended so that the variance grows evenly. Before the first expiry and after the
        last, the log prices of that expiry are scaled by the root of the time. Either way, no option loses value.
        """
        require(self.times is not None, _EMPTY)
        times, within = xp.asarray(self.times), xp.where(maturity > self.times[-1], self.times[-1], maturity)
        after = (times < within).sum()
        ends = xp.stack([xp.maximum(after - 1, 0), after])
        start, stop = times[ends]
        is_between = (after > 0) & (maturity <= stop)
        scale = xp.sqrt(xp.where(is_between, 1.0, xp.maximum(maturity / stop, 1e-200)))
        first, second = self.cells.normalised(scale * self._logs(xp)[ends], xp)

        elapsed = xp.where(is_between, (maturity - start) / xp.where(is_between, stop - start, 1.0), 1.0)
        low, high = xp.asarray(self.volatilities)[ends] * xp.sqrt(times[ends])
        share = elapsed * (low + high) / (low + xp.sqrt(low**2 + elapsed * (high**2 - low**2)))
        return (1 - share) * first + share * second

    @in_float64
    def local_volatility(self, moneyness: Array, maturity: Array) -> Array:
        """Dupire's volatility, where the price is `moneyness` times its forward. The two arguments broadcast.

        It is smooth in the price, and may jump at an expiry, where it has the value from just before.
        """
        require(self.times is not None, _EMPTY)
        moneyness, maturity = (each if is_traced(each) else np.asarray(each, float) for each in (moneyness, maturity))
        require(moneyness > 0, "moneyness must be positive", moneyness)
        require(maturity > 0, "maturity must be positive", maturity)
        found = _local_volatility(self, moneyness, maturity)
        return found if is_traced(found) else np.asarray(found)[()]

    def unchecked(self, volatilities: Array) -> "Surface":
        """With other `volatilities`, even if they admit arbitrage, as a step of a finite difference may."""
        return jax.tree.unflatten(jax.tree.structure(self), (self.times, volatilities, self.shapes))

    def _logs(self, xp: Any) -> Array:
        return (self.volatilities * xp.sqrt(self.times))[:, None] * self.shapes

    def _require_each(self, holds: Array, fault: str, cause: str) -> None:
        where = "" if is_traced(holds) else f" at the expiry of {self.times[np.argmin(holds)]:.6g} years"
        require(holds, f"the surface {fault}{where}: {cause}")


def held_leaves(model: Model) -> list[bool]:
    """For each leaf of any `model`, whether Greeks hold it fixed: a surface's `times` and `shapes` are too many."""
    nodes = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, Surface))
    require(all(node.times is not None for node in nodes if isinstance(node, Surface)), _EMPTY)
    return [held for node in nodes for held in ((True, False, True) if isinstance(node, Surface) else (False,))]


@jax.jit
def _local_volatility(surface: Surface, moneyness: Array, maturity: Array) -> Array:
    def at(moneyness: Array, maturity: Array) -> Array:
        law, change = jax.jvp(surface.returns, (maturity,), (jnp.ones_like(maturity),))
        score = law.score(moneyness)
        side, strike = jnp.where(score < 0, -1.0, 1.0), law.quantile(score)
        # `option` is linear in the levels, but holds the score fixed. The second term holds the strike fixed instead.
        growth = change.option(score, side) + side * change.quantile(score) * jax.scipy.special.ndtr(-side * score)
        density = jnp.exp(-0.5 * score**2) / (math.sqrt(2 * math.pi) * law.slope(score))
        return jnp.sqrt(jnp.maximum(2 * growth / density, 1e-200)) / strike

    return jnp.vectorize(at)(moneyness, maturity)
