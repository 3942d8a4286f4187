"""American quotes, as the European ones of the same volatilities."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.files.quotes.american_carry import implied_carry
from odhaq_jax.files.quotes.chain import Chain
from odhaq_jax.files.quotes.market import RATE_ERROR, Yield, call_put_pairs, is_plausible, settle_market, states_rate
from odhaq_jax.files.spelling import settle_with
from odhaq_jax.files.tables.table import Dropped
from odhaq_jax.market import Curve, Market, black
from odhaq_jax.market.implied import REASONS
from odhaq_jax.market.parity import median_slope
from odhaq_jax.numerics.precision import in_float64
from odhaq_jax.pricing.implied import exercise_terms, for_each_american, roughly_implied
from odhaq_jax.progress import task

_OWN_RATE_ERROR = 0.0005  # An expiry whose rate is this sure keeps it. The others take their neighbours'.
_FIRST_GUESS = 0.3
_FEWEST_PAIRS = 6
_CLEAR_BEND = 5.0  # in standard errors
_LEAST_BEND = 2e-4  # Of the spot. A smaller one may be rounding to the tick, and would hardly bias the rate.
_FEW_BELOW = 0.02  # Of the quotes: so many may be stale, and lie below the value of exercise.
_BY_QUOTE = "line", "maturity", "strike", "is_call", "price", "bid", "ask", "volatility", "style"


@in_float64
def as_european(
    chains: Mapping[int, Chain], earlier: Market | None, rate: Yield, dividend: Yield
) -> tuple[dict[int, Chain], Yield, list[str]]:
    """The chains with no American price, the rate to go with them, and notes. It takes what `settle_market` does."""
    found = dict(chains)
    notes = [note for chain in chains.values() if (note := _doubt(chain))]
    american = {at: chain for at, chain in chains.items() if _american_rows(chain).size}
    if not american:
        return found, rate, notes

    def markets_at(rate: Yield) -> Iterator[tuple[int, Market, bool]]:
        """Each asset's market by European parity, and whether its dividend is no more than a guess from that."""
        whole = settle_market(chains, earlier, rate, dividend)[0]
        for at, chain in american.items():
            is_stated = dividend is not None or "dividend" in chain.carry or "forward" in chain.carry
            yield at, Market(whole.spot[at], whole.rate, whole.by_asset()[at]), not is_stated

    with task("Taking early exercise out of the quotes"):
        if rate is None and earlier is None and not states_rate(list(chains.values())):
            estimates = [each for at, own, free in markets_at(0.0) for each in _rates(american[at], own, free)]
            rate = _pooled(estimates, notes)
        for at, market, is_free in markets_at(rate):
            found[at] = _converted(american[at], market, is_free)
            notes.append(_summary(american[at], is_free))
    return found, rate, notes


def _american_rows(chain: Chain) -> Array:
    """A quote with only a volatility needs nothing done."""
    return np.flatnonzero((chain.style == "american") & (chain.price > 0))


def _expiries(chain: Chain) -> list[Array]:
    rows = _american_rows(chain)
    return [rows[chain.maturity[rows] == time] for time in np.unique(chain.maturity[rows])]


def _rates(chain: Chain, market: Market, is_free: bool) -> Iterator[tuple[float, float, float]]:
    """The maturity, the rate and its error, for each expiry that gives one."""
    for rows in _expiries(chain):
        found = implied_carry(chain, rows, market, (True, is_free))
        if found and is_plausible(found.rate) and found.error < np.inf:
            yield chain.maturity[rows[0]], found.rate, found.error


def _pooled(estimates: list[tuple[float, float, float]], notes: list[str]) -> Yield:
    """A curve through the expiries that pin their rate down, or failing that one rate from them all."""
    times, rates, errors = np.reshape(sorted(estimates, key=lambda each: each[::2]), (-1, 3)).T
    if np.sum(errors**-2) < RATE_ERROR**-2:
        notes.append(f"Nothing pins down the interest rate, so it is taken as 0. {settle_with('rate')}")
        return 0.0
    notes.append("The interest rate is that at which American calls and puts of one strike have one volatility.")
    sure = np.flatnonzero(errors <= _OWN_RATE_ERROR)
    pillars, best = np.unique(times[sure], return_index=True)
    return Curve(pillars, rates[sure][best]) if len(pillars) > 1 else float(np.average(rates, weights=errors**-2))


