"""The Fourier integrand on a straight contour, in real arithmetic."""

import functools
import math
import operator

import jax.numpy as jnp

from odhaq_jax.formula.clock_axis import clock_times
from odhaq_jax.formula.terms import Chart, Term
from odhaq_jax.fourier.transforms import Transform, log_amounts, log_size
from odhaq_jax.models.base import Law
from odhaq_jax.numerics import planar
from odhaq_jax.numerics.compiling import kept
from odhaq_jax.numerics.planar import Complex
from odhaq_jax.numerics.pytree import Array, Pytree
from odhaq_jax.numerics.quadratic import quadratic
from odhaq_jax.numerics.reductions import mix_rows
from odhaq_jax.options import Payoff

LOG_TWO_PI = math.log(2 * math.pi)


class Nodes(Pytree):
    """Each asset's `exponent` at each node, and the log of all that the model does not change there."""

    exponent: list[Complex]
    log_weight: Complex
    clock_score: Array = None


def nodes_at(transform: Transform, w: Complex, log_jacobian: Array, clock_score: Array = None) -> Nodes:
    exponent = transform.exponent(w)
    log_weight = transform.log_value(w) + (log_jacobian - transform.n_variables * LOG_TWO_PI)
    return Nodes(list(map(Complex, exponent.real, exponent.imag)), log_weight, clock_score)


class Straight(Chart):
    """`w = centre + i scale @ x`."""

    transform: Transform
    centre: Array
    scale: Array
    log_jacobian: Array

    def nodes(self, points: Array) -> Nodes:
        real = jnp.broadcast_to(self.centre[:, None], points.shape)
        return nodes_at(self.transform, Complex(real, mix_rows(self.scale, points)), self.log_jacobian)


class FourierTerm(Term):
    """Only the characteristic function and the strike's phase are left to compute at a node.

    `moment` is the real part of the assets' exponents. `signs` are those of the weights and of the strike; a zero
    one marks a leg that the transform leaves out. `clock_distance` centres the clock axis, where there is one.
    """

    moment: Array
    signs: Array
    clock_distance: Array = None

    def values(self, law: Law, payoff: Payoff, strikes: Array, nodes: Nodes) -> Array:
        moneyness, log_unit, shifts = self.logs(law, payoff, strikes)
        if nodes.clock_score is None:
            cumulant, weight = law.returns.cumulant(nodes.exponent), 1.0
        else:
            times, weight = clock_times(law.returns.clock, self.clock_distance, nodes.clock_score)
            cumulant = law.returns.rate(nodes.exponent) * times
        return weight * real_part(log_integrand(cumulant, nodes, moneyness, shifts, payoff) + log_unit)

    def logs(self, law: Law, payoff: Payoff, strikes: Array) -> tuple[Array, Array, Array]:
        """The log legs over the first strike, the log of the payoff's unit, and the log strikes over the first."""
        log_strikes = log_size(strikes)
        log_unit = 0.0 if payoff.digital else log_strikes[0]
        return log_amounts(law, payoff) - log_strikes[0], log_unit, (log_strikes - log_strikes[0])[:, None]

    def validity(self, law: Law, payoff: Payoff, strikes: Array) -> Array:
        inside = (law.returns.margins(self.moment) > 0).all()
        if payoff.underlying != "basket":
            return jnp.where(inside & ((strikes > 0) | (self.signs[-1] == 0)), 0.0, jnp.nan)
        same = (jnp.sign(payoff.weights) == self.signs[:-1]).all() & (jnp.sign(strikes) == self.signs[-1])
        # Adds nothing, but makes the derivative by a leg that was left out NaN rather than a plausible zero.
        absent = 0 * (jnp.sqrt(payoff.weights**2).sum() + jnp.sqrt(strikes**2))
        return jnp.where(inside & same, absent, jnp.nan)


def log_integrand(cumulant: Complex, nodes: Nodes, moneyness: Array, shifts: Array, payoff: Payoff) -> Complex:
    """For each strike and node. Strikes enter through the sum of the exponents alone."""
    total = cumulant + nodes.log_weight + quadratic(moneyness, None, nodes.exponent)
    if len(shifts) == 1:
        return Complex(total.real[None], total.imag[None])
    degree = functools.reduce(operator.sub, nodes.exponent, 0.0 if payoff.digital else 1.0)
    total, degree = kept((total, degree))
    return total + degree * shifts


def real_part(log_value: Complex) -> Array:
    return planar.exp(log_value).real
