"""Bends each variable's line of integration round its poles, so that the integrand hardly changes sign.

On straight lines, every variable adds a little to the integrand's phase. With many assets the phases add up, and the
integral cancels badly. Bending the lines removes that phase. The bends are centred on the variables' means and not on
the integrand's peak, because the integrand is skewed: the sum of many variables lies far from the sum of their peaks.
Only a Gaussian characteristic function allows this, since it exists in the whole complex plane.
"""

import functools
import operator
from typing import Self

import jax.numpy as jnp

from odhaq_jax.arrays import Array
from odhaq_jax.numerics.planar import Complex
from odhaq_jax.numerics.pytree import Pytree

_SLOPE = 1.9  # The slope of a bent line beyond its knee. Tuned: see `python -m benchmarks.constants fourier.bend`.


class Bend(Pytree):
    """A line that follows a parabola, then a straight slope, and levels off before the Gaussian factor would grow.

    `knee` is the square of the imaginary part at which the slope takes over. `levelling` is one over the square of that
    at which the line levels off.
    """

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
