"""The paper's rule for the damping: make the integrand's peak, at `u = 0`, as low as the strip allows.

The log of the peak is convex in the damping. Its minimum is a saddle point of the integrand, so the Hessian there
is also the integrand's curvature in `u`, which gives the nodes their scale.
"""

import jax
import jax.numpy as jnp

from odhaq_jax.arrays import Array
from odhaq_jax.methods.fourier.parity import exponent_of
from odhaq_jax.methods.fourier.transforms import Transform
from odhaq_jax.models.base import Returns
from odhaq_jax.numerics import barrier, linalg

NO_BARRIER = 1e-10
EMPTY_STRIP = "the strip is empty: no damping suits both the model and the payoff, as the model lacks the moments"
NEGLIGIBLE_LOG_PEAK = -200.0


def peak_problem(transform: Transform, returns: Returns, log_legs: Array, weight: Array) -> barrier.Minimisation:
    """In terms of the transform's real point `w`. `weight` is that of the barrier at the edge of the model's strip.

    The payoff's poles are their own barrier.
    """

    def log_peak(w: Array) -> Array:
        moneyness = linalg.dot(w, linalg.dot(log_legs, transform.basis))
        return returns.log_moment(transform.exponent(w)[:-1]) + moneyness + transform.log_peak(w)

    def margins(w: Array) -> Array:
        return returns.margins(transform.exponent(w)[:-1])

    return barrier.Minimisation(log_peak, margins, transform.corner(), transform.signs, weight)


def given_point(transform: Transform, search: barrier.Minimisation, damping: Array, order: int) -> tuple[Array, Array]:
    """The point that has the user's `damping`, and the Hessian there. It is NaN outside either strip."""
    shift = exponent_of(damping, order) - transform.origin
    gram = transform.basis.T @ transform.basis + jnp.diag(transform.signs == 0)
    w = linalg.solve(gram, shift @ transform.basis)[0]
    valid = jnp.allclose(transform.basis @ w, shift) & jnp.isfinite(search.penalised(w, 1.0))
    return jnp.where(valid, w, jnp.nan), jax.hessian(search.function)(w)
