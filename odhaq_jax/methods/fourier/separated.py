"""The paper's integrand as a tensor train needs it: a factor for each variable, and a coupling of them all.

The axes are scaled but not rotated, so that the payoff's poles stay in the factors. So do the spots and the strike.
"""

import math
from typing import Self

import jax
import jax.numpy as jnp

from odhaq_jax.arrays import Array, Points
from odhaq_jax.engine.problem import Problem
from odhaq_jax.methods.fourier.straight import Chart, Shape, Straight
from odhaq_jax.methods.fourier.transforms import Transform
from odhaq_jax.models.base import Returns
from odhaq_jax.numerics import linalg, planar
from odhaq_jax.numerics.planar import Complex
from odhaq_jax.numerics.pytree import Pytree
from odhaq_jax.numerics.xla import kept

# The lines lie at this share of the way from the strip's corner to the optimal damping. The coupling is smoother
# there, and the nearer poles cost a train nothing. Tuned: see `python -m benchmarks.constants fourier.separated`.
_TOWARDS_THE_POLES = 0.8


class AxesChart(Chart):
    """`hessian` is the peak's curvature."""

    hessian: Array = None


class Piece(Pytree):
    """One transform of an expansion, on the lines `centre + i width x`. The price has it `factor` times."""

    transform: Transform
    centre: Array
    width: Array
    dependence: Array
    factor: Array

    def log_factors(self, log_legs: Array, coordinates: Points) -> Array:
        """The complex log of each axis's factor, with a row for each axis."""
        w = Complex(jnp.broadcast_to(self.centre[:, None], coordinates.shape), self.width[:, None] * coordinates)
        constant = jnp.log(self.width / (2 * math.pi)) + log_legs @ self.transform.origin / len(self.width)
        logs = self.transform.log_own(w) + w * (log_legs @ self.transform.basis)[:, None] + constant[:, None]
        return jax.lax.complex(logs.real, logs.imag)

    def coupling(self, returns: Returns, first: Array, second: Array) -> Array:
        """See `cross.Coupling`. What is linear in a point is found for each part, and then added."""
        transform = self.transform
        slopes = jnp.vstack([transform.basis[:-1], transform.tie]) * self.width
        down, across = kept((first[:, :-1] @ slopes.T, second[:, :-1] @ slopes.T))
        cumulant = returns.cumulant_at_sums(transform.exponent(self.centre)[:-1], down[:, :-1], across[:, :-1])
        tied = down[:, -1:] + across[:, -1]
        shared = transform.log_shared(Complex(jnp.full_like(tied, transform.tie @ self.centre), tied))
        values = kept(planar.exp(kept(cumulant + shared + first[:, -1:] + second[:, -1])))
        return jax.lax.complex(values.real, values.imag)


class Separated(Straight):
    """The same transforms as `Straight`, as `pieces` that each have a train. The host reads `log_legs` from here."""

    log_legs: Array = None

    @classmethod
    def place(cls, problem: Problem, shape: Shape) -> Self:  # type: ignore[override]
        return super().place(problem, shape).replace(log_legs=problem.log_legs)

    @classmethod
    def _chart(cls, problem: Problem, shape: Shape, transform: Transform, is_first: Array) -> AxesChart:
        chart = super()._chart(problem, shape, transform, is_first)
        hessian = linalg.solve(chart.scale @ chart.scale.T, jnp.eye(len(chart.centre)))[0]
        share = _TOWARDS_THE_POLES if shape.tuned and problem.damping is None else 1.0
        centre = transform.corner() + share * (chart.centre - transform.corner())
        return AxesChart(centre, chart.scale, chart.log_jacobian, None, hessian)

    @property
    def pieces(self) -> Piece:
        """Stacked. It serves NumPy and JAX alike."""
        hessians = self.charts.hessian  # type: ignore[attr-defined]
        widths = hessians.diagonal(axis1=1, axis2=2) ** -0.5
        dependence = (hessians * widths[:, None] * widths[..., None]) ** 2
        return Piece(self.expansion.transforms, self.charts.centre, widths, dependence, self.expansion.factors)
