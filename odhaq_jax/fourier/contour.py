"""One variable: the sinh-accelerated contour of Boyarchenko and Levendorskii (2019).

Bending the contour to the side where the strike's factor decays turns slow oscillation into fast decay.
"""

import math

import jax
import jax.numpy as jnp

from odhaq_jax.formula.terms import Chart
from odhaq_jax.fourier.integrand import FourierTerm, Nodes, log_integrand, nodes_at, real_part
from odhaq_jax.fourier.transforms import Transform
from odhaq_jax.models.base import Law
from odhaq_jax.numerics import planar
from odhaq_jax.numerics.planar import Complex
from odhaq_jax.numerics.pytree import Array, static
from odhaq_jax.options import Payoff

BARRIER = 1.0
"""Keeps the contour as far from the edge of the strip as from a pole."""

_WIDTH = 1.5  # in deviations of the peak: as wide as leaves the nearest singularity outside the cone


class Bent(Chart):
    """`w = centre + width (i cos(angle) sinh(t) +- sin(angle) (cosh(t) - 1))`: a right and a left wing."""

    transform: Transform
    centre: Array
    hessian: Array
    angle: float = static()

    def nodes(self, points: Array) -> tuple[Nodes, Nodes]:
        growth = jnp.exp(points)
        width = 0.5 * _WIDTH / jnp.sqrt(self.hessian[0, 0])
        sinh, cosh = width * (growth - 1 / growth), width * (growth + 1 / growth)

        def wing(angle: float) -> Nodes:
            w = Complex(self.centre + math.sin(angle) * (cosh - 2 * width), math.cos(angle) * sinh)
            slope = Complex(math.cos(angle) * cosh[0], -math.sin(angle) * sinh[0])
            return nodes_at(self.transform, w, planar.log(slope))

        return wing(self.angle), wing(-self.angle)


class ContourTerm(FourierTerm):
    """Each strike takes the wing that suits it now, so that a plan outlasts a move of the spot across the strike.

    `direction` is the transform's basis vector.
    """

    direction: Array = None

    def values(self, law: Law, payoff: Payoff, strikes: Array, nodes: tuple[Nodes, Nodes]) -> Array:  # type: ignore[override]
        moneyness, log_unit, shifts = self.logs(law, payoff, strikes)
        right, left = (log_integrand(law.returns.cumulant(n.exponent), n, moneyness, shifts, payoff) for n in nodes)
        rising = self.direction @ moneyness > self.direction.sum() * shifts
        return real_part(jax.tree.map(lambda a, b: jnp.where(rising, a, b), left, right) + log_unit)
