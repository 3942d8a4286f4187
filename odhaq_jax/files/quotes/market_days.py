"""The day on which each close was made in its own market, when its time stamp is in another zone."""

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.quotes.moments import DAY, HOUR, Moments

_SUMMER_TIME = 3 * HOUR  # The most by which the changes of two zones' clocks move a stamp, with a margin.
_CLEAR_SHARE = 0.1  # Stamps that are a day off put a fifth of the closes on a weekend.


def usual_clock(stamps: Moments) -> float:
    """The commonest time of day, in seconds. A plain date counts as midnight."""
    clocks, counts = np.unique(np.nan_to_num(stamps.clock), return_counts=True)
    return float(clocks[counts.argmax()]) if clocks.size else 0.0


def market_days(stamps: Moments) -> NDArray[np.datetime64]:
    """The market's own day for each stamp of one asset.

    Midnight on Monday in Paris is 23:00 on Sunday in UTC, and Friday's close in New York is on Saturday in Tokyo.
    The stamp does not name the market, but the weekends show it: the closes are moved by a day if that takes them
    off Saturdays or Sundays.
    """
    usual = usual_clock(stamps)
    # Summer time can carry a stamp over midnight, as it does London's midnight in UTC.
    lead = np.nan_to_num(stamps.clock) - usual
    days = stamps.day + np.where(np.abs(lead) >= DAY - _SUMMER_TIME, np.sign(lead), 0).astype(int)
    if not usual:
        return days
    on_weekends = {shift: np.mean(~np.is_busday(days + shift)) for shift in (0, 1, -1)}
    best = min(on_weekends, key=on_weekends.__getitem__)
    return days + best if on_weekends[0] - on_weekends[best] > _CLEAR_SHARE else days
