"""What the formulas on tabulated laws share. Their variables are normal scores, which the tables turn into returns."""

from typing import Any, Self

import jax.numpy as jnp

from odhaq_jax.arrays import Array, Scalar
from odhaq_jax.engine.problem import Problem
from odhaq_jax.methods.formula import Formula, rounding
from odhaq_jax.methods.marginals.scores import Scores
from odhaq_jax.models.copula import CopulaReturns
from odhaq_jax.models.factor import FactorReturns
from odhaq_jax.models.stack import Stack

# An error in the scores changes a price, relatively, by up to `_LEVERAGE` times as much. That is about the strike's
# distance in standard deviations, summed over a few assets. The tables get a quarter of the tolerance, and Greeks need
# finer ones. Tuned: see `python -m benchmarks.constants marginals.tabulated`.
_LEVERAGE, _TABLES_SHARE, _FOR_GREEKS = 25.0, 0.25, 0.002
_FINEST, _COARSEST = 2e-12, 2e-6

DEGENERATE_NODES = 2.0**18
"""Where a correlation is singular the integrand has kinks, and fewer points than this may all miss a rare payoff."""


class Tabulated(Formula):
    """`scores` has a table for each row of `stack_of`, and `layout` says how the axes make up the scores."""

    scores: Scores
    layout: Any
    side: Array

    method = "conditioning"
    bulk = 64

    @classmethod
    def place(cls, problem: Problem, size: int) -> Self:  # type: ignore[override]
        """Each table has at most `size` panels."""
        return cls(_scores(problem, size, 0), *cls.lay_out(problem))

    @classmethod
    def lay_out(cls, problem: Problem) -> tuple[Any, Array]:
        """The `layout` and the `side`."""
        raise NotImplementedError

    def prepared(self, problem: Problem, order: int) -> Self:
        return self.replace(scores=_scores(problem, self.scores.size, order))

    def moved(self, problem: Problem) -> Self:
        returns = problem.law.returns
        return self.replace(
            scores=self.scores.moved(stack_of(returns)), layout=self.layout and self.layout.moved(returns)
        )

    def blur(self) -> Array:
        return _LEVERAGE * self.scores.doubt.score.max()

    def floor(self, problem: Problem) -> Scalar:
        """The error from the tables' inaccurate panels. At zero variance a table has no vega, so Greeks fail."""
        doubt, payoff, returns = self.scores.doubt, problem.payoff, problem.law.returns
        gross = (jnp.abs(payoff.weights) * problem.law.forward).max()
        by_law = doubt.forward * jnp.append(jnp.ones(problem.n_assets), jnp.abs(common_loadings(returns)).sum(axis=0))
        lost = doubt.chance.sum() if payoff.digital else gross * by_law.sum()
        stuck = (problem.risk is not None) & (stack_of(returns).variances().min() <= 0)
        return jnp.where(stuck, jnp.inf, lost + rounding(problem))


def stack_of(returns: CopulaReturns | FactorReturns) -> Stack:
    """Each asset's own law, and then those of any common factors."""
    if isinstance(returns, CopulaReturns):
        return returns.stack
    own = returns.n_common + jnp.argmax(returns.loadings[:, returns.n_common :], axis=1)
    return Stack.of(returns.factors).take(jnp.append(own, jnp.arange(returns.n_common)))


def common_loadings(returns: CopulaReturns | FactorReturns) -> Array:
    """A row for each asset, and a column for each common factor."""
    return returns.corr[:, :0] if isinstance(returns, CopulaReturns) else returns.loadings[:, : returns.n_common]


def _scores(problem: Problem, size: int, order: int) -> Scores:
    """The tolerance is rounded down to a power of ten, so that contracts share their tables."""
    greeks = problem.risk is not None
    decade = 10.0 ** jnp.floor(jnp.log10(problem.accuracy * 1.001 + 1e-300))
    tolerance = jnp.clip(
        decade * _TABLES_SHARE / _LEVERAGE * (_FOR_GREEKS if greeks or order else 1.0), _FINEST, _COARSEST
    )
    return Scores.of(stack_of(problem.law.returns), tolerance * (problem.budget > 0), size, order + greeks)
