"""Options on the minimum or the maximum. A maximum is minus the minimum of the negated log prices."""

import jax.numpy as jnp
import numpy as np

from odhaq_jax.conditioning import normal
from odhaq_jax.conditioning.term import Conditioned, Normals
from odhaq_jax.numerics.pytree import Array
from odhaq_jax.numerics.reductions import add_rows, largest_row, mix_rows, multiply_rows
from odhaq_jax.options import Payoff

STILL = 1e-14  # a deviation that stands in for none


class FactorRainbow(Conditioned):
    """Given the common factors the assets are independent, so the chance that all pass a level is a product.

    The price is the integral of the chance of exercise over the levels beyond the strike, which are the first axis.
    That chance changes only within a `window` of so many deviations.
    """

    window: Array = None

    def given(self, normals: Normals, payoff: Payoff, strikes: Array, nodes: Array) -> Array:
        flip, loadings = flip_of(payoff), self.factors.loadings
        deviation = normals.deviation + STILL
        factors = nodes[0 if payoff.digital else 1 :][: loadings.shape[1]]
        centre = flip * normals.centre + deviation * mix_rows(loadings, factors)
        deviation = deviation * jnp.sqrt(self.factors.own)[:, None]
        all_must_pass, strike = flip * payoff.side > 0, flip * log_strikes(strikes)

        centre, deviation = centre[:, None], deviation[:, None]

        def exercised(level: Array) -> Array:
            all_pass = multiply_rows(centre, 1 / deviation, of=lambda mean, sharp: normal.below((mean - level) * sharp))
            return all_pass if all_must_pass else 1 - all_pass

        def edge(side: int) -> Array:
            def own_edge(mean: Array, spread: Array) -> Array:
                reach = (self.window + spread) * spread
                if (side > 0) == all_must_pass:  # out of the money, reach as far past the strike as matters as much
                    reach = jnp.sqrt(reach**2 + jnp.maximum(side * (strike - mean), 0.0) ** 2)
                return -(mean + side * reach)

            return -largest_row(centre, deviation, of=own_edge)

        if payoff.digital:
            return exercised(strike)
        low, high = edge(-1), edge(1)
        if all_must_pass:
            sure = start = jnp.maximum(strike, low)
            end = high
        else:
            sure = end = jnp.minimum(strike, high)
            start = low
        level = start + (end - start) * nodes[0]
        # Between the strike and the window, exercise is certain.
        certain = payoff.side * (price_of(flip * sure) - strikes)
        certain = jnp.where((sure == strike) & (strikes > 0), 0.0, certain)
        return certain + (end - start) * price_of(flip * level) * exercised(level)


class LineRainbow(Conditioned):
    """Along the first factor, each asset is the extreme one on an interval. This needs no variance of its own."""

    def given(self, normals: Normals, payoff: Payoff, strikes: Array, nodes: Array) -> Array:
        first, others = self.factors.loadings[:, :1], self.factors.loadings[:, 1:]
        centres = normals.centre + normals.deviation * mix_rows(others, nodes[: others.shape[1]])
        slopes, flip, index = normals.deviation * first, flip_of(payoff), np.arange(len(first))
        order = np.sign(index[:, None] - index)[..., None]  # breaks ties
        lows, highs = _where_positive(flip * (centres[:, None] - centres), flip * (slopes[:, None] - slopes), order)
        low = largest_row(jnp.where(order == 0, -normal.REACH, lows))[:, None]
        high = -largest_row(jnp.where(order == 0, -normal.REACH, -highs))[:, None]
        centres, slopes = centres[:, None], slopes[:, None]
        paying = _where_positive(payoff.side * (centres - log_strikes(strikes)), payoff.side * slopes, 1.0)
        low = jnp.maximum(low, paying[0])
        high = jnp.maximum(jnp.minimum(high, paying[1]), low)
        exercised = add_rows(normal.between(low, high))
        if payoff.digital:
            return exercised
        moments = normal.lognormal_mean(centres, slopes) * normal.between(low - slopes, high - slopes)
        return payoff.side * (add_rows(moments) - strikes * exercised)


def flip_of(payoff: Payoff) -> int:
    return 1 if payoff.underlying == "min" else -1


def log_strikes(strikes: Array) -> Array:
    return jnp.where(strikes > 0, jnp.log(jnp.where(strikes > 0, strikes, 1.0)), -normal.LARGEST_LOG)


def price_of(log_price: Array) -> Array:
    return jnp.exp(jnp.minimum(log_price, normal.LARGEST_LOG))


def _where_positive(intercept: Array, slope: Array, tie: Array) -> tuple[Array, Array]:
    """The interval of `z` on which `intercept + slope z` is positive. A flat line tilts the way of `tie`."""
    slope = jnp.where(jnp.abs(slope) > STILL, slope, jnp.where(tie < 0, -STILL, STILL))
    root = jnp.clip(-intercept / slope, -normal.REACH, normal.REACH)
    return jnp.where(slope > 0, root, -normal.REACH), jnp.where(slope > 0, normal.REACH, root)
