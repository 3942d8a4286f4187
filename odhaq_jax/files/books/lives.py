"""What has happened to a trade so far."""

import datetime
import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from odhaq_jax.contracts.claim import Claim

LIVE = "live"


class Event(NamedTuple):
    """On this `date` the underlying, or an asset that was fixed, was at this `level`. `amount` is paid when `due`."""

    date: datetime.date
    kind: str
    level: float = math.nan
    amount: float = 0.0
    due: datetime.date | None = None


class Life(NamedTuple):
    """The past of one unit of a trade. What it has `paid` is no longer in its price.

    `owed` is the sum of the missed coupons that its memory may still pay. `as_agreed` builds the contract over its
    whole life, with its times counted from `origin`, in years from the valuation date.
    """

    state: str = LIVE
    events: tuple[Event, ...] = ()
    paid: float = 0.0
    owed: float = 0.0
    origin: float = 0.0
    as_agreed: Callable[[], "Claim"] | None = None

    def after(self, events: Iterable[Event]) -> "Life":
        """This life, with some earlier events before its own."""
        return self._replace(events=(*events, *self.events))


def life_of_legs(amounts: list[float], lives: list[Life]) -> Life:
    """The life of a sum of these `amounts` of legs. It has ended only once all of them have."""
    legs = list(zip(amounts, lives, strict=True))
    events = [event._replace(amount=amount * event.amount) for amount, life in legs for event in life.events]
    distinct = dict.fromkeys(event for event in events if not event.amount)  # The legs may share their fixings.
    events = sorted([*distinct, *(event for event in events if event.amount)], key=lambda event: event.date)
    states = {life.state for _, life in legs}
    state = next(each for each in ("knocked in", LIVE, "called", "knocked out", "matured") if each in states)
    paid, owed = (sum(amount * getattr(life, name) for amount, life in legs) for name in ("paid", "owed"))
    return Life(state, tuple(events), paid, owed)
