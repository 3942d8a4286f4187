"""The market that goes with some chains: from the caller, the file's columns, put-call parity or an earlier market."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.files.quotes.chain import Chain
from odhaq_jax.files.spelling import settle_with
from odhaq_jax.market import Curve, Dividends, Forwards, Market, accrued, parity

Yield = Any  # A number or a Curve.

RATE_ERROR = 0.005  # The largest standard error accepted. Over a few days, the spreads swamp the discount.
_LOWEST_RATE, _HIGHEST_RATE = -0.1, 1.0
_NEAR_THE_SPOT = 0.25  # The first forward, or the middle strike, lies within this share of the spot.


def settle_market(
    chains: Mapping[int, Chain], earlier: Market | None, rate: Yield, dividend: Yield
) -> tuple[Market, list[str]]:
    """The market, and notes on what was implied or assumed. The keys of `chains` are positions in the market."""
    notes: list[str] = []
    if rate is None:
        rate = _rate(list(chains.values()), notes) if earlier is None else earlier.rate
    count = len(chains) if earlier is None else len(earlier.spot)
    spots = [np.nan] * count if earlier is None else list(earlier.spot)
    dividends = [None] * count if earlier is None else earlier.by_asset()

    for position, chain in chains.items():
        name = f" of {chain.asset}" if count > 1 else ""
        times, forwards, source = _forwards(chain, rate)
        spots[position] = chain.spot
        if chain.spot is None and (not len(times) or isinstance(dividend, Dividends | Forwards)):
            hints = _spot_hints(chain, float(np.median(chain.strike)))
            raise ValueError(" ".join([f"nothing gives the spot{name}.", settle_with("spot", "PRICE"), *hints]))
        if chain.spot is None:
            paid = 0.0 if dividend is None else accrued(dividend, times[0])
            spots[position] = forwards[0] * np.exp(paid - accrued(rate, times[0]))
            notes.append(f"The spot{name} is taken as {spots[position]:.8g}, from the first forward.")
            notes += _spot_hints(chain, spots[position])
        elif earlier is not None and chain.spot != earlier.spot[position]:
            notes.append(f"The spot{name} moves from {earlier.spot[position]:.8g} to {chain.spot:.8g}.")

        if dividend is not None:
            dividends[position] = dividend
        elif len(times) and "dividend" not in chain.carry:
            dividends[position] = _curve(times, (accrued(rate, times) - np.log(forwards / spots[position])) / times)
            notes.append(f"The forwards{name} come from {source}, and set the dividend yield.")
        elif "dividend" in chain.carry:
            dividends[position] = _curve(*_by_expiry([chain], "dividend"))
        elif dividends[position] is None:
            dividends[position] = 0.0
            notes.append(f"Nothing gives the dividend yield{name}, so it is taken as 0. {settle_with('dividend')}")
    return Market(spots, rate, dividends[0] if count == 1 else dividends), notes


def _spot_hints(chain: Chain, level: float) -> list[str]:
    return [
        f"The column {label!r} holds {number:.8g} throughout. If that is the spot: "
        + settle_with("columns", f"'spot={label}'")
        for label, number in chain.spot_candidates.items()
        if abs(number / level - 1) < _NEAR_THE_SPOT
    ]


def states_rate(chains: Sequence[Chain]) -> bool:
    return bool(len(_by_expiry(chains, "rate")[0]))


def is_plausible(rate: float) -> bool:
    return _LOWEST_RATE < rate < _HIGHEST_RATE


def _rate(chains: Sequence[Chain], notes: list[str]) -> Yield:
    times, rates = _by_expiry(chains, "rate")
    if len(times):
        return _curve(times, rates)

    estimates: dict[float, list[tuple[float, float]]] = {}
    for time, pairs in (found for chain in chains for found in call_put_pairs(chain)):
        discount, error = parity.implied_discount(pairs)
        rate, error = -np.log(discount) / time, error / discount / time
        if error < RATE_ERROR and is_plausible(rate):
            estimates.setdefault(time, []).append((error, rate))
    if not estimates:
        notes.append(f"Nothing pins down the interest rate, so it is taken as 0. {settle_with('rate')}")
        return 0.0
    notes.append("The interest rate comes from put-call parity.")
    return _curve(sorted(estimates), [min(estimates[time])[1] for time in sorted(estimates)])


def _forwards(chain: Chain, rate: Yield) -> tuple[Array, Array, str]:
    if "forward" in chain.carry:
        return *_by_expiry([chain], "forward"), "the file"
    found = [
        (time, parity.implied_forward(pairs, float(np.exp(-accrued(rate, time)))))
        for time, pairs in call_put_pairs(chain)
    ]
    times, forwards = np.reshape([(time, forward) for time, forward in found if forward > 0], (-1, 2)).T
    return times, forwards, "put-call parity"


def call_put_pairs(chain: Chain) -> Iterator[tuple[float, parity.Pairs]]:
    """Each maturity at which some strike has both a call and a put, with those pairs."""
    spread = chain.ask - chain.bid
    for time in np.intersect1d(chain.maturity[chain.is_call], chain.maturity[~chain.is_call]):
        at = np.flatnonzero(chain.maturity == time)
        pairs = parity.pair_up(chain.strike[at], chain.is_call[at], chain.price[at], spread[at])
        if len(pairs.strike):
            yield float(time), pairs


def _by_expiry(chains: Sequence[Chain], field: str) -> tuple[Array, Array]:
    """The maturities at which a column has values, and its median at each."""
    maturity = np.concatenate([chain.maturity for chain in chains])
    values = np.concatenate([chain.carry.get(field, np.full(len(chain), np.nan)) for chain in chains])
    times = np.unique(maturity[np.isfinite(values)])
    return times, np.array([np.nanmedian(values[maturity == time]) for time in times])


def _curve(times: Array, yields: Array) -> Yield:
    return Curve(times, yields) if np.ptp(yields) > 0 else yields[0]
