"""One expiry's forward and discount, from put-call parity: `call - put = discount * (forward - strike)`."""

from typing import NamedTuple

import numpy as np

from odhaq_jax.arrays import Array

_FEWEST_FOR_SLOPE = 3  # Two points always lie on a line, and so say nothing of its error.
_OUTLIER = 7.0  # In median absolute residuals. It equals Tukey's usual 4.685 standard deviations.
_PASSES = 10


class Pairs(NamedTuple):
    """For each `strike` with both a call and a put, increasing: call minus put, and how uncertain that is."""

    strike: Array
    difference: Array
    width: Array


def pair_up(strike: Array, is_call: Array, price: Array, spread: Array) -> Pairs:
    """Match the priced calls and puts of one expiry. `spread` is ask minus bid, or NaN."""
    calls, puts = np.flatnonzero(is_call & (price > 0)), np.flatnonzero(~is_call & (price > 0))
    common, call, put = np.intersect1d(strike[calls], strike[puts], return_indices=True)
    call, put = calls[call], puts[put]
    width = np.hypot(spread[call], spread[put])
    if not np.all(width > 0):  # Without spreads, trust the strikes near the money, where both sides trade.
        width = price[call] + price[put]
    return Pairs(common, price[call] - price[put], width)


def implied_discount(pairs: Pairs) -> tuple[float, float]:
    """The discount factor and its standard error, which is infinite if the pairs cannot tell.

    Chains hold stale quotes, so this is Tukey's biweight regression, started from a median of slopes.
    """
    strike, difference, width = pairs
    if len(strike) < _FEWEST_FOR_SLOPE:
        return 1.0, np.inf
    slope = median_slope(strike, difference)
    line = np.array([np.median(difference - slope * strike), slope])
    design = np.column_stack([1 / width, strike / width])
    for _ in range(_PASSES):
        miss = difference / width - design @ line
        weight = biweight(miss)
        line = line + np.linalg.lstsq(design * weight[:, None], miss * weight)[0]
    freedom = np.count_nonzero(weight) - 2
    if freedom < 1 or line[1] >= 0:
        return 1.0, np.inf
    leverage = (weight / width) ** 2
    span = leverage @ (strike - np.average(strike, weights=leverage)) ** 2
    return float(-line[1]), float(np.sqrt(np.sum((miss * weight) ** 2) / freedom / span))


def median_slope(strike: Array, value: Array) -> float:
    """A slope that a few wild values do not move, for two or more increasing strikes."""
    half = len(strike) // 2
    return float(np.median((value[half:] - value[:-half]) / (strike[half:] - strike[:-half])))


def implied_forward(pairs: Pairs, discount: float) -> float:
    """The forward, given the discount factor. There must be at least one pair."""
    forwards = pairs.strike + pairs.difference / discount
    forward = np.median(forwards)
    for _ in range(_PASSES):
        forward = np.average(forwards, weights=(biweight((forwards - forward) / pairs.width) / pairs.width) ** 2)
    return float(forward)


def biweight(miss: Array) -> Array:
    """The square root of each point's weight."""
    limit = _OUTLIER * np.median(np.abs(miss)) + 1e-9
    return np.maximum(1 - (miss / limit) ** 2, 0.0)
