"""Options on the minimum or the maximum. A maximum is minus the minimum of the negated log prices."""

import math

import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, PerNode, Points, Scalar
from odhaq_jax.engine.problem import Problem
from odhaq_jax.methods.conditioning.conditioned import Conditioned, Normals
from odhaq_jax.methods.conditioning.factors import Factors, common_factors, principal
from odhaq_jax.methods.formula import rounding
from odhaq_jax.numerics import elementary, normal
from odhaq_jax.numerics.linalg import root_of
from odhaq_jax.numerics.reductions import add_rows, largest_row, mix_rows, multiply_rows
from odhaq_jax.numerics.xla import kept
from odhaq_jax.quadrature.axes import Axis, Interval, SteepNormal

FLAT = 1e-14  # Used in place of a slope of zero, to avoid dividing by it.
_LITTLE_OWN_VARIANCE, _NO_FACTOR = 4e-4, 1e-10
_MOST_GRID_FACTORS, _MOST_COARSE_NODES = 6, 50_000
_RESOLVED = (0.5, 1.0, 2.0, 2.8, 4.0, 5.6, 8.0, 11.0, 16.0, 22.0, 32.0)  # the steepness that each level's rule can see


class Windowed(Factors):
    """The chance of exercise changes only within `window` standard deviations, which take `levels` nodes to resolve."""

    window: Array = None
    levels: Array = None


class FactorRainbow(Conditioned):
    """Given the common factors the assets are independent, so the chance that all pass a level is a product.

    The price is the integral of the chance of exercise over the levels beyond the strike, which are the first axis.
    """

    @classmethod
    def factorise(cls, problem: Problem) -> Windowed:
        common = common_factors(problem.law.returns.corr, cls.movable or problem.risk is not None)
        deviations = problem.law.returns.volatility * jnp.sqrt(common.own)
        negligible = jnp.minimum(problem.accuracy, 1e-3) * 1e-3 / problem.n_assets
        window = jnp.sqrt(-2 * jnp.log(jnp.maximum(negligible, 1e-17)))
        levels = 0.6 * window**2 * (deviations.max() / deviations.min()) ** 0.35
        return Windowed(common.loadings, common.rotation, common.own, window, levels)

    def floor(self, problem: Problem) -> Scalar:
        suits = (self.factors.own.min() > _LITTLE_OWN_VARIANCE) & (problem.law.returns.volatility.min() > 0)
        return jnp.where(suits, 4 * rounding(problem), jnp.inf)

    def given(self, normals: Normals, problem: Problem, points: Points) -> PerNode:
        payoff, flip = problem.payoff, problem.payoff.flip
        deviation = normals.deviation + FLAT
        centre = kept(
            flip * normals.centre + deviation * mix_rows(self.factors.loadings, points[1 : 1 + len(deviation)])
        )
        deviation = deviation * jnp.sqrt(self.factors.own)[:, None]
        joint, strike = flip * self.side > 0, flip * log_strike(problem.strike)

        def exercised(level: Array) -> Array:
            all_pass = multiply_rows(centre, 1 / deviation, of=lambda mean, sharp: normal.below((mean - level) * sharp))
            return jnp.where(joint, all_pass, 1 - all_pass)

        def edge(side: int) -> Array:
            def own_edge(mean: Array, spread: Array) -> Array:
                # Out of the money, the window extends past the strike until the density has fallen as far again.
                beyond = jnp.where(joint == (side > 0), jnp.maximum(side * (strike - mean), 0.0), 0.0)
                return -(mean + side * jnp.sqrt(((self.factors.window + spread) * spread) ** 2 + beyond**2))

            return -largest_row(centre, deviation, of=own_edge)

        if payoff.digital:
            return exercised(strike)
        low, high = kept((edge(-1), edge(1)))
        sure = jnp.where(joint, jnp.maximum(strike, low), jnp.minimum(strike, high))
        start, end = jnp.where(joint, sure, low), jnp.where(joint, high, sure)
        level = start + (end - start) * points[0]
        # Between the strike and the window, exercise is certain.
        certain = self.side * (price_of(flip * sure) - problem.strike)
        certain = jnp.where((sure == strike) & (problem.strike > 0), 0.0, certain)
        return certain + (end - start) * price_of(flip * level) * exercised(level)


