"""A two-asset Fourier price on a fixed tensor grid, as one traceable function that finds its own damping."""

import jax.numpy as jnp
import numpy as np
from odhaq_jax.fourier.integrand import FourierTerm, Straight

from odhaq_jax.fourier.damping import NO_BARRIER, saddle
from odhaq_jax.fourier.transforms import Orthant, Simplex, log_amounts
from odhaq_jax.models.base import law_at
from odhaq_jax.quadrature.axes import Hermite, Laguerre
from odhaq_jax.quadrature.tensor import tensors_on

_STRETCH = 0.3
_BARRIER = 1.0


def grid(size, whitened):
    """Points and weights: stretched Gauss-Hermite if `whitened`, or else the paper's Gauss-Laguerre."""
    axis = Hermite(_STRETCH) if whitened else Laguerre()
    return tensors_on((axis, axis)).combine([(size, size)], [1.0])


def fixed_price(model, option, market, size, whitened):
    """The price of a basket put or a call on the minimum, from a rule of this `size` on each axis."""
    points, weights = grid(size, whitened)
    return integrand(model, option, market, points, whitened) @ weights


def integrand(model, option, market, points, whitened):
    law, payoff = law_at(model, market, option.maturity), option.legs(2)[1]
    kind, sign = (Simplex, -1.0) if payoff.underlying == "basket" else (Orthant, 1.0)
    transform = kind(np.eye(2), np.zeros(2), sign, 1)
    moneyness = log_amounts(law, payoff) - jnp.log(option.strike)
    centre, hessian = saddle(transform, law.returns, moneyness, _BARRIER if whitened else NO_BARRIER)
    chart = Straight(transform, centre, *(_whiten(hessian) if whitened else (np.eye(2), 0.0)))
    values = FourierTerm(centre, np.ones(3)).values(law, payoff, option.strike[None], chart.nodes(points))
    return law.discount * values[0]


def _whiten(hessian):
    """The symmetric inverse root of a 2 by 2 matrix, in closed form, and its log determinant."""
    (a, b), (_, c) = hessian
    root = jnp.sqrt(a * c - b * b)
    return jnp.array([[c + root, -b], [-b, a + root]]) / (root * jnp.sqrt(a + c + 2 * root)), -jnp.log(root)
