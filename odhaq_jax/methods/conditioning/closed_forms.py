"""Black's, Stulz's and Merton's formulas. Under a random clock, the first two are integrated over the clock."""

from typing import Self

import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, PerNode, Points, Scalar
from odhaq_jax.engine.problem import Problem
from odhaq_jax.methods.conditioning.conditioned import STILL, Conditioned, Normals
from odhaq_jax.methods.conditioning.rainbow import log_strike
from odhaq_jax.methods.formula import Formula, rounding
from odhaq_jax.numerics import elementary, normal
from odhaq_jax.numerics.precision import EPSILON
from odhaq_jax.numerics.xla import kept

_SERIES_DEVIATIONS, _SERIES_TERMS = 10, 32  # the Poisson weights beyond these add up to less than 1e-20


def black(legs: Array, log_means: Array, deviation: Array, side: Array, digital: bool) -> Array:
    """An option on `legs @ exp(logs)`, for two legs of opposite sign and normal `logs` this `deviation` apart."""
    first, second = (
        leg * jnp.exp(jnp.minimum(log, normal.LARGEST_LOG)) for leg, log in zip(legs, log_means, strict=True)
    )
    sign, deviation = side * jnp.sign(legs[0]), deviation + STILL
    score = (elementary.log(-legs[0] / legs[1]) + (log_means[0] - log_means[1])) / deviation
    exercised = normal.below(sign * (score - 0.5 * deviation))
    return (
        exercised if digital else side * (first * normal.below(sign * (score + 0.5 * deviation)) + second * exercised)
    )


class Black(Conditioned):
    """One asset against a strike."""

    def given(self, normals: Normals, problem: Problem, points: Points) -> PerNode:
        log_mean, deviation = normals.centre[0] + 0.5 * normals.deviation[0] ** 2, normals.deviation[0]
        return black(problem.legs, [log_mean, 0.0], deviation, self.side, problem.payoff.digital)

    def floor(self, problem: Problem) -> Scalar:
        """Its two terms nearly cancel when the variance is tiny."""
        terms = self.values(problem.replace(payoff=problem.payoff.replace(digital=True)), jnp.zeros((1, 1)))[0]
        return super().floor(problem) + rounding(problem) * jnp.minimum(jnp.abs(terms), 1.0)


class Stulz(Conditioned):
    """The minimum or maximum of two assets: each pays where it is both beyond the strike and the extreme one."""

    def given(self, normals: Normals, problem: Problem, points: Points) -> PerNode:
        side, flip, gap = self.side, problem.payoff.flip, 1 - problem.law.returns.corr[0, 1]
        centre, own = jnp.broadcast_arrays(normals.centre, normals.deviation + STILL)
        other = own[::-1]
        apart = jnp.sqrt((own - other) ** 2 + 2 * jnp.maximum(gap, 0.0) * own * other + STILL**2)
        corr = jnp.clip((other - own - gap * other) / apart, EPSILON - 1, 1 - EPSILON)
        beyond, extreme = (centre - log_strike(problem.strike)) / own, (centre[::-1] - centre) / apart
        shifts = np.array([0.0] if problem.payoff.digital else [0.0, 1.0])[:, None, None] * own
        arguments = side * (beyond + shifts), flip * (extreme + corr * shifts), side * flip * corr
        chances = normal.both_below(*kept(jnp.broadcast_arrays(*arguments)))
        if not problem.payoff.digital:
            chances = side * (normal.lognormal_mean(centre, own) * chances[1] - problem.strike * chances[0])[None]
        return chances[0, 0] + chances[0, 1]

    def floor(self, problem: Problem) -> Scalar:
        return 4 * rounding(problem.replace(payoff=problem.payoff.replace(rainbow=False)))


class MertonSeries(Formula):
    """Black's formula for each number of jumps. The terms start at the `mode` and move outwards."""

    mode: Array
    side: Array
    needed: Array

    method = "conditioning"

    @classmethod
    def place(cls, problem: Problem) -> Self:
        jumps = problem.law.returns.parts[1]
        mean = jumps.clock.mean
        tilted = mean + jumps.log_growth()[0]  # The mean number of jumps with the asset as numeraire.
        reach = _SERIES_DEVIATIONS * jnp.sqrt(jnp.maximum(mean, tilted)) + jnp.abs(tilted - mean)
        side = jnp.where(problem.payoff.level(problem.law.forward) > problem.strike, -1.0, 1.0)
        return cls(jnp.floor(mean), side, 2 * reach + _SERIES_TERMS)

    closed = Conditioned.closed  # type: ignore[assignment]

    def least_nodes(self) -> Array:
        return self.needed

    def floor(self, problem: Problem) -> Scalar:
        return rounding(problem) * (1 + self.mode)

    def values(self, problem: Problem, points: Points) -> PerNode:
        (diffusion, jumps), term, payoff = problem.law.returns.parts, points[0], problem.payoff
        outwards = self.mode + jnp.where(term % 2, -0.5 * (term + 1), 0.5 * term)
        count = jnp.where(term <= 2 * self.mode, outwards, term)
        log_chance = jumps.clock.log_chance(count)
        variance = diffusion.clock.mean * diffusion.volatility[0] ** 2 + count * jumps.volatility[0] ** 2
        log_mean = problem.law.location[0] + count * jumps.skew[0] + 0.5 * variance
        deviation = jnp.sqrt(variance + STILL**2)
        if payoff.digital:
            exercised = black(problem.legs, [log_mean, 0.0], deviation, self.side, True)
            return self.side * payoff.side * jnp.exp(log_chance) * exercised
        return black(problem.legs, [log_mean + log_chance, log_chance], deviation, self.side, False)