class FewFactorRainbow(FactorRainbow):
    """The same on as few factors as possible, for the adaptive grid."""

    movable = False

    def adapted(self, axes: tuple[Axis, ...]) -> tuple[Axis | None, ...] | None:
        """A strong factor starts finer: at its centre alone, an option out of the money would seem worthless."""
        squares = self.factors.loadings**2
        firsts = np.searchsorted(_RESOLVED, np.sqrt(np.sum(squares / self.factors.own[:, None], axis=0))).tolist()
        factors = [
            SteepNormal(k) if size > _NO_FACTOR else None for k, size in zip(firsts, squares.sum(0), strict=True)
        ]
        used = Interval(least=min(2 * round(self.factors.levels / 2), 96)), *filter(None, factors)
        if len(used) > 1 + _MOST_GRID_FACTORS or math.prod(axis.sizes[0] for axis in used) > _MOST_COARSE_NODES:
            return None
        return used[0], *factors, *axes[1 + len(factors) :]


class LineRainbow(Conditioned):
    """Along the first factor, each asset is the extreme one on an interval. This needs no variance of its own."""

    @classmethod
    def factorise(cls, problem: Problem) -> Factors:
        """Factors that come only from `root_of`'s ridge are cleared. On identical assets they would bias the price."""
        factors = principal(root_of(problem.law.returns.corr), problem.law.returns.volatility)
        return factors.replace(loadings=factors.loadings * (add_rows(factors.loadings**2) > _NO_FACTOR))

    def floor(self, problem: Problem) -> Scalar:
        returns = problem.law.returns
        twins = (returns.corr > 1 - 1e-12) & (jnp.abs(returns.volatility[:, None] - returns.volatility) < 1e-6)
        ridge = 0.0 if problem.risk is None else 1e-7 * (twins.sum() - len(twins)) * problem.notional
        return 4 * rounding(problem) + ridge * jnp.sqrt(problem.law.variance.max())

    def given(self, normals: Normals, problem: Problem, points: Points) -> PerNode:
        payoff, first, others = problem.payoff, self.factors.loadings[:, :1], self.factors.loadings[:, 1:]
        centres = kept(normals.centre + normals.deviation * mix_rows(others, points[: others.shape[1]]))
        slopes, flip, index = normals.deviation * first, payoff.flip, np.arange(len(first))
        order = np.sign(index[:, None] - index)[..., None]  # breaks ties
        lows, highs = _where_positive(flip * (centres[:, None] - centres), flip * (slopes[:, None] - slopes), order)
        low = largest_row(jnp.where(order == 0, -normal.REACH, lows))
        high = -largest_row(jnp.where(order == 0, -normal.REACH, -highs))
        paying = _where_positive(self.side * (centres - log_strike(problem.strike)), self.side * slopes, 1.0)
        low = jnp.maximum(low, paying[0])
        low, high = kept((low, jnp.maximum(jnp.minimum(high, paying[1]), low)))
        exercised = add_rows(normal.between(low, high))
        if payoff.digital:
            return exercised
        moments = normal.lognormal_mean(centres, slopes) * normal.between(low - slopes, high - slopes)
        return self.side * (add_rows(moments) - problem.strike * exercised)


class FlatRainbow(LineRainbow):
    """For assets that all move with one factor. Only then is the integrand free of kinks, as a grid needs."""

    def floor(self, problem: Problem) -> Scalar:
        volatility = problem.law.returns.volatility
        flat = jnp.abs(volatility[:, None] * self.factors.loadings[:, 1:]).max() <= 1e-6 * volatility.max()
        return jnp.where(flat, super().floor(problem), jnp.inf)


def log_strike(strike: Array) -> Array:
    return jnp.where(strike > 0, elementary.log(jnp.where(strike > 0, strike, 1.0)), -normal.LARGEST_LOG)


def price_of(log_price: Array) -> Array:
    return jnp.exp(jnp.minimum(log_price, normal.LARGEST_LOG))


def _where_positive(intercept: Array, slope: Array, tie: Array) -> tuple[Array, Array]:
    """The interval of `z` on which `intercept + slope z` is positive. A flat line tilts the way of `tie`."""
    slope = jnp.where(jnp.abs(slope) > FLAT, slope, jnp.where(tie < 0, -FLAT, FLAT))
    root = jnp.clip(-intercept / slope, -normal.REACH, normal.REACH)
    return jnp.where(slope > 0, root, -normal.REACH), jnp.where(slope > 0, normal.REACH, root)
