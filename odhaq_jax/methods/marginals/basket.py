"""A basket on tabulated laws. Along one line through the normal scores, it crosses the strike only once."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, PerNode, Points, Scalar
from odhaq_jax.engine.problem import Problem
from odhaq_jax.methods.conditioning import roots
from odhaq_jax.methods.conditioning.basket import EXACT_ROOT, Line, MonotoneBasket, root_search
from odhaq_jax.methods.conditioning.conditioned import Conditioned
from odhaq_jax.methods.conditioning.sequential import cut
from odhaq_jax.methods.marginals.table import Piecewise
from odhaq_jax.methods.marginals.tabulated import DEGENERATE_NODES, Tabulated, common_loadings, stack_of
from odhaq_jax.models.clocks import Clock
from odhaq_jax.models.copula import CopulaReturns
from odhaq_jax.models.mixtures import Mixture
from odhaq_jax.numerics import elementary, linalg, normal
from odhaq_jax.numerics.precision import EPSILON
from odhaq_jax.numerics.reductions import add_rows, mix_rows
from odhaq_jax.numerics.xla import kept

_POOR_ALIGNMENT, _NO_LINE = 0.08, 1e-3  # below the first no grid can follow the other axes
_WIDE_FRONT = 0.5  # an alignment at which a front is half a deviation wide, so that a split at it gains nothing
_LEAST_CHANCE = 1e-100  # keeps a draw's second derivatives finite


class _Legs(roots.Exponentials):
    """Here `centres + slopes * z` are scores. The log prices are `locations` plus their `quantile`s, in a mix."""

    locations: Array
    loadings: Array
    quantile: Piecewise

    def _mixed(self, by_law: Array) -> Array:
        own, common = jnp.split(by_law, [len(self.amounts)])
        return own + mix_rows(self.loadings, common) if len(common) else own

    def _priced(self, returns: Array) -> Array:
        return self.amounts * jnp.exp(jnp.minimum(self.locations + self._mixed(returns), 300.0))

    def terms(self, z: Array) -> Array:
        return kept(self._priced(kept(self.quantile(self.centres + self.slopes * z))))

    def _with_rates(self, z: Array) -> tuple[Array, Array]:
        returns, rates = self.quantile.with_slope(self.centres + self.slopes * z)
        returns, rates = kept((returns, rates * self.slopes))
        return kept((self._priced(returns), self._mixed(rates)))

    def slope(self, z: Array) -> Array:
        return add_rows(*self._with_rates(z), of=jnp.multiply)

    def log_ratio(self, z: Array) -> tuple[Array, Array]:
        terms, rates = self._with_rates(z)
        gains, losses = jnp.maximum(terms, 0.0), jnp.maximum(-terms, 0.0)
        gain, loss = (
            add_rows(gains) + jnp.maximum(-self.strike, 1e-150),
            add_rows(losses) + jnp.maximum(self.strike, 1e-150),
        )
        return elementary.log(gain / loss), add_rows(gains * rates) / gain - add_rows(losses * rates) / loss


class _FixedLine(Line):
    """A line through independent scores. Its direction does not depend on the model's parameters."""

    def moved(self, returns: object) -> Self:
        return self.replace(last_step=EXACT_ROOT)


class SmileBasket(Tabulated):
    """The option out of the money. The first axis runs along the line from the strike on, and the others across it.

    A digital has a closed form along the line, and needs no axis for it.
    """

    turned: ClassVar[bool] = True

    @classmethod
    def lay_out(cls, problem: Problem) -> tuple[Any, Array]:
        """Under a copula, the line is that of a lognormal basket with the same variances."""
        law = problem.law
        side = jnp.where(problem.payoff.level(law.forward) > problem.strike, -1.0, 1.0)
        if not isinstance(law.returns, CopulaReturns):
            return _through_factors(problem, cls.turned), side
        variance = jnp.maximum(law.variance, 0.0)
        returns = Mixture(0 * variance, jnp.sqrt(variance), law.returns.corr, Clock(jnp.ones(()), jnp.zeros(())))
        lognormal = law.replace(returns=returns, location=elementary.log(law.forward) - 0.5 * variance)
        return MonotoneBasket.factorise(problem.replace(law=lognormal)), side

    closed = Conditioned.closed  # type: ignore[assignment]

    def floor(self, problem: Problem) -> Scalar:
        return jnp.where(self.layout.alignment > _POOR_ALIGNMENT, super().floor(problem), jnp.inf)

    def blur(self) -> Array:
        return super().blur() + self.layout.root_blur

    def values(self, problem: Problem, points: Points) -> PerNode:
        return self._on_the_line(problem, points[0], self._across(points))

    def _across(self, points: Points) -> Points:
        return points[len(points) + 1 - len(self.layout.loadings) :]

    def _legs(self, problem: Problem, centres: Array, slopes: Array) -> _Legs:
        law, quantile = problem.law, self.scores.table.quantile
        amounts, locations = problem.payoff.weights[:, None], law.location[:, None]
        return _Legs(amounts, centres, slopes, problem.strike, locations, common_loadings(law.returns), quantile)

    def _on_the_line(self, problem: Problem, along: PerNode, across: Points) -> PerNode:
        loadings = self.layout.loadings
        legs = self._legs(problem, kept(mix_rows(loadings[:, 1:], across) + 0 * along), loadings[:, :1])
        root = roots.only_root(legs, self.layout.last_step)
        if problem.payoff.digital:
            return self.side * problem.payoff.side * normal.below(-self.side * root)
        chance, draw = cut(-self.side * root, normal.below(-along))
        return chance * self.side * legs.excess(self.side * draw)


