"""The paper's integrand, and a price from it on a fixed tensor grid, as one function that finds its own damping."""

import numpy as np

from odhaq_jax.engine.problem import Problem
from odhaq_jax.methods.fourier.straight import Shape, Straight
from odhaq_jax.models.base import law_at
from odhaq_jax.quadrature.axes import Hermite, Laguerre
from odhaq_jax.quadrature.tensor import tensors_on

_STRETCH = 0.3


def grid(size, whitened):
    """Points and weights: stretched Gauss-Hermite if `whitened`, or else the paper's Gauss-Laguerre."""
    axis = Hermite(_STRETCH) if whitened else Laguerre()
    block = np.hstack(list(tensors_on((axis, axis)).blocks((size, size))))
    return block[:-1], block[-1]


def fixed_price(model, option, market, size, whitened):
    """The price of a basket put or a call on the minimum, from a rule of this `size` on each axis."""
    points, weights = grid(size, whitened)
    return integrand(model, option, market, points, whitened) @ weights


def integrand(model, option, market, points, whitened, damping=None):
    """The paper's g, at `points` of shape (assets, n)."""
    law, payoff = law_at(model, market, option.maturity), option.legs(model.n_assets)[1]
    problem = Problem(law, payoff, option.strike, 0.0, 0.0, 0.0, damping)
    formula = Straight.place(problem, Shape(model.n_assets + 1, joint=payoff.rainbow, twin=False, tuned=whitened))
    return law.discount * formula.values(problem, points)
