"""Prices whose logs are linear in one standard normal, and where along it their underlying crosses a level."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from odhaq_jax.arrays import Array, AssetMatrix, PerAsset
from odhaq_jax.contracts.options import Payoff
from odhaq_jax.numerics import linalg, single
from odhaq_jax.numerics.reductions import add_rows, largest_row, mix_rows
from odhaq_jax.numerics.xla import kept

REACH = 12.0
"""A threshold beyond so many deviations is never crossed."""

_LEAST_SLOPE = 1e-30
_TIE = 1e-13  # A sure price that is this close to a level counts as on it.
_LAST_MOVE, _MOST_MOVES = 2e-3, 60  # of Newton's method. One more move follows, which squares the error.


class Gaps(NamedTuple):
    """`values + slopes * z` is how far, in logs, each row is above a level. No slope is negative.

    A minimum or a maximum has a row for each asset. A basket has one row, in which its assets have these `shares`.
    """

    values: Array
    slopes: Array
    shares: Array = None

    @property
    def zeros(self) -> Array:
        return -self.values * (1 / self.slopes)

    def variance(self, by_asset: Array, corr: AssetMatrix) -> Array:
        """That of each row, from those of the log prices."""
        if self.shares is None:
            return by_asset
        deviations = self.shares * jnp.sqrt(by_asset + 1e-300)
        return add_rows(deviations * mix_rows(corr, deviations))[None]

    def reached_since(self, earlier: "Gaps", reach: Array, side: Array) -> Array:
        """Where a Brownian bridge from the `earlier` gaps just reaches the level: from above, for a `side` of 1.

        It does so if the product of its two gaps is under `reach`: half its variance, times an exponential draw.
        """
        first, second = side * earlier.values * self.slopes, side * self.values * earlier.slopes
        both, total = earlier.slopes * self.slopes, first + second
        root = jnp.sqrt((first - second) ** 2 + 4 * both * reach + 1e-150)
        # Each form of the larger root is free of cancellation on its own side.
        above = jnp.where(total > 0, 2 * (reach - earlier.values * self.values), root - total)
        return side * above / jnp.where(total > 0, root + total, 2 * both)


class PriceLine(NamedTuple):
    """The log prices are `logs + slopes * z`, as `[asset, path]`. The underlying of the `payoff` rises with `z`."""

    payoff: Payoff
    logs: Array
    slopes: Array

    def threshold(self, level: Array, side: Array = -1) -> Array:
        """The `z` above which the underlying is at the `level` or over it. For a `side` of 1, a tie counts as under."""
        return combined(self.payoff, self.gaps(level, side).zeros)

    def gaps(self, level: Array, side: Array) -> Gaps:
        weights = self.payoff.weights[:, None]
        if self._is_basket:
            gaps = _basket_gaps(weights, self.logs, self.slopes, level)
        else:
            sign = signs_of(weights)
            own = jnp.log(jnp.maximum(level / (weights + (weights == 0) * 1e-100), 1e-100))
            gaps = Gaps(sign * (self.logs - own), sign * self.slopes)
        return Gaps(gaps.values - side * _TIE, jnp.maximum(gaps.slopes, _LEAST_SLOPE), gaps.shares)

    def partial_mean(self, low: Array, high: Array, uniform: Array) -> tuple[Array, Array]:
        """The chance that `z` lies from `low` to `high`, and the underlying's mean there times that chance.

        A minimum or a maximum has no such formula, and is drawn within that range from the `uniform`.
        """
        high = jnp.maximum(low, high)
        below = single.below(low)
        chance = jnp.maximum(single.below(high) - below, 0.0)
        if self.payoff.rainbow:
            draw = single.quantile(below + uniform * chance)
            return chance, chance * self.payoff.level(single.exp(self.logs + self.slopes * draw))
        chances = single.below(high - self.slopes) - single.below(low - self.slopes)
        return chance, self.payoff.level(single.exp(self.logs + 0.5 * self.slopes**2) * chances)

    @property
    def _is_basket(self) -> bool:
        return len(self.logs) > 1 and not self.payoff.rainbow


def combined(payoff: Payoff, zeros: Array) -> Array:
    """The threshold of the underlying, from those of the rows of its gaps."""
    flip = payoff.flip if payoff.rainbow else 1
    return jnp.clip(flip * largest_row(flip * zeros), -REACH, REACH)


def signs_of(weights: Array) -> Array:
    return jnp.where(weights < 0, -1.0, 1.0)


def loadings_of(corr: AssetMatrix, weights: PerAsset) -> AssetMatrix:
    """A root of `corr`, whose first column moves each asset the way of its weight. The rest are principal axes."""
    root = linalg.root_of(corr)
    if len(corr) == 1:
        return root * signs_of(weights)
    fixed, signs = jax.lax.stop_gradient((root, signs_of(weights)))
    # The direction of the assets' sum explains most. If it leaves one behind, another moves them all alike.
    whole, alike = linalg.unit(signs @ fixed), linalg.unit(jax.scipy.linalg.solve_triangular(fixed, signs, lower=True))
    serves = (signs * (fixed @ whole)).min() > 0.5 * (signs * (fixed @ alike)).min()
    return root @ linalg.principal_axes(fixed, jnp.where(serves, whole, alike))


def _basket_gaps(weights: Array, logs: Array, slopes: Array, level: Array) -> Gaps:
    """The tangent, at its zero, of the log of what the basket is long over what it is short. That is nearly linear."""

    def tangent(weights: Array, logs: Array, slopes: Array, level: Array, z: Array) -> Gaps:
        amounts = weights * single.exp(logs + slopes * z)
        long = add_rows(jnp.where(weights >= 0, amounts, 0.0)) + jnp.where(level < 0, -level, 1e-100)
        short = add_rows(jnp.where(weights < 0, -amounts, 0.0)) + jnp.where(level > 0, level, 1e-100)
        shares = amounts * jnp.where(weights >= 0, 1 / long, 1 / short)
        slope = jnp.maximum(add_rows(shares * slopes), _LEAST_SLOPE)
        return Gaps((single.log(long / short) - slope * z)[None], slope[None], shares)

    fixed = jax.lax.stop_gradient((weights, logs, slopes, level))

    def move(state: tuple[Array, ...]) -> tuple[Array, ...]:
        z, low, high, _, count = state
        aim = kept(jnp.clip(tangent(*fixed, z).zeros[0], -REACH, REACH))
        low, high = jnp.where(aim > z, z, low), jnp.where(aim < z, z, high)
        aim = jnp.where((aim == z) | ((aim > low) & (aim < high)), aim, 0.5 * (low + high))
        return aim, low, high, jnp.abs(aim - z).max(), count + 1

    zeros = jnp.zeros(logs.shape[-1])
    start: tuple[Array, ...] = zeros, zeros - jnp.inf, zeros + jnp.inf, jnp.array(jnp.inf), 0
    z = jax.lax.while_loop(lambda state: (state[3] > _LAST_MOVE) & (state[4] < _MOST_MOVES), move, start)[0]
    return tangent(weights, logs, slopes, level, z)
