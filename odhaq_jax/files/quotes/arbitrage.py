"""The quotes of a chain that its market rules out, and those that their neighbours put in doubt."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.arrays import Array
from odhaq_jax.calibration.quote import MAX_VOLATILITY
from odhaq_jax.files.quotes.chain import Chain
from odhaq_jax.files.tables.table import Dropped
from odhaq_jax.market.black import price_bounds
from odhaq_jax.market.smile import off_the_smile

_ROUNDING = 1e-12
_LISTED_LINES = 10


def impossible_quotes(chain: Chain, forward: Array, discount: Array) -> dict[int, Dropped]:
    """By index, each quote that no model could match."""
    intrinsic, ceiling = discount * price_bounds(forward, chain.strike, np.where(chain.is_call, 1, -1))
    too_low, too_high = chain.price < intrinsic * (1 - _ROUNDING), chain.price >= ceiling
    too_wild = np.isnan(chain.price) & ~(chain.volatility < MAX_VOLATILITY)
    faults = {}
    for at in np.flatnonzero(too_low | too_high | too_wild).tolist():
        if too_low[at]:
            reason, figures = "below intrinsic", f"price {chain.price[at]:g} < {intrinsic[at]:g}"
        elif too_high[at]:
            reason, figures = "above the upper bound", f"price {chain.price[at]:g} > {ceiling[at]:g}"
        else:
            reason, figures = "impossible volatility", f"volatility {chain.volatility[at]:.0%}"
        side = "call" if chain.is_call[at] else "put"
        faults[at] = Dropped(int(chain.line[at]), reason, f"{side}, strike {chain.strike[at]:g}, {figures}")
    return faults


def stale_lines(chain: Chain, rows: NDArray[np.int64], forward: Array, discount: Array) -> list[int]:
    """The lines of those quotes among `rows` that break the smile."""
    if not len(rows):
        return []
    low, high = (np.where(chain.bid <= chain.ask, edge, chain.price) / discount for edge in (chain.bid, chain.ask))
    terms = forward, chain.strike, chain.maturity, chain.is_call, low, high, chain.volatility
    return chain.line[rows][off_the_smile(*(each[rows] for each in terms))].tolist()


def doubts(impossible: int, kept: int, stale: list[int]) -> Iterator[str]:
    """Notes on what is left in doubt once the `impossible` quotes are dropped."""
    if impossible > kept:
        yield f"{impossible:,} of {impossible + kept:,} quotes are impossible. Are the spot, sides and units right?"
    if stale:
        more = f" and {len(stale) - _LISTED_LINES:,} more" * (len(stale) > _LISTED_LINES)
        where = f"line{'s' * (len(stale) > 1)} {', '.join(map(str, stale[:_LISTED_LINES]))}{more}"
        yield f"Quotes that break the smile of their neighbours, and may be stale, are kept: {where}."
