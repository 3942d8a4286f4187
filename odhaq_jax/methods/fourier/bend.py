"""Each variable's line, bent round its poles so that the integrand hardly changes sign.

On straight lines every variable turns the integrand's phase a little, and on many assets the turns add up to
cancellation. Bends remove it, if they are placed round the variables' means and not their peak: the integrand is
skewed, so the sum of many variables lies far from the sum of their peaks. They need a Gaussian characteristic function,
which has no strip to leave.
"""

import functools
import operator
from typing import Self

import jax.numpy as jnp

from odhaq_jax.arrays import Array
from odhaq_jax.numerics.planar import Complex
from odhaq_jax.numerics.pytree import Pytree

_SLOPE = 1.9  # as measured on random contracts


class Bend(Pytree):
    """A parabola up to the `knee`, then a slope, which levels off where the Gaussian would grow. Both are squares."""

    knee: Array
    levelling: Array

    def only_where(self, wanted: Array) -> Self:
        return self.replace(knee=jnp.where(wanted, self.knee, 1e200))

    def moved(self, signs: Array, u: Array) -> tuple[Array, Complex]:
        """How far the real parts move at the imaginary parts `u`, and the Jacobian of that move."""
        near, far = 1 / (self.knee + u * u), 1 / (1 + self.levelling * u * u)
        lean = _SLOPE * signs[:, None] * u * jnp.sqrt(near * far)
        slopes = lean * (self.knee * near + far)
        return -lean * u, functools.reduce(operator.mul, [Complex(jnp.ones_like(row), row) for row in slopes])


def bend_of(curvature: Array, squared_room: Array) -> Bend:
    """Parabolas of this `curvature`, which level off at the imaginary parts whose squares are `squared_room`."""
    return Bend((_SLOPE / (curvature + 1e-100)) ** 2, 1 / squared_room)
