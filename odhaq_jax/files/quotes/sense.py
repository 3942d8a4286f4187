"""Whether the numbers of a chain can mean what they are taken to mean."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.quotes.chain import Chain, ChainOptions
from odhaq_jax.files.quotes.market import call_put_pairs
from odhaq_jax.files.spelling import settle_with
from odhaq_jax.market.parity import median_slope

_FARTHEST_STRIKE = 5.0  # A real chain has some strike within this factor of the spot.
# A price's slope in the strike is a discounted probability. Neither noise nor rates can take it beyond these limits.
_STEEPEST, _FLATTEST = 3.0, 0.02
_LOWEST_DISCOUNT_A_YEAR = 0.5
_PARITY_SLACK = 3.0
_FEWEST_PAIRS = 3
_OTHER_PRICE = 1.2  # Two quotes of one contract on one day agree better than this.
_MOST_REPEATED = 1 / 3


def check_sense(name: str, chain: Chain, options: ChainOptions) -> None:
    """Refuse a chain whose strikes or prices are in another unit."""
    level = chain.spot or _first_forward(chain)
    if options.strike_unit != "absolute" and level:
        _check_strikes(name, chain, level)
    if options.price_unit != "currency" and (symptom := _parity_symptom(chain) or _slope_symptom(chain, level)):
        raise ValueError(f"{name}: prices and strikes do not fit together: {symptom}")


def _first_forward(chain: Chain) -> float | None:
    forwards = chain.carry.get("forward", np.full(len(chain), np.nan))[np.argsort(chain.maturity)]
    return next(iter(forwards[forwards > 0].tolist()), None)


def check_repeats(name: str, chain: Chain) -> list[str]:
    """Refuse a chain that quotes many contracts at two prices far apart. Smaller disagreements give a note."""
    value = np.where(np.isnan(chain.price), chain.volatility, chain.price)
    order = np.lexsort((value, chain.strike, chain.maturity, chain.is_call))
    terms = np.stack([chain.strike, chain.maturity, chain.is_call])[:, order]
    first = np.flatnonzero(np.r_[True, np.diff(terms).any(axis=0)])
    cheapest, dearest = order[first], order[np.r_[first[1:], len(order)] - 1]
    differ = np.flatnonzero(value[dearest] > _OTHER_PRICE * value[cheapest])
    if len(differ) > max(1, _MOST_REPEATED * len(first)):
        low, high = cheapest[differ[0]], dearest[differ[0]]
        raise ValueError(
            f"{name}: {len(differ):,} contracts are quoted twice or more, such as strike {chain.strike[low]:g} at "
            f"{value[low]:g} on line {chain.line[low]} and at {value[high]:g} on line {chain.line[high]}. The rows "
            "must differ in side, expiry, date or asset, so name the column that tells them apart. "
            + settle_with("columns", "side=NAME", "expiry=NAME", "date=NAME", "asset=NAME")
        )
    if not (repeated := np.flatnonzero(value[dearest] > value[cheapest])).size:
        return []
    lines = sorted(chain.line[[cheapest[repeated[0]], dearest[repeated[0]]]])
    return [
        f"{name} quotes {len(repeated):,} of its contracts at more than one price, as on lines {lines[0]} and "
        f"{lines[1]}, and all are kept. If the rows are of several days, snapshots or times of settlement, give "
        "those a column, or keep one set of rows."
    ]


def _check_strikes(name: str, chain: Chain, spot: float) -> None:
    if np.abs(np.log(chain.strike / spot)).min() > np.log(_FARTHEST_STRIKE):
        raise ValueError(
            f"{name}: every quote is impossible or worthless, as the strikes run from {chain.strike.min():.8g} to "
            f"{chain.strike.max():.8g} and the spot is {spot:.8g}. Is the spot right? Are the strikes multiplied by "
            "1,000 or by 100, or relative to the spot? "
            + settle_with("strike_unit", "thousandths", "hundredths", "percent", "fraction", "absolute")
        )


def _parity_symptom(chain: Chain) -> str:
    """Call minus put falls by one discounted unit for each unit of strike, whatever the model and the spot."""
    found = [(time, pairs) for time, pairs in call_put_pairs(chain) if len(pairs.strike) > 1]
    if not found:
        return ""
    time, pairs = max(found, key=lambda each: len(each[1].strike))
    discount = -median_slope(pairs.strike, pairs.difference)
    lowest = _LOWEST_DISCOUNT_A_YEAR**time / _PARITY_SLACK
    if len(pairs.strike) < _FEWEST_PAIRS:  # One stale quote can set this slope, so only an extreme one counts.
        return _unit_advice(chain, "call minus put", discount) if 0 < discount < _FLATTEST * lowest else ""
    if discount < -lowest:
        return "call minus put rises with the strike. Are the calls and the puts swapped?"
    return "" if lowest < discount < _PARITY_SLACK else _unit_advice(chain, "call minus put", abs(discount))


def _slope_symptom(chain: Chain, spot: float | None) -> str:
    """Near the money, the price of one side moves by a fair part of a move in the strike."""
    if spot is None:
        return ""
    slopes, faults = [], []
    for near in _near_the_money(chain, spot):
        slopes.append(slope := abs(median_slope(chain.strike[near], chain.price[near])))
        # Far from the money the slope is small too, but so is the price, compared with the slope times the distance.
        lasts = chain.price[near].max() > slope * np.abs(chain.strike[near] - spot).min()
        faults.append(slope > _STEEPEST or (0 < slope < _FLATTEST and lasts and np.nanmax(chain.price) < 1))
    if 2 * sum(faults) <= len(faults):
        return ""
    return _unit_advice(chain, "a price near the money", float(np.median(slopes)))


def _near_the_money(chain: Chain, spot: float) -> Iterator[NDArray[np.int64]]:
    """For each expiry and side, the third of its priced quotes that is nearest to the spot, by increasing strike."""
    priced = np.flatnonzero(chain.price > 0)
    priced = priced[np.lexsort((chain.maturity[priced], chain.is_call[priced]))]
    ends = (np.diff(chain.maturity[priced]) != 0) | np.diff(chain.is_call[priced])
    for smile in np.split(priced, np.flatnonzero(ends) + 1):
        if len(smile) > 1:
            strikes, first = np.unique(chain.strike[smile], return_index=True)
            nearest = np.sort(np.argsort(np.abs(strikes - spot))[: max(2, len(strikes) // 3)])
            if len(nearest) > 1:
                yield smile[first[nearest]]


def _unit_advice(chain: Chain, what: str, slope: float) -> str:
    symptom = f"{what} moves by {slope:.3g} for each unit of strike."
    as_written = "If they are right as written, pass currency."
    if slope > 1:
        return (
            f"{symptom} Are prices in cents, or for 100 units? {settle_with('price_unit', 'hundredths')} {as_written}"
        )
    if np.nanmax(chain.price) < 1 or chain.spot is not None:
        advice = settle_with("price_unit", "underlying")
        return f"{symptom} Are prices in units of the underlying, such as coins? {advice} {as_written}"
    advice = settle_with("strike_unit", "thousandths", "hundredths")
    return f"{symptom} Are the strikes multiplied by 1,000 or by 100? {advice}"
