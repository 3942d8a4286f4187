"""An Asian with no smoother formula: the mean of its payoff over paths that Sobol points drive."""

import functools
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, PerNode, Points, Scalar
from odhaq_jax.engine.path_problem import PathProblem
from odhaq_jax.engine.stage import Route
from odhaq_jax.methods.formula import Formula, rounding
from odhaq_jax.methods.integral import Integral
from odhaq_jax.methods.method import Kind, Method
from odhaq_jax.methods.montecarlo.paths import coordinates_of, growths, mean_prices
from odhaq_jax.methods.montecarlo.streams import split_mix
from odhaq_jax.models.mixtures import diffuses
from odhaq_jax.numerics import normal
from odhaq_jax.quadrature.axes import Axis, Interval
from odhaq_jax.quadrature.base import Tiers
from odhaq_jax.quadrature.sobol import Sobol

_MOST_PRICES = 3 * 10**8  # drawn on one tier, which keeps a price that cannot converge to some seconds
_UNSEEN = 3.0  # an event of this probability over the paths stays out of all of them one time in twenty


@dataclass(frozen=True)
class SobolPaths(Sobol):
    """Sobol points for paths of so many `prices`.

    Each chunk has one more node, at which the integrand is the price level. It adds only to the error, which so covers
    the events that no path has met.
    """

    prices: int = 1

    @functools.lru_cache(64)  # noqa: B019
    def tiers(self, axes: tuple[Axis, ...]) -> Tiers:
        return _WithUnseen(Sobol(self.seed).tiers(axes), _MOST_PRICES // self.prices)


class _WithUnseen:
    def __init__(self, tiers: Tiers, most: int) -> None:
        self._tiers, self.length, self.gain = tiers, tiers.length + 1, tiers.gain
        self.sizes = tiers.sizes[tiers.sizes <= max(most, tiers.sizes[0])] // tiers.length * self.length

    def chunk(self, tier: Array, index: Array) -> tuple[Array, Array]:
        points, weights = self._tiers.chunk(tier, index)
        weight = _UNSEEN * self._tiers.length * jnp.asarray(1 / self._tiers.sizes)[tier] ** 2
        return jnp.pad(points, [(0, 0), (0, 1)]), jnp.pad(weights, [(0, 1), (0, 1)]).at[-1, -1].set(weight)


class SampledAverage(Formula):
    """The payoff, less a `hedge` in the mean of a basket, which is known.

    Derivatives are those of each path. Where these would be biased they are NaN: past the first order, for a digital,
    and by whatever moves the law of jumps.
    """

    hedge: Array

    method = "monte carlo"

    @classmethod
    def place(cls, problem: PathProblem) -> Self:  # type: ignore[override]
        law, payoff = problem.law, problem.payoff
        if payoff.rainbow or payoff.digital:
            return cls(0.0)
        curvature = jax.jacfwd(jax.jacfwd(lambda size: law.returns.log_moment(size * payoff.weights * law.mean)))
        variance = curvature(0.0) * (law.steps @ (jax.lax.cumsum(law.shares, reverse=True) / law.shares.sum()) ** 2)
        return cls(payoff.side * normal.below(problem.parity() * jax.lax.rsqrt(jnp.abs(variance) + 1e-300)))

    def floor(self, problem: PathProblem) -> Scalar:  # type: ignore[override]
        return rounding(problem)

    def values(self, problem: PathProblem, points: Points) -> PerNode:  # type: ignore[override]
        law, payoff, points = problem.law, problem.payoff, points[:, :-1]
        # The chunk's first point seeds the rest of its noise, so the replicates stay independent.
        bits = jax.lax.bitcast_convert_type(points[:, 0], jnp.uint64)
        seed = split_mix(bits, np.arange(len(bits))).sum()
        draw = functools.partial(growths, seed=seed, points=points, size=points.shape[1], antithetic=False)
        if diffuses(law.returns) and problem.risk is None:
            growth = draw(law)
        else:
            growth = draw(jax.lax.stop_gradient(law)) + _no_derivative((law.model, law.steps))
        level = payoff.level(mean_prices(law, growth)).sum(axis=0)[0]
        gain = payoff.side * (level - problem.strike)
        paid = (gain > 0) + _no_derivative(gain) if payoff.digital else _positive_part(gain)
        return jnp.append(paid - self.hedge * (level - payoff.level(problem.law.mean)), problem.notional)


def sampled_stages(kind: Kind, method: Method | None) -> Route:
    try:
        axes = (Interval(),) * coordinates_of(kind.returns, kind.n_fixings).total
    except ValueError as error:
        reason = "an Asian on several assets is priced on paths, and this model has no exact sampling"
        raise ValueError(reason) from error
    return (Integral(SampledAverage, axes, SobolPaths(prices=kind.n_fixings * kind.n_assets)),)


def _no_derivative(tree: Any) -> Array:
    """Zero, whose derivative by anything in `tree` is NaN."""
    return _zero(sum(leaf.sum() for leaf in jax.tree.leaves(tree)))


@jax.custom_jvp
def _zero(x: Array) -> Array:
    return jnp.zeros_like(x)


_zero.defjvps(lambda tangent, _, x: tangent * jnp.nan)


@jax.custom_jvp
def _positive_part(gain: Array) -> Array:
    return jnp.maximum(gain, 0.0)


_positive_part.defjvps(lambda tangent, _, gain: tangent * ((gain > 0) + _no_derivative(gain)))
