"""What a contract pays on each path, with the derivatives that paths can give.

Where the mean of the paths' derivatives would be biased, they are NaN: past the first order, and for a digital.
"""

import jax
import jax.numpy as jnp

from odhaq_jax.arrays import Array
from odhaq_jax.engine.average_problem import AverageProblem
from odhaq_jax.engine.problem import Problem
from odhaq_jax.numerics import normal
from odhaq_jax.numerics.autodiff import no_derivative


def hedge_of(problem: AverageProblem) -> Array:
    """About the option's delta by the mean of its basket. A rainbow or a digital has no hedge."""
    law, payoff = problem.law, problem.payoff
    if payoff.rainbow or payoff.digital:
        return None
    curvature = jax.jacfwd(jax.jacfwd(lambda size: law.returns.log_moment(size * payoff.weights * law.mean)))
    variance = curvature(0.0) * (law.steps @ (jax.lax.cumsum(law.shares, reverse=True) / law.shares.sum()) ** 2)
    return payoff.side * normal.below(problem.parity() * jax.lax.rsqrt(jnp.abs(variance) + 1e-300))


def paid(problem: Problem, hedge: Array, level: Array) -> Array:
    """The payoff where the underlying ends at `level`, less the gain on a `hedge`, whose mean is zero."""
    payoff = problem.payoff
    gain = payoff.side * (level - problem.strike)
    amount = (gain > 0) + no_derivative(gain) if payoff.digital else _positive_part(gain)
    return amount if hedge is None else amount - hedge * (level - payoff.level(problem.law.mean))


@jax.custom_jvp
def _positive_part(gain: Array) -> Array:
    return jnp.maximum(gain, 0.0)


_positive_part.defjvps(lambda tangent, _, gain: tangent * ((gain > 0) + no_derivative(gain)))
