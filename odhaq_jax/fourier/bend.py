"""Each variable's line, bent round its poles towards the path of steepest descent.

On straight lines every variable turns the integrand's phase a little, and on many assets the turns add up to
cancellation. The bend removes most of it. It needs a Gaussian characteristic function, which has no strip to leave.
"""

import functools
import operator

import jax.numpy as jnp

from odhaq_jax.arrays import Array, AssetMatrix
from odhaq_jax.fourier.transforms import Transform
from odhaq_jax.numerics.planar import Complex
from odhaq_jax.numerics.pytree import Pytree

# The slope, and how many of the Gaussian's widths a line may move by, as measured on random contracts.
_SLOPE, _ROOM = 1.2, 6.0


class Bend(Pytree):
    """A parabola up to the `knee`, then a slope, which levels off where the Gaussian would grow. Both are squares."""

    knee: Array
    levelling: Array

    def moved(self, signs: Array, u: Array) -> tuple[Array, Complex]:
        """How far the real parts move at the imaginary parts `u`, and the Jacobian of that move."""
        near, far = 1 / (self.knee + u * u), 1 / (1 + self.levelling * u * u)
        lean = _SLOPE * signs[:, None] * u * jnp.sqrt(near * far)
        slopes = lean * (self.knee * near + far)
        return -lean * u, functools.reduce(operator.mul, [Complex(jnp.ones_like(row), row) for row in slopes])


def bend_at(transform: Transform, centre: Array, scale: Array, covariance: AssetMatrix) -> Bend:
    """The parabola cancels the cubic term of the phase, for a peak at `centre` whose widths are `scale`."""
    curvature = transform.curvature(centre, (scale * scale).sum(axis=1))
    variances = (transform.basis[:-1] * (covariance @ transform.basis[:-1])).sum(axis=0)
    return Bend((_SLOPE / (curvature + 1e-100)) ** 2, variances / _ROOM**2)
