"""What the conditioned integrands share: the clock, and the factors."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp

from odhaq_jax.formula.clock_axis import clock_times
from odhaq_jax.formula.terms import Formula, Term
from odhaq_jax.models.base import Law
from odhaq_jax.models.clocks import Clock
from odhaq_jax.numerics.pytree import Array, Pytree
from odhaq_jax.options import Payoff


def is_mostly_still(clock: Clock) -> Array:
    return clock.random and clock.shape < 2


class Normals(Pytree):
    """Given the clock, log prices are `centre + deviation * N(0, corr)`. Both have shape (assets, nodes or 1)."""

    centre: Array
    deviation: Array


class Conditioned(Term):
    """The option on this `side`, which may be the payoff's twin. A random clock is the last axis.

    A clock that mostly stands still has a left tail too long for any rule. With `anchored` at one, the value for no
    time at all is taken out of the integrand, which then vanishes there.
    """

    factors: Any
    side: Array
    clock_distance: Array
    anchored: Array

    patience: ClassVar[int] = Formula.patience

    def moved(self, law: Law) -> Self:
        anchored = jnp.maximum(self.anchored, is_mostly_still(law.returns.clock))  # a plan may near its expiry
        return self.replace(factors=self.factors.moved(law.returns), anchored=anchored)

    def rise(self, payoff: Payoff) -> Array:
        """The power of the time with which the integrand leaves zero. A digital's may jump."""
        return 0.0 if payoff.digital else 0.5 * self.anchored

    def values(self, law: Law, payoff: Payoff, strikes: Array, nodes: Array) -> Array:
        returns, strikes = law.returns, strikes[:, None]
        if returns.clock.random:
            times, weights = clock_times(returns.clock, self.clock_distance, nodes[-1], self.rise(payoff))
        else:
            times = returns.clock.mean
        centre = law.location[:, None] + returns.skew[:, None] * times
        values = self.given(Normals(centre, returns.volatility[:, None] * jnp.sqrt(times)), payoff, strikes, nodes)
        if returns.clock.random:
            gain = self.side * (payoff.level(jnp.exp(law.location)) - strikes)
            at_rest = self.anchored * jnp.where(gain > 0, 1.0 if payoff.digital else gain, 0.0)
            values = at_rest + weights * (values - at_rest)
        return jnp.broadcast_to(values, (len(strikes), nodes.shape[1]))

    def given(self, normals: Normals, payoff: Payoff, strikes: Array, nodes: Array) -> Array:
        """The value given the clock and the `nodes`, for a column of `strikes`."""
        raise NotImplementedError
