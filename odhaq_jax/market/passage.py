"""What the passing of time does to a contract, given the prices on the way. It is all NumPy, and compiles nothing.

This is the one rule for fixings, observations and expiries. A scenario follows it along the spots of a market, and a
book with a history along past closes.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.contracts.asian import Averaged
from odhaq_jax.contracts.autocall import Autocall
from odhaq_jax.contracts.barrier import Barrier
from odhaq_jax.contracts.bermudan import Bermudan
from odhaq_jax.contracts.cash import Cash
from odhaq_jax.contracts.claim import Claim, Parts, Portfolio
from odhaq_jax.contracts.options import Option, Payoff
from odhaq_jax.contracts.path import PathClaim
from odhaq_jax.contracts.profile import Conditional
from odhaq_jax.market.dates import has_passed

COUPON, MISSED, CALLED, MATURED = "coupon", "coupon missed", "called", "matured"
KNOCKED = {"in": "knocked in", "out": "knocked out"}

_ROUNDING = 1e-12  # A price times one over its initial fixing may miss 1 by a bit, and is at that level all the same.


class Happening(NamedTuple):
    """What an observation at this `time` found. The underlying was at this `level`, and `amount` is paid when `due`."""

    time: float
    kind: str
    level: float
    amount: float
    due: float


class Course(NamedTuple):
    """What has `happened` to a contract, and what is `remaining` of it. That includes money that is not yet due."""

    remaining: Claim | None
    happened: list[Happening]


class Unexpired(Claim):
    """A `claim` with an array of maturities, less the entries that have expired. `alive` is 0 for those, else 1."""

    claim: Claim
    alive: Array

    def parts(self) -> Parts:
        return tuple((self.alive * amount, option) for amount, option in self.claim.parts())


class Passage:
    """Some `years` that go by for contracts on `n_assets`. A subclass says what the prices are on the way.

    A contract is then worth what it has `paid`, plus the price of what is `remaining`.
    """

    years: float

    @property
    def n_assets(self) -> int:
        raise NotImplementedError

    def spots(self, times: Array) -> np.ndarray:
        """The prices at the end of each of `times`, with the assets on a last axis. An unknown one is NaN."""
        raise NotImplementedError

    def moments(self, option: Option) -> np.ndarray:
        """The times at which to look at a barrier that is always watched."""
        raise NotImplementedError

    def need(self, option: Option, times: Array, is_barrier: bool = False) -> None:
        """Raise `ValueError` if the outcome depends on a price at one of these `times` that is not known."""

    def has_passed(self, times: Array) -> Array:
        return has_passed(times, self.years)

    def time_left(self, times: Array) -> np.ndarray:
        """The years from the later date to each of `times`, and 0 for those that have passed."""
        return np.where(self.has_passed(times), 0.0, times - self.years)

    def levels(self, option: Option, times: Array) -> Array:
        """The option's underlying at each of `times`."""
        assets, payoff = option.legs(self.n_assets)
        return level_of(payoff, np.where(payoff.weights == 0, 0, payoff.weights * self.spots(times)[..., list(assets)]))

    def remaining(self, claim: Claim) -> Claim | None:
        """What `claim` has yet to pay on the later date, or `None` if that is nothing."""
        if not self.years:
            return claim
        if isinstance(claim, PathClaim):
            return self.follow(claim).remaining
        if isinstance(claim, Unexpired):  # Its expired entries have a maturity of 0, and so are found again.
            return self.remaining(claim.claim)
        if isinstance(claim, Portfolio):
            return _sum_of(claim.amounts, map(self.remaining, claim.legs))
        expired = self.has_passed(_maturity(claim))
        if expired.all():
            return None
        return Unexpired(self._closer(claim), ~expired) if expired.any() else self._closer(claim)

    def paid(self, claim: Claim) -> np.ndarray:
        """What `claim` pays on the way, with no interest, in the shape of its prices."""
        if isinstance(claim, PathClaim):
            return np.array(
                sum(each.amount for each in self.follow(claim).happened if self.has_passed(each.due)), float
            )
        if isinstance(claim, Portfolio):
            return np.array(sum(amount * self.paid(leg) for amount, leg in zip(claim.amounts, claim.legs, strict=True)))
        total = np.zeros(claim.shape)
        for amount, option in claim.parts():
            if (expired := self.has_passed(option.maturity)).any():
                payoff = option.legs(self.n_assets)[1]
                total += np.where(expired, amount * payment_of(payoff, self._last_level(option), option.strike), 0.0)
        return total

    def follow(self, claim: Claim) -> Course:
        """The course of one contract, which must hold no array."""
        if isinstance(claim, Autocall):
            return self._follow_note(claim)
        if isinstance(claim, Barrier):
            return self._follow_barrier(claim)
        if isinstance(claim, Bermudan):  # Its holder still has it, and so has not exercised it.
            option, happened = self.follow(claim.option)
            return Course(option and claim.replace(option=option, times=self._to_come(claim.times)), happened)
        if isinstance(claim, Portfolio):
            courses = list(map(self.follow, claim.legs))
            pairs = zip(claim.amounts.tolist(), courses, strict=True)
            happened = [each._replace(amount=own * each.amount) for own, course in pairs for each in course.happened]
            return Course(_sum_of(claim.amounts, (course.remaining for course in courses)), _merged(happened))
        if not self.has_passed(maturity := _maturity(claim)):
            return Course(self.remaining(claim), [])
        level = np.nan if isinstance(claim, Cash) else float(self._last_level(claim.parts()[0][1]))
        return Course(None, [Happening(float(maturity), MATURED, level, float(self.paid(claim)), float(maturity))])

    def _follow_barrier(self, barrier: Barrier) -> Course:
        option, touch = underlying_of(barrier), self._first_touch(barrier, np.inf)
        is_touched, happened = barrier.touched or bool(touch), [touch] if touch else []
        if not barrier.touched and not (touch and barrier.knock == "in"):
            self.need(option, self._watched(barrier, touch.time if touch else np.inf), is_barrier=True)
        if is_touched and barrier.knock == "out":
            return Course(None, happened)
        if not self.has_passed(option.maturity):
            times = None if barrier.times is None else self._to_come(barrier.times)
            return Course(
                barrier.replace(option=self._closer(barrier.option), times=times, touched=is_touched), happened
            )
        if is_touched or barrier.knock == "out":
            return Course(None, happened + self.follow(barrier.option).happened)
        maturity, level = float(option.maturity), float(self.levels(option, option.maturity))
        return Course(None, [Happening(maturity, MATURED, level, float(barrier.rebate), maturity)])

    def _watched(self, barrier: Barrier, until: float) -> Array:
        option = underlying_of(barrier)
        times = self.moments(option) if barrier.times is None else barrier.times
        return times[self.has_passed(times) & (times <= min(until, option.maturity + _ROUNDING))]

    def _first_touch(self, barrier: Barrier, until: float) -> Happening | None:
        if barrier.touched:
            return None
        times = self._watched(barrier, until)
        levels, touches = self.levels(underlying_of(barrier), times), np.zeros(len(times), bool)
        touches |= barrier.down is not None and _reaches(-levels, -barrier.down)
        touches |= barrier.up is not None and _reaches(levels, barrier.up)
        if not touches.any():
            return None
        time, level = times[touches][0].item(), levels[touches][0].item()
        return Happening(time, KNOCKED[barrier.knock], level, float(barrier.rebate) * (barrier.knock == "out"), time)

    def _follow_note(self, note: Autocall) -> Course:
        option = underlying_of(note)
        happened, owed = self._observe(note, option)
        if happened and happened[-1].kind == CALLED:
            barriers = [leg for leg in legs_of(note.at_maturity) if isinstance(leg, Barrier)]
            touches = [touch for each in barriers if (touch := self._first_touch(each, happened[-1].time))]
            return self._with_unpaid(None, touches + happened)

        at_maturity, ending = self.follow(note.at_maturity)
        if note.settlement is not None:
            ending = [each._replace(due=float(note.settlement)) if each.kind == MATURED else each for each in ending]
        if self.has_passed(option.maturity):
            return self._with_unpaid(None, happened + ending)
        left = ~self.has_passed(note.times)
        by_date = {name: getattr(note, name) for name in ("trigger", "coupon", "coupon_barrier", "redemption")}
        live = note.replace(
            at_maturity=at_maturity,
            times=self._to_come(note.times),
            owed=owed,
            payments=None if note.payments is None else self.time_left(note.payments[left]),
            settlement=None if note.settlement is None else self.time_left(note.settlement),
            **{name: term[left] for name, term in by_date.items() if np.ndim(term)},
        )
        return self._with_unpaid(live, happened + ending)

    def _observe(self, note: Autocall, option: Option) -> tuple[list[Happening], float]:
        """The coupons and any call on the note's dates that have passed, and the coupons that it then owes."""
        passed, owed, happened = self.has_passed(note.times), float(note.owed), []
        payments = note.times if note.payments is None else note.payments
        terms = note.times, payments, note.coupon, note.coupon_barrier, note.trigger, note.redemption
        rows = np.array(np.broadcast_arrays(*terms, self.levels(option, note.times))).T[passed].tolist()
        for time, due, coupon, barrier, trigger, redemption, level in rows:
            if np.isnan(level) and (trigger < np.inf or (barrier and coupon + owed)):
                self.need(option, np.array([time]))
            if barrier and not _reaches(level, barrier):
                happened += [Happening(time, MISSED, level, 0.0, time)] if coupon else []
                owed += coupon * note.memory
            elif coupon + owed:
                happened.append(Happening(time, COUPON, level, coupon + owed, due))
                owed = 0.0
            if trigger < np.inf and _reaches(level, trigger):
                return [*happened, Happening(time, CALLED, level, redemption, due)], 0.0
        return happened, owed

    def _with_unpaid(self, live: Claim | None, happened: list[Happening]) -> Course:
        unpaid = [each for each in happened if each.amount and not self.has_passed(each.due)]
        legs = [live, *(Cash(each.amount, self.time_left(np.float64(each.due))) for each in unpaid)]
        ordered = sorted(happened, key=lambda each: (each.time, each.kind not in KNOCKED.values()))
        return Course(_sum_of(np.ones(len(legs)), legs) if unpaid else live, ordered)

    def _to_come(self, times: Array) -> np.ndarray:
        return self.time_left(times[~self.has_passed(times)])

    def _last_level(self, option: Option) -> Array:
        """The level that an option pays on."""
        self.need(option, option.times if isinstance(option, Averaged) else option.maturity)
        if isinstance(option, Averaged):
            return np.append(option.past, self.levels(option, option.times)).mean()
        return self.levels(option, option.maturity)

    def _closer(self, claim: Claim) -> Claim:
        """One option or payment under any further terms, with its dates counted from the later one."""
        if isinstance(claim, Conditional):
            return claim.replace(option=self._closer(claim.option))
        if isinstance(claim, Portfolio):
            return claim.replace(legs=tuple(map(self._closer, claim.legs)))
        maturity = self.time_left(_maturity(claim))
        if not isinstance(claim, Averaged):
            return claim.replace(maturity=maturity)
        # Rounding may have put the last fixing just after the maturity.
        fixed = self.has_passed(np.minimum(claim.times, claim.maturity.min()))
        past = np.append(claim.past, self.levels(claim, claim.times[fixed]))
        return claim.replace(maturity=maturity, times=self.time_left(claim.times[~fixed]), past=past)


