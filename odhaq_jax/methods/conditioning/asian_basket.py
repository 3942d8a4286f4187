"""An Asian basket under GBM. Each asset at each fixing is one leg of a larger basket (Choi 2018).

Each normal variable belongs to one factor across the assets and one mode, or shape of the path, in time. The first
variable moves every leg the same way, so it is integrated in closed form. Later modes matter less and less, and leaving
one out does not change any leg's mean.
"""

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, PerNode, Points, Scalar
from odhaq_jax.contracts.asian import MAX_FIXINGS
from odhaq_jax.engine.average_problem import AverageProblem
from odhaq_jax.engine.problem import Problem
from odhaq_jax.engine.stage import Route
from odhaq_jax.methods.conditioning import roots
from odhaq_jax.methods.conditioning.basket import Line, MonotoneBasket
from odhaq_jax.methods.formula import Formula, rounding
from odhaq_jax.methods.integral import Integral
from odhaq_jax.methods.method import Kind, Method
from odhaq_jax.models.base import Law
from odhaq_jax.models.brownian import root_steps, time_modes
from odhaq_jax.numerics import elementary, normal
from odhaq_jax.numerics.pytree import static
from odhaq_jax.numerics.xla import kept
from odhaq_jax.quadrature.axes import SteepNormal
from odhaq_jax.quadrature.base import Rule
from odhaq_jax.quadrature.grids import AdaptiveSparseGrid, ReadyMade
from odhaq_jax.quadrature.indices import TUNED, NullWeights
from odhaq_jax.quadrature.sobol import Sobol
from odhaq_jax.quadrature.two_levels import TwoLevels

# Tuned: see `python -m benchmarks.constants conditioning.asian_basket`.
# The factor on the leading term of what the omitted modes would add.
_SAFETY = 4.0
_TINY = 1e-150
# Like a European basket's, these grids converge fast, so only a share of the usual estimate counts.
_NULL_WEIGHTS = NullWeights(*(0.4 * weight for weight in TUNED))

# The modes in time, on the first stage and on the last: the most of them, and the most axes that they may make.
_FEW_MODES, _MANY_MODES, _LEAST_MODES = (26, 72), (130, 400), 6
# The most assets for a grid, the most assets whose grid takes two modes, and the most legs for the adaptive grid.
_GRID_ASSETS, _TWO_SLOW_MODES, _ADAPTIVE_LEGS = 21, 3, 18
# The nodes in the last grid, and how fast the `ReadyMade` rates grow by factor and by mode.
_LAST_GRID, _FACTOR_FADE, _MODE_FADE = 100_000, 0.8, 1.3


class ManyLegs(roots.Exponentials):
    """For too many legs to unroll a loop over them. One matrix product gives all four sums of a Newton step."""

    def log_ratio(self, z: Array) -> tuple[Array, Array]:
        sizes = jnp.maximum(jnp.hstack([self.amounts, -self.amounts]), 0.0)
        growths = kept(self.replace(amounts=1.0).terms(z))
        gain, loss, rise, fall = jnp.hstack([sizes, sizes * self.slopes]).T @ growths
        gain, loss = gain + jnp.maximum(-self.strike, _TINY), loss + jnp.maximum(self.strike, _TINY)
        return elementary.log(gain / loss), rise / gain - fall / loss


