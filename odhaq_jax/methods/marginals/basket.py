"""A basket on tabulated laws: along one line through the scores it crosses the strike once, and beyond it is smooth."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, PerNode, Points, Scalar
from odhaq_jax.engine.problem import Problem
from odhaq_jax.methods.conditioning import roots
from odhaq_jax.methods.conditioning.basket import EXACT_ROOT, Line, MonotoneBasket, last_step
from odhaq_jax.methods.conditioning.conditioned import Conditioned
from odhaq_jax.methods.conditioning.sequential import cut
from odhaq_jax.methods.marginals.table import Piecewise
from odhaq_jax.methods.marginals.tabulated import DEGENERATE_NODES, Tabulated, common_loadings, stack_of
from odhaq_jax.models.clocks import Clock
from odhaq_jax.models.copula import CopulaReturns
from odhaq_jax.models.mixtures import Mixture
from odhaq_jax.numerics import elementary, linalg, normal
from odhaq_jax.numerics.reductions import add_rows, mix_rows
from odhaq_jax.numerics.xla import kept

_POOR_ALIGNMENT, _NO_LINE = 0.08, 1e-3  # below the first no grid can follow the other axes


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
    """Through independent scores, which no parameter turns."""

    def moved(self, returns: object) -> Self:
        return self.replace(last_step=EXACT_ROOT)


class SmileBasket(Tabulated):
    """The option out of the money. The first axis runs along the line from the strike on, and the others across it."""

    turned: ClassVar[bool] = True

    @classmethod
    def lay_out(cls, problem: Problem) -> tuple[Any, Array]:
        """A copula takes the line of the lognormal basket with its variances."""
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

    def values(self, problem: Problem, points: Points) -> PerNode:
        law, payoff, loadings = problem.law, problem.payoff, self.layout.loadings
        centres = kept(mix_rows(loadings[:, 1:], points[1:]) + 0 * points[:1])
        legs = _Legs(
            payoff.weights[:, None], centres, loadings[:, :1], problem.strike,
            law.location[:, None], common_loadings(law.returns), self.scores.table.quantile,
        )  # fmt: skip
        root = roots.only_root(legs, self.layout.last_step)
        if payoff.digital:
            return self.side * payoff.side * normal.below(-self.side * root)
        chance, draw = cut(-self.side * root, normal.below(-points[0]))
        return chance * self.side * legs.excess(self.side * draw)


class UnturnedBasket(SmileBasket):
    """Each factor keeps its own axis, and the strongest is the line. An adaptive grid can then follow a sharp peak."""

    turned = False


class SteepSmileBasket(SmileBasket):
    """The same, however poorly the line is aligned. With no line the payoff keeps its kink, and has no Greeks."""

    def floor(self, problem: Problem) -> Scalar:
        kinked = (problem.risk is not None) & (self.layout.alignment < _NO_LINE)
        return jnp.where(kinked, jnp.inf, Tabulated.floor(self, problem))

    def least_nodes(self) -> Array:
        return DEGENERATE_NODES * (self.layout.alignment < _NO_LINE)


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
    return _FixedLine(axes, axes, 0 * line, linalg.dot(axes[:, 0], linalg.unit(slopes)), last_step(problem))
