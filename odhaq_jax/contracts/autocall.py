"""A note that pays coupons on conditions, and ends early when its underlying is high enough."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from odhaq_jax.arrays import Array, PerDate, Scalar
from odhaq_jax.contracts.barrier import Barrier
from odhaq_jax.contracts.claim import Claim, Parts, Portfolio, is_numeric
from odhaq_jax.contracts.note import Calls, Watch, check_one_maturity, europeans_of, note_of, options_in
from odhaq_jax.contracts.path import (
    SAME_DATE,
    PathClaim,
    PathOption,
    check_one_underlying,
    check_schedule,
    check_schedule_shape,
    padded_length,
)
from odhaq_jax.numerics.pytree import flag, require, static

_BY_DATE = "trigger", "coupon", "coupon_barrier", "redemption"


class Autocall(PathClaim):
    """A note that watches the underlying `U` of the options in `at_maturity`. At each of `times`, while it lives:

    1. That date's `coupon` falls due, and is paid if `U >= coupon_barrier`. With `memory`, so are all that were missed
       before, starting from `owed`. Without it, a missed coupon is lost.
    2. If `U >= trigger`, the note also pays `redemption`, and ends. A trigger of infinity is a lock-out.

    If it is never called, it pays `at_maturity`: a sum of cash, options and `Barrier`s with one maturity. Each of the
    four terms is one number, or one for each date. `payments` are the times at which each date's money is paid, and
    `settlement` is that for `at_maturity`. By default there is no lag.

    >>> loss = oj.KnockIn(oj.Put(1.0, 2.0), 0.7)
    >>> note = oj.Autocall(oj.Cash(1.0, 2.0) - loss, [0.5, 1.0, 1.5, 2.0], trigger=1.0, coupon=0.03)
    >>> round(float(oj.price(oj.GBM(0.25), note, oj.Market(1.0, rate=0.03)).value), 4)
    0.9833
    """

    at_maturity: Claim
    times: PerDate
    _: KW_ONLY
    trigger: Array
    coupon: Array = 0.0
    coupon_barrier: Array = 0.0
    memory: bool = static(default=False)
    redemption: Array = 1.0
    owed: Scalar = 0.0
    payments: PerDate = None
    settlement: Scalar = None

    may_be_infinite = "trigger", "coupon_barrier"

    def shaped(self) -> dict[str, Any]:
        check_schedule_shape(self.times)
        count = len(self.times)
        for name in _BY_DATE:
            term = getattr(self, name)
            require(is_numeric(term), f"{name} must be one number, or one for each of the times")
            fault = f"{name} must be one number, or one for each of the {count} times, got shape {np.shape(term)}"
            require(np.shape(term) in ((), (count,)), fault)
        fault = f"payments must list one time for each of the {count} times, got shape {np.shape(self.payments)}"
        require(self.payments is None or np.shape(self.payments) == (count,), fault)
        require(is_numeric(self.owed) and not np.ndim(self.owed), "owed must be one number")
        require(not np.ndim(self.settlement), "settlement must be one time, in years")
        always, watches = self._at_maturity()
        options_in(_all_parts(always, watches), "Autocall")
        watched = max((len(watch.times) for watch in watches if watch.times is not None), default=0)
        padded_length(count + watched + 1, self.at_maturity.shape)
        return {"memory": flag("memory", self.memory)}

    def check(self) -> None:
        parts = _all_parts(*self._at_maturity())
        check_one_underlying(options_in(parts, "Autocall"))
        check_one_maturity(parts, ": for a payment after the last observation, give settlement")
        maturity = parts[0][1].maturity
        check_schedule(self.times, maturity, "leave out the past dates, and give the coupons that they missed as owed")
        require(self.memory or self.owed == 0, "owed needs memory=True: without it, a missed coupon is lost", self.owed)
        if self.payments is not None:
            on_time = self.payments >= self.times - SAME_DATE
            require(on_time, "payments must not come before their times", self.payments)
        if self.settlement is not None:
            on_time = self.settlement >= maturity - SAME_DATE
            require(on_time, "settlement must not come before the maturity", self.settlement)

    @property
    def is_sum(self) -> bool:
        return len(self.parts()) > 1

    def laid_out(self) -> Sequence[PathOption]:
        """A note has one barrier. Each further one makes another note, which ends on the same calls, unpaid."""
        always, watches = self._at_maturity()
        by_date = self.trigger, self.redemption, self.coupon, self.coupon_barrier, self.payments
        calls = Calls(self.times, *by_date, float(self.memory), self.owed, self.settlement)
        unpaid = calls._replace(redemption=0.0, coupon=0.0, owed=0.0)
        first = note_of(always, watches[0] if watches else None, calls, signed=True)
        return [first, *(note_of((), watch, unpaid, signed=True) for watch in watches[1:])]

    def _at_maturity(self) -> tuple[Parts, list[Watch]]:
        """What is paid whatever the path was, and the barriers."""
        always: Parts = ()
        watches = []
        for amount, leg in _legs_of(self.at_maturity, 1.0):
            if isinstance(leg, Barrier):
                watches.append(leg.watch(amount))
            else:
                always += tuple((amount * own, option) for own, option in europeans_of(leg, "Autocall"))
        return always, watches


def _legs_of(claim: Claim, amount: Array) -> Iterator[tuple[Array, Claim]]:
    if not isinstance(claim, Portfolio):
        yield amount, claim
        return
    for own, leg in zip(claim.amounts, claim.legs, strict=True):
        yield from _legs_of(leg, amount * own)


def _all_parts(always: Parts, watches: Sequence[Watch]) -> Parts:
    return sum((watch.if_untouched + watch.if_touched for watch in watches), always)