class AveragedBasket(Formula):
    """The option on the `side` that is out of the money, less a `hedge` in each leg as a control variate.

    `line` has the factors across the assets, and `modes` a column for each mode. The axes go through all factors for
    one mode after another. `omitted` is the error of leaving out the other modes. The modes after the `slow` ones are
    left out, too, at a point where they are zero, which is how `TwoLevels` asks for that.
    """

    line: Line
    modes: Array
    side: Array
    slow: int = static()
    hedge: Array = 0.0
    omitted: Array = 0.0

    method = "conditioning"

    @classmethod
    def place(cls, problem: AverageProblem, n_modes: int, slow: int) -> Self:  # type: ignore[override]
        law = problem.law
        sizes = law.amounts @ jnp.abs(problem.payoff.weights * law.returns.volatility)
        european = _european(problem, sizes)
        across = MonotoneBasket.place(european)
        placed = cls(across.factors, time_modes(law.steps, sizes, n_modes), across.side, slow)
        legs = placed._legs(problem, placed._paths(problem)[:, :1], jnp.zeros((problem.n_assets - 1, 1)))
        root = roots.only_root(legs, 1e-3)
        omitted = placed._omitted(problem, legs, root) if n_modes < len(law.steps) else 0.0
        hedge = normal.below(placed.side * (legs.slopes - root))
        return placed.replace(hedge=hedge, omitted=jnp.where(across.floor(european) < jnp.inf, omitted, jnp.inf))

    def moved(self, problem: AverageProblem) -> Self:  # type: ignore[override]
        return self.replace(line=self.line.moved(problem.law.returns))

    def closed(self, problem: AverageProblem) -> Scalar:  # type: ignore[override]
        return jnp.where(self.side == problem.payoff.side, 0.0, problem.parity())

    def floor(self, problem: AverageProblem) -> Scalar:  # type: ignore[override]
        return self.omitted + rounding(problem)

    def values(self, problem: AverageProblem, points: Points) -> PerNode:  # type: ignore[override]
        legs = self._legs(problem, self._paths(problem), points)
        root = roots.only_root(legs, self.line.last_step)
        exercised = normal.below(-self.side * root)
        if problem.payoff.digital:
            return self.side * problem.payoff.side * exercised
        unhedged = normal.below(self.side * (legs.slopes - root)) - self.hedge
        received = kept(normal.lognormal_mean(legs.centres, legs.slopes) * unhedged + self.hedge)
        return self.side * (legs.amounts[:, 0] @ received - problem.strike * exercised)

    def _paths(self, problem: AverageProblem) -> Array:
        """A standard Brownian motion at each fixing, for a unit of each mode."""
        return jnp.cumsum(root_steps(problem.law.steps)[:, None] * self.modes, axis=0)

    def _legs(self, problem: AverageProblem, paths: Array, points: Points) -> ManyLegs:
        """The legs as functions of the first variable, with a row for each asset at each fixing."""
        volatility, count = problem.law.returns.volatility, points.shape[1]
        loadings = volatility[:, None] * self.line.loadings
        scores = jnp.concatenate([jnp.zeros((1, count)), points]).reshape(paths.shape[1], -1, count)
        moves = jnp.einsum("km,min->kin", paths, jnp.einsum("ia,man->min", loadings, scores))
        years = paths**2 @ jnp.where(np.arange(len(scores))[:, None] < self.slow, 1.0, scores[:, 0] != 0)
        centres = (moves - 0.5 * years[:, None] * volatility[:, None] ** 2).reshape(-1, count)
        amounts, slopes = problem.law.amounts * problem.payoff.weights, paths[:, :1] * loadings[:, 0]
        return kept(ManyLegs(amounts.reshape(-1, 1), centres, slopes.reshape(-1, 1), problem.strike))

    def _omitted(self, problem: AverageProblem, legs: ManyLegs, root: Array) -> Array:
        """The leading term of the omitted modes: half their variance at the strike, times the mean's density there."""
        law, paths = problem.law, self._paths(problem)
        at_root = legs.amounts * jnp.exp(legs.slopes * (root - 0.5 * legs.slopes))
        amounts, times, covariance = at_root.reshape(law.forward.shape), jnp.cumsum(law.steps), law.returns.covariance
        whole = jnp.minimum(times, times[:, None])
        fast = whole - paths @ paths.T
        orders = (covariance, fast), (covariance**2, fast * (whole - 0.5 * fast))
        variance = sum(jnp.abs((across * (amounts.T @ along @ amounts)).sum()) for across, along in orders)
        slope, score = jnp.abs((at_root * legs.slopes).sum()) + _TINY, root[0] * self.line.alignment
        density = jnp.exp(0.5 * (law.variance.max() - score**2)) / (np.sqrt(2 * np.pi) * slope)
        return _SAFETY * 0.5 * variance * density * ((1 + jnp.abs(score)) / slope if problem.payoff.digital else 1.0)


def averaged_basket_stages(kind: Kind, method: Method) -> Route:
    """A grid on the slow modes with Sobol points on the rest, and then more modes."""
    n_assets, n_fixings = kind.n_assets, kind.n_fixings

    def stage(rule: Rule, modes: int, slow: int = MAX_FIXINGS, reserve: bool = True) -> Integral:
        modes = min(modes, n_fixings)
        return Integral(AveragedBasket, (SteepNormal(),) * (modes * n_assets - 1), rule, (modes, slow), reserve=reserve)

    few, many = (max(min(most, axes // n_assets), _LEAST_MODES) for most, axes in (_FEW_MODES, _MANY_MODES))
    if n_assets > _GRID_ASSETS:
        return (stage(Sobol(), many, reserve=False),)
    slow = 1 + (n_assets <= _TWO_SLOW_MODES)
    pairs = [(mode, factor) for mode in range(slow) for factor in range(n_assets)][1:]
    rates = tuple(1 + _MODE_FADE * mode + _FACTOR_FADE * math.log(max(factor, 1)) for mode, factor in pairs)
    first = stage(TwoLevels(ReadyMade(rates, len(rates), _LAST_GRID, _NULL_WEIGHTS)), few, slow, reserve=False)
    adaptive = (stage(AdaptiveSparseGrid(), n_fixings),) * (n_fixings * n_assets <= _ADAPTIVE_LEGS)
    return first, *adaptive, stage(Sobol(), many)


def _european(problem: AverageProblem, sizes: Array) -> Problem:
    """A European basket with about the same means and variances, whose factors suit the Asian."""
    law = problem.law
    years = law.steps @ (jax.lax.cumsum(sizes, reverse=True) / (sizes.sum() + 1e-300)) ** 2
    returns, forward = law.over(years), problem.law.mean
    location, variance = jnp.log(forward) - returns.log_growth(), returns.variances(problem.n_assets)
    terms = problem.payoff, problem.strike, problem.rtol, problem.atol, problem.budget
    return Problem(Law(returns, location, forward, variance, law.discount), *terms)