def _converted(chain: Chain, market: Market, is_free: bool) -> Chain:
    """Where the dividend `is_free`, each expiry has the flat yield that its own pairs give, or else its neighbours'."""
    expiries = _expiries(chain)
    times = [chain.maturity[rows[0]] for rows in expiries]
    carries = [implied_carry(chain, rows, market, (False, True)) if is_free else None for rows in expiries]
    known = [(time, carry.dividend) for time, carry in zip(times, carries, strict=True) if carry]
    prices, reasons = np.array([chain.price, chain.bid, chain.ask]), np.zeros(len(chain), int)
    for time, rows in zip(times, expiries, strict=True):
        own = market.replace(dividend=np.interp(time, *np.transpose(known))) if known else market
        prices[:, rows], reasons[rows] = _european_prices(chain, rows, own)

    def dropped(at: int) -> Dropped:
        side = "call" if chain.is_call[at] else "put"
        detail = f"American {side}, strike {chain.strike[at]:g}, price {chain.price[at]:g}"
        return Dropped(int(chain.line[at]), REASONS[reasons[at]], detail)

    lost, kept = tuple(map(dropped, np.flatnonzero(reasons).tolist())), reasons == 0
    if not kept.any():
        raise ValueError(f"no American quote has a volatility. Line {lost[0].line}, {lost[0].detail}: {lost[0].reason}")
    chain = replace(chain, price=prices[0], bid=prices[1], ask=prices[2], dropped=chain.dropped + lost)
    carry = {field: values[kept] for field, values in chain.carry.items()}
    return replace(chain, carry=carry, **{name: getattr(chain, name)[kept] for name in _BY_QUOTE})


def _european_prices(chain: Chain, rows: Array, market: Market) -> tuple[Array, Array]:
    """The prices, bids and asks of one expiry, and the code of the reason why a price has no volatility.

    A bid that is no more than the value of exercise has the least that a European can be worth.
    """
    time, strike, side = chain.maturity[rows], chain.strike[rows], np.where(chain.is_call[rows], 1, -1)
    forward, discount = market.forward(time, np)[:, 0], market.discount(time, np)
    least, most = discount * black.price_bounds(forward, strike, side)
    distance, unit = np.abs(np.log(forward / strike)), discount * np.sqrt(forward * strike)

    def converted(price: Array, guess: Array) -> tuple[Array, Array, Array]:
        terms = exercise_terms(market, strike, time, side, guess)
        sigma, code = for_each_american(roughly_implied, terms, price).T
        european = least + unit * black.time_value(distance, np.where(code == 0, sigma, 1.0) * np.sqrt(time))
        beyond = np.where(code == REASONS.index("above the upper bound"), most, least)
        return np.where(np.isnan(price), np.nan, np.where(code == 0, european, beyond)), sigma, code

    price, sigma, code = converted(chain.price[rows], _FIRST_GUESS)
    bid, ask = (converted(np.where(code == 0, edge[rows], np.nan), sigma)[0] for edge in (chain.bid, chain.ask))
    return np.array([price, np.minimum(bid, price), np.maximum(ask, price)]), code


def _summary(chain: Chain, is_free: bool) -> str:
    count = f"{len(_american_rows(chain)):,} of the {len(chain):,} quotes{f' on {chain.asset}' if chain.asset else ''}"
    note = f"{count} are American. Each becomes the European quote of the same volatility, with no early exercise."
    return note + " Any dividends are taken as a steady yield up to each expiry." * is_free


def _doubt(chain: Chain) -> str:
    """A note, if a chain of no stated style looks American.

    For Europeans, call minus put is a straight line in the strike. Early exercise bends it. And an American is never
    offered for less than exercise would pay, as a European deep in the money is.
    """
    if (chain.style != "").any():
        return ""
    if chain.spot is not None:
        exercise = np.where(chain.is_call, 1, -1) * (chain.spot - chain.strike) - _LEAST_BEND * chain.spot
        if np.mean(np.fmax(chain.ask, chain.price) < exercise) > _FEW_BELOW:
            return ""
    bends = [_bend(*pairs[:2]) for _, pairs in call_put_pairs(chain) if len(pairs.strike) >= _FEWEST_PAIRS]
    least = _LEAST_BEND * (chain.spot or np.median(chain.strike))
    bent = sum(abs(bend) > max(_CLEAR_BEND * error, least) for bend, error in bends)
    if not bent or (bent < 2 < len(bends)):
        return ""
    return (
        f"The quotes{f' on {chain.asset}' if chain.asset else ''} look American: at {bent} of {len(bends)} expiries, "
        "call minus put is not a straight line in the strike. They are read as European, so early exercise biases the "
        f"rate, the forwards and the volatilities. {settle_with('style', 'american', 'european')}"
    )


def _bend(strike: Array, difference: Array) -> tuple[float, float]:
    """How far the middle third of the pairs lies from the line through the outer thirds, and the error of that."""
    left = difference - median_slope(strike, difference) * strike
    thirds = np.array_split(np.arange(len(strike)), 3)
    (low, middle, high), (first, at, last) = ([np.median(each[third]) for third in thirds] for each in (strike, left))
    noise = np.median(np.abs(np.diff(left, 2))) / (0.6745 * np.sqrt(6))  # Second differences leave out the bend itself.
    return at - np.interp(middle, [low, high], [first, last]), 1.5 * noise / np.sqrt(len(strike) / 3)