class UnturnedBasket(SmileBasket):
    """Each factor keeps its own axis, and the strongest is the line. An adaptive grid can then follow a sharp peak."""

    turned = False


class SteepSmileBasket(SmileBasket):
    """For a line far from the steepest direction. If there is no line, the payoff keeps its kink and has no Greeks."""

    def floor(self, problem: Problem) -> Scalar:
        kinked = (problem.risk is not None) & (self.layout.alignment < _NO_LINE)
        return jnp.where(kinked, jnp.inf, Tabulated.floor(self, problem))

    def least_nodes(self) -> Array:
        return DEGENERATE_NODES * (self.layout.alignment < _NO_LINE)


class SplitSmileBasket(SteepSmileBasket):
    """For a line along which the legs barely move, as in a spread at a correlation near one.

    The first axis across the line then has a steep front wherever the basket crosses the strike on it, or turns back
    near the strike. So that axis is split at those points, and in each piece its nodes gather at both ends.
    """

    def floor(self, problem: Problem) -> Scalar:
        return jnp.where(self.layout.alignment < _WIDE_FRONT, super().floor(problem), jnp.inf)

    least_nodes = SmileBasket.least_nodes

    def values(self, problem: Problem, points: Points) -> PerNode:
        loadings, across = self.layout.loadings, self._across(points)
        centres = mix_rows(loadings[:, 2:], across[1:]) if len(across) > 1 else jnp.zeros((len(loadings), 1))
        ends = roots.turns_and_roots(self._legs(problem, centres, loadings[:, 1:2]))

        def piece(low: Array, high: Array) -> PerNode:
            chance, draw = _drawn_between(low, high, normal.below(across[0]))
            return chance * self._on_the_line(problem, points[0], across.at[0].set(draw))

        return jax.vmap(piece)(ends[:-1], ends[1:]).sum(axis=0)


def _drawn_between(low: Array, high: Array, uniform: Array) -> tuple[Array, Array]:
    """The chance that a standard normal lies between two points, and a draw given that it does."""
    sign = jnp.where(low + high > 0, -1.0, 1.0)  # small chances are accurate in the lower tail only
    first, last = normal.below(sign * low), normal.below(sign * high)
    level = jnp.clip(first + uniform * (last - first), _LEAST_CHANCE, 1 - EPSILON)
    return sign * (last - first), sign * normal.quantile(level)


def _through_factors(problem: Problem, turned: bool) -> Line:
    """The steepest line that leaves out the common factors which move the legs in opposite ways."""
    returns, amounts = problem.law.returns, problem.payoff.weights * problem.law.forward
    exposures = amounts[:, None] * jnp.hstack([np.eye(len(amounts)), common_loadings(returns)])
    deviations = jnp.sqrt(jnp.maximum(stack_of(returns).variances(), 1e-24))
    slopes, one_way = exposures.sum(axis=0) * deviations, (exposures >= 0).all(axis=0) | (exposures <= 0).all(axis=0)
    sizes, line = jnp.abs(exposures).sum(axis=0) * deviations, linalg.unit(slopes * one_way)
    if turned:
        axes = linalg.principal_axes(jnp.diag(sizes), line)
    else:
        order = jnp.argsort(-sizes.at[jnp.argmax(jnp.abs(line))].set(jnp.inf))
        axes = (jnp.arange(len(order))[:, None] == order) * jnp.where(slopes < 0, -1.0, 1.0)[:, None]
    return _FixedLine(axes, axes, 0 * line, linalg.dot(axes[:, 0], linalg.unit(slopes)), *root_search(problem))
