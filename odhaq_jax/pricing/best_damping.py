"""The paper's damping rule as a function of its own."""

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.fourier.damping import EMPTY_STRIP, NO_BARRIER, saddle
from odhaq_jax.fourier.parity import own_transform
from odhaq_jax.fourier.piece import damping_of
from odhaq_jax.fourier.transforms import Transform, log_amounts, log_size
from odhaq_jax.market import Market
from odhaq_jax.models.base import Model, law_at
from odhaq_jax.numerics.precision import in_float64
from odhaq_jax.numerics.pytree import Array, is_traced, require
from odhaq_jax.options import Option
from odhaq_jax.pricing.request import check_kinds, legs_of


@in_float64
def optimal_damping(model: Model, option: Option, market: Market) -> Array:
    """The admissible damping that makes the Fourier integrand's peak lowest: the option's shape, then its assets.

    A payoff with no transform of its own gets its twin's: a basket call that of the put, a put on the minimum that
    of the call, a call on the maximum that of the put. If the strip is empty it raises `ValueError` or, under `jit`
    and `vmap`, returns NaN. It is a constant for autodiff, as the price does not depend on it.
    """
    check_kinds(model, option, market)
    payoff, transform = legs_of(model, option, market)[1], None
    if not is_traced(option):
        signs = np.unique(np.sign(option.strike))
        require(len(signs) == 1, "each sign of the strike has its own transform, so strike must have one sign")
        require(payoff.underlying == "basket" or signs[0] > 0, "a minimum or maximum needs a positive strike")
        transform = own_transform(payoff, signs[0])
        require(np.all(option.maturity > 0), "there is no damping at a maturity of zero")
    damping = _dampings(model, option, market, transform)
    require(is_traced(damping) or np.isfinite(damping), EMPTY_STRIP)
    return damping


@jax.jit
def _dampings(model: Model, option: Option, market: Market, known: Transform | None) -> Array:
    assets, payoff = option.legs(model.n_assets)

    def one(strike: Array, maturity: Array) -> Array:
        law = law_at(model, market, maturity).take(assets)
        transform = own_transform(payoff, strike) if known is None else known
        w, _ = saddle(transform, law.returns, log_amounts(law, payoff) - log_size(strike), NO_BARRIER)
        return damping_of(transform, w)

    return jnp.vectorize(one, signature="(),()->(n)")(option.strike, option.maturity)
