"""The day on which each close was made in its own market, when its time stamp is in another zone."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.quotes.moments import DAY, HOUR, Moments, clock_text

_SUMMER_TIME = 3 * HOUR  # The most by which the changes of two zones' clocks move a stamp, with a margin.
_CLEAR_SHARE = 0.1  # Stamps that are a day off put a fifth of the closes on a weekend.


def market_days(stamps: Mapping[str, Moments]) -> dict[str, NDArray[np.datetime64]]:
    """For each asset, its market's own day at each of its stamps."""
    zones = {name: set(own.zone[np.isfinite(own.zone)].tolist()) for name, own in stamps.items()}

    def is_local(own: set[float]) -> bool:
        """Stamps that were converted would all be in one zone, or in UTC."""
        return any(own) and any(other and other.isdisjoint(own) for other in zones.values())

    return {name: own.day if is_local(zones[name]) else _days_from_weekends(own) for name, own in stamps.items()}


def pairing_notes(stamps: Mapping[str, Moments], days: Mapping[str, NDArray[np.datetime64]]) -> list[str]:
    """A note on how closes were paired, if their times of day leave room for doubt."""
    clocks = {name: _usual_clock(own) for name, own in stamps.items()}
    moved = [name for name, own in stamps.items() if np.any(days[name] != own.day)]
    if len(set(clocks.values())) == 1 and len(moved) in (0, len(stamps)):
        return []
    times = ", ".join(f"{name} at {clock_text(clock)}" for name, clock in clocks.items())
    pairing = "They are paired by the dates as written, which is right only if those are each market's own."
    if moved:
        pairing = (
            f"The stamps of {', '.join(moved)} are in another time zone than the market's, as their weekends "
            "show, so the closes are paired by each market's own day."
        )
    return [f"The closes have different times of day: {times}. {pairing}"]


def _usual_clock(stamps: Moments) -> float:
    """The commonest time of day, in seconds. A plain date counts as midnight."""
    clocks, counts = np.unique(np.nan_to_num(stamps.clock), return_counts=True)
    return float(clocks[counts.argmax()]) if clocks.size else 0.0


def _days_from_weekends(stamps: Moments) -> NDArray[np.datetime64]:
    """Move one asset's closes by a day if that takes them off Saturdays or Sundays.

    Midnight on Monday in Paris is 23:00 on Sunday in UTC, and Friday's close in New York is on Saturday in Tokyo.
    A stamp does not name its market, but the weekends show how far it is off.
    """
    if np.isnan(stamps.clock).all():
        return stamps.day
    usual = _usual_clock(stamps)
    # Summer time can carry a stamp over midnight, as it does London's midnight in UTC.
    lead = np.nan_to_num(stamps.clock) - usual
    days = stamps.day + np.where(np.abs(lead) >= DAY - _SUMMER_TIME, np.sign(lead), 0).astype(int)
    # No market is a whole day ahead of a stamp, so a close at midnight on Sunday was made on a Sunday.
    shifts = (0, 1, -1) if usual else (0, -1)
    on_weekends = {shift: np.mean(~np.is_busday(days + shift)) for shift in shifts}
    best = min(on_weekends, key=on_weekends.__getitem__)
    return days + best if on_weekends[0] - on_weekends[best] > _CLEAR_SHARE else days
