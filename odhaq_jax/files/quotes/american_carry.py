"""One expiry's interest rate and dividend yield, from American calls and puts.

Put-call parity does not hold for them. What does hold is that a call and a put of one strike have one volatility. So
the rate and the yield are those under which the two agree best, over the strikes near the money.
"""

from typing import Any, NamedTuple

import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.files.quotes.chain import Chain
from odhaq_jax.market import Market, accrued
from odhaq_jax.market.implied import invert
from odhaq_jax.market.parity import biweight
from odhaq_jax.methods.american.inversion import rough_value
from odhaq_jax.methods.american.terms import ExerciseTerms
from odhaq_jax.pricing.implied import exercise_terms, for_each_american

_MOST_PAIRS, _FEWEST_PAIRS = 16, 5
_DEVIATIONS = 1.5  # Further from the money, one of the two is exercised at once, or has no value.
_FIRST_RATE, _LARGEST_STEP, _BUMP = 0.03, 0.05, 1e-4
_SETTLED = 1e-5  # in the log of the discount and of the forward
_MOST_STEPS, _PASSES = 12, 4
_TICK = 2e-5  # Of the spot: prices are never surer than this, however well a few of them agree.


class ImpliedCarry(NamedTuple):
    """`rate` and `dividend` are as they were given, or else flat up to the expiry. `error` is that of the rate."""

    rate: Any
    dividend: Any
    error: float


def implied_carry(chain: Chain, rows: Array, market: Market, free: tuple[bool, bool]) -> ImpliedCarry | None:
    """The `free` ones of the `market`'s rate and dividend, from the `rows` of one expiry, if those can tell."""
    time, spot = chain.maturity[rows[0]], market.spot[0]
    forward = market.forward(time, np)[0]
    pairs, sigma = _pairs_near_the_money(chain, rows, forward, market.discount(time, np))
    if len(sigma) < sum(free) or not len(sigma):
        return None
    rate = _FIRST_RATE if free[0] else accrued(market.rate, time) / time
    point, columns = np.array([rate, rate - np.log(forward / spot) / time]), np.flatnonzero(free)
    spreads = (chain.ask - chain.bid)[pairs]
    widths = spreads if np.all(spreads > 0) else np.ones(pairs.shape)

    def carry_at(point: Array) -> list[Any]:
        given = market.rate, market.dividend
        return [own if is_free else kept for own, kept, is_free in zip(point, given, free, strict=True)]

    def terms_at(point: Array, sigma: Array) -> ExerciseTerms:
        terms = chain.strike[pairs].ravel(), np.full(pairs.size, time), np.repeat([1, -1], len(sigma))
        return exercise_terms(Market(spot, *carry_at(point)), *terms, np.tile(sigma, 2))

    for _ in range(_MOST_STEPS):
        moved = [terms_at(point, sigma), terms_at(point, sigma + _BUMP)]
        moved += [terms_at(point + _BUMP * np.eye(2)[column], sigma) for column in columns]
        stacked = ExerciseTerms(*map(np.concatenate, zip(*moved, strict=True)))
        values = for_each_american(rough_value, stacked).reshape(len(moved), *pairs.shape) / widths
        misses, (vegas, *slopes) = chain.price[pairs] / widths - values[0], (values[1:] - values[0]) / _BUMP
        # A pair's volatility can remove its misses along its vegas. What lies across them is for the carry.
        along = vegas / (size := np.hypot(*vegas) + 1e-300)
        across = np.array([along[1], -along[0]])
        step, error = _robust_step(
            (np.array(slopes) * across).sum(axis=1).T, (misses * across).sum(axis=0), widths, spot
        )
        step = step / max(1.0, abs(step[0]) / _LARGEST_STEP if free[0] else 1.0)
        change = ((misses - np.tensordot(step, slopes, 1)) * along).sum(axis=0) / size
        point[columns] += step
        sigma = np.clip(sigma + change, sigma / 2, 2 * sigma)
        if np.abs(step).max() * time < _SETTLED:
            return ImpliedCarry._make([*carry_at(point), error])
    return None if free[0] else ImpliedCarry._make([*carry_at(point), np.inf])


def _pairs_near_the_money(chain: Chain, rows: Array, forward: Array, discount: Array) -> tuple[Array, Array]:
    """The rows of some calls, over those of the puts of their strikes, and a first guess at each pair's volatility."""
    calls, puts = rows[chain.is_call[rows]], rows[~chain.is_call[rows]]
    strike, call, put = np.intersect1d(chain.strike[calls], chain.strike[puts], return_indices=True)
    pairs, time, is_high = np.array([calls[call], puts[put]]), chain.maturity[rows[0]], strike >= forward
    cheaper = np.where(is_high, *chain.price[pairs]) / discount
    sigma = invert(cheaper, forward, strike, time, np.where(is_high, 1, -1)).value
    distance = np.abs(np.log(strike / forward)) / (sigma * np.sqrt(time))
    count = min(max(np.sum(distance <= _DEVIATIONS), _FEWEST_PAIRS), np.isfinite(distance).sum())
    near = np.sort(np.argsort(distance)[:count])
    chosen = near[np.linspace(0, count - 1, min(count, _MOST_PAIRS)).round().astype(int)]
    return pairs[:, chosen], sigma[chosen]


def _robust_step(design: Array, misses: Array, widths: Array, spot: Array) -> tuple[Array, float]:
    """Least squares that stale quotes do not drag, and the standard error of its first unknown."""
    weight: Array = np.ones(len(misses))
    for _ in range(_PASSES):
        step = np.linalg.lstsq(design * weight[:, None], misses * weight)[0]
        left = misses - design @ step
        weight = biweight(np.maximum(np.abs(left), _TICK * spot / widths.max(axis=0)))
    weighted = design * weight[:, None]
    freedom = np.count_nonzero(weighted.any(axis=1)) - len(step)
    if freedom < 1 or np.linalg.matrix_rank(weighted) < len(step):
        return step, np.inf
    noise = max(np.sqrt(np.sum((left * weight) ** 2) / freedom), _TICK * spot / np.median(widths))
    return step, float(noise * np.linalg.norm(np.linalg.pinv(weighted)[0]))
