"""Find the quotes that do not belong on the smile of their neighbours, as stale ones do not."""

import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.market import black
from odhaq_jax.market.implied import invert

_ROUNDING = 2e-4  # As a share of the forward. It is about one tick, by which a quote with no spread may be off.
# Limits on the ratio of a volatility to its neighbours'. A true smile may have a sharp bottom, but no sharp top.
_PEAK, _PIT = 1.15, 0.7
_NEIGHBOURHOOD = 5


@np.errstate(all="ignore")
def off_the_smile(
    forward: Array, strike: Array, maturity: Array, is_call: Array, low: Array, high: Array, volatility: Array
) -> Array:
    """Whether each quote on one asset allows an arbitrage against the next strikes, or makes a spike among them.

    `low` and `high` are the undiscounted bid and ask, or both the price. Where they are NaN, `volatility` serves.
    """
    order = np.lexsort((strike, maturity, is_call))
    forward, strike, maturity, low, high, volatility = (
        each[order] for each in (forward, strike, maturity, low, high, volatility)
    )
    side = np.where(is_call[order], 1.0, -1.0)
    extrinsic = black.time_value(np.abs(np.log(forward / strike)), volatility * np.sqrt(maturity))
    price = black.price_bounds(forward, strike, side)[0] + np.sqrt(forward * strike) * extrinsic
    low, high = np.where(np.isnan(low), price, low), np.where(np.isnan(high), price, high)
    slack = np.where(low < high, 0.0, _ROUNDING * forward)
    low, high = low - slack, high + slack
    least, mid, most = invert(np.stack([low, (low + high) / 2, high]), forward, strike, maturity, side).value

    smile = np.cumsum(np.r_[0, (np.diff(maturity) != 0) | (np.diff(side) != 0)])
    here = np.arange(len(order))
    first, last = np.searchsorted(smile, smile), np.searchsorted(smile, smile, "right") - 1
    left, right = np.maximum(here - 1, first), np.minimum(here + 1, last)
    is_inner = (left < here) & (here < right)

    share = (strike[right] - strike) / (strike[right] - strike[left])
    butterfly = is_inner & (low > share * high[left] + (1 - share) * high[right])
    dearer, cheaper = np.where(side > 0, here, right), np.where(side > 0, right, here)
    vertical = (low[cheaper] > high[dearer]) | (low[dearer] - high[cheaper] > strike[right] - strike)
    spike = (least > _PEAK * np.maximum(most[left], most[right])) | (
        most < _PIT * np.minimum(least[left], least[right])
    )

    # An arbitrage takes two or three quotes. The one whose volatility is farthest from those around it is blamed.
    start = np.maximum(np.minimum(here - _NEIGHBOURHOOD // 2, last - _NEIGHBOURHOOD + 1), first)
    around = np.minimum(start[:, None] + np.arange(_NEIGHBOURHOOD), last[:, None])
    level = np.nan_to_num(mid)
    oddness = np.abs(level - np.median(level[around], axis=1))
    suspects = np.stack([np.where(butterfly, left, here), here, right], axis=1)[butterfly | vertical]
    blamed = suspects[np.arange(len(suspects)), oddness[suspects].argmax(axis=1)]

    found = np.zeros(len(order), dtype=bool)
    found[order[blamed]] = found[order[is_inner & spike]] = True
    return found