def legs_of(claim: Claim) -> list[Claim]:
    """The terms of a sum, and of the sums in it."""
    return [each for leg in claim.legs for each in legs_of(leg)] if isinstance(claim, Portfolio) else [claim]


def underlying_of(claim: Claim) -> Option:
    """A European option that names the underlying and the maturity of a note or a barrier."""
    while not isinstance(claim, Option):
        inner = claim.at_maturity if isinstance(claim, Autocall) else getattr(claim, "option", claim)
        claim = next(leg for leg in legs_of(inner) if not isinstance(leg, Cash))
    return claim


def level_of(payoff: Payoff, legs: Array) -> Array:
    """The underlying, from weighted prices on the last axis."""
    return payoff.flip * (payoff.flip * legs).min(axis=-1) if payoff.rainbow else legs.sum(axis=-1)


def payment_of(payoff: Payoff, level: Array, strike: Array) -> Array:
    gain = payoff.side * (level - strike)
    return np.where(gain > 0, 1.0 if payoff.digital else gain, 0.0)


def _reaches(level: Array, barrier: Array) -> Array:
    return level >= barrier * (1 - _ROUNDING * np.sign(barrier))


def _maturity(claim: Claim) -> Array:
    if isinstance(claim, Conditional):
        return claim.inner().option.maturity
    if not isinstance(claim, Option | Cash):
        raise ValueError(f"{type(claim).__name__} cannot be moved to a later date")
    return claim.maturity


def _sum_of(amounts: Array, legs: Iterable[Claim | None]) -> Claim | None:
    legs = list(legs)
    alive = [leg is not None for leg in legs]
    return Portfolio(tuple(filter(None, legs)), amounts[alive]) if any(alive) else None


def _merged(happened: list[Happening]) -> list[Happening]:
    """Legs that mature together make one payment. Cash has no level, so the level is that of an option."""
    merged: dict[tuple[float, str, float], Happening] = {}
    for each in happened:
        if (other := merged.setdefault(key := (each.time, each.kind, each.due), each)) is not each:
            level = each.level if np.isnan(other.level) else other.level
            merged[key] = other._replace(level=level, amount=other.amount + each.amount)
    return list(merged.values())
