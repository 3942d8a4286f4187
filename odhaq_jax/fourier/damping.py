"""The paper's rule for the damping: make the integrand's peak, at `u = 0`, as low as the strip allows.

The log of the peak is convex in the damping. Its minimum is a saddle point of the integrand, so the Hessian there
is also the integrand's curvature in `u`, which gives the nodes their scale.
"""

import jax
import jax.numpy as jnp

from odhaq_jax.fourier.transforms import Transform
from odhaq_jax.models.base import Returns
from odhaq_jax.numerics.barrier import minimise
from odhaq_jax.numerics.pytree import Array

NO_BARRIER = 1e-10
EMPTY_STRIP = "the strip is empty: no damping suits both the model and the payoff, as the model lacks the moments"

_NEGLIGIBLE_LOG_PEAK = -200.0


def log_peak(transform: Transform, returns: Returns, moneyness: Array, w: Array) -> Array:
    """The log of the integrand at the real point `w`. `moneyness` is the log of each leg over the strike."""
    exponent = transform.basis @ w + transform.origin
    value = returns.log_moment(exponent) + (exponent - transform.origin) @ moneyness + transform.log_peak(w)
    return jnp.where((transform.margins(w) > 0).all(), value, jnp.nan)


def saddle(transform: Transform, returns: Returns, moneyness: Array, barrier: Array) -> tuple[Array, Array]:
    """The best `w`, which is minus the damping, and the Hessian there; NaN if the strip is empty.

    `barrier` weighs the distance from the edge of the model's strip. The payoff's poles are their own barrier.
    """
    transform, returns, moneyness = jax.lax.stop_gradient((transform, returns, moneyness))
    return minimise(
        lambda w: log_peak(transform, returns, moneyness, w),
        lambda w: returns.margins(transform.basis @ w + transform.origin),
        transform.corner(),
        jnp.full(transform.n_variables, transform.sign, dtype=float),
        barrier,
        _NEGLIGIBLE_LOG_PEAK,
    )


def curvature(transform: Transform, returns: Returns, w: Array) -> tuple[Array, Array]:
    """Whether a given `w` lies in the payoff's strip and in the model's, and the Hessian there."""
    inside = (transform.margins(w) > 0).all(), (returns.margins(transform.basis @ w + transform.origin) > 0).all()
    return jnp.stack(inside), jax.hessian(log_peak, 3)(transform, returns, 0 * transform.origin, w)
