"""Each trade of a book in words, as it was understood, so that it can be checked against its term sheet."""

import math
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.books.diary import date_after
from odhaq_jax.books.inputs import book_on
from odhaq_jax.contracts.american import Exercisable
from odhaq_jax.contracts.asian import Averaged
from odhaq_jax.contracts.autocall import Autocall
from odhaq_jax.contracts.barrier import Barrier
from odhaq_jax.contracts.bermudan import Bermudan
from odhaq_jax.contracts.capped import Capped
from odhaq_jax.contracts.cash import Cash
from odhaq_jax.contracts.claim import Claim, Portfolio
from odhaq_jax.contracts.knock_in import KnockIn
from odhaq_jax.contracts.options import Option
from odhaq_jax.files.books.book import Book
from odhaq_jax.files.books.lives import LIVE, Life
from odhaq_jax.files.markets.market_file import MarketFile
from odhaq_jax.files.tables.sheets import Source
from odhaq_jax.market.passage import underlying_of

_DATES_A_LINE = 8
_SMALLEST_WEIGHT = 0.1  # A smaller one is shown as a divisor.
_MOST_LISTED = 64  # A longer schedule, such as a daily one, is given by its ends and its count.


def book_terms(
    book: Source, market: MarketFile | str | os.PathLike[str], history: "Source | None" = None, **reading: Any
) -> str:
    """Each trade of a book as it is understood, with its dates, or the reason why it fails. Nothing is priced.

    With a `history` of closes, each trade's events follow its terms. `reading` is as for `price_book`.

    >>> import datetime, pandas as pd
    >>> market = oj.MarketFile(["ABC"], oj.Market(100.0), oj.GBM(0.2), datetime.date(2026, 1, 15))
    >>> book = pd.DataFrame({"id": ["P1"], "payoff": "put", "strike": 95, "maturity": "1Y", "quantity": -10})
    >>> print(oj.book_terms(book, market))
    P1 (line 2): -10 units of
      a put on ABC, struck at 95, that expires on 2027-01-15
    """
    market = market if isinstance(market, MarketFile) else MarketFile.read(market)
    return "\n".join(described(book_on(market, book, history, **reading), market))


def described(book: Book, market: MarketFile) -> Iterator[str]:
    for row, (name, line) in enumerate(zip(book.ids, book.lines, strict=True)):
        title = f"{name} (line {line})" if name else f"Line {line}"
        yield from [""] * bool(row)
        if row in book.problems:
            yield f"{title} fails: {book.problems[row]}"
            continue
        life, currency = book.lives.get(row, Life()), book.currencies[row]
        yield f"{title}: {book.quantities[row]:,.10g} units{f', paid in {currency},' if currency else ''} of"
        try:
            lines = _Writer(market, life.origin).lines(life.as_agreed() if life.as_agreed else book.claim(row))
        except ValueError:  # Its whole life has more dates than a contract may, so only the rest is shown.
            lines = _Writer(market, 0.0).lines(book.claim(row))
        yield from _indented([*lines, *_past(life)])


class _Writer:
    """Writes out contracts whose times count from `origin`, in years from the market's date."""

    def __init__(self, market: MarketFile, origin: float) -> None:
        self._market, self._origin = market, origin

    def lines(self, claim: Claim) -> list[str]:
        if isinstance(claim, Portfolio):
            legs = zip(claim.amounts, map(self.lines, claim.legs), strict=True)
            return [line for amount, own in legs for line in (f"{amount:+.8g} x {own[0]}", *own[1:])]
        if isinstance(claim, Autocall):
            return self._note(claim)
        if isinstance(claim, Cash):
            return [f"cash of {claim.amount:.8g} on {self._day(claim.maturity)}"]
        if isinstance(claim, Averaged | Exercisable | Bermudan | Barrier | KnockIn | Capped):
            return [*self.lines(claim.option), *_indented(self._further_term(claim))]
        assert isinstance(claim, Option)
        kind = "digital " * claim.is_digital + ("call" if claim.side > 0 else "put")
        terms = f"struck at {claim.strike:.8g}, that expires on {self._day(claim.maturity)}"
        return [f"a {kind} on {self._underlying(claim)}, {terms}"]

    def _further_term(self, claim: Averaged | Exercisable | Bermudan | Barrier | KnockIn | Capped) -> list[str]:
        if isinstance(claim, Averaged):
            past = (
                f"{len(claim.past)} past fixings that average {claim.past.mean():.8g}, and " if claim.past.size else ""
            )
            return self._schedule(f"paid on the mean of {past}its levels", claim.times)
        if isinstance(claim, Exercisable):
            return ["with exercise at any time"]
        if isinstance(claim, Bermudan):
            return self._schedule("with exercise at its expiry and", claim.times)
        if isinstance(claim, Capped):
            return [f"paying at most {claim.cap:.8g}"]
        if isinstance(claim, KnockIn):
            side = "above" if underlying_of(claim).side > 0 else "below"
            return [f"knocked in if it ends {side} {claim.barrier:.8g}"]
        sides = (("below", claim.down), ("above", claim.up))
        levels = ", or ".join(f"at or {side} {level:.8g}" for side, level in sides if level is not None)
        when = "at the touch" if claim.knock == "out" else "at expiry if there is no touch"
        text = f"knocked {claim.knock} {levels}" + f", with a rebate of {claim.rebate:.8g} {when}" * bool(claim.rebate)
        return [f"{text}, watched always"] if claim.times is None else self._schedule(f"{text}, watched", claim.times)

    def _note(self, note: Autocall) -> list[str]:
        rows = [("observed", "paid", "coupon", "at or above", "called at or above", "for")]
        payments = note.times if note.payments is None else note.payments
        terms = note.times, payments, note.coupon, note.coupon_barrier, note.trigger, note.redemption
        for time, payment, coupon, barrier, trigger, redemption in zip(*np.broadcast_arrays(*terms), strict=True):
            call = (f"{trigger:.8g}", f"{redemption:.8g}") if trigger < math.inf else ("-", "-")
            condition = f"{barrier:.8g}" if barrier else "-"
            rows.append((self._day(time), self._day(payment), f"{coupon:.8g}", condition, *call))
        option, memory = underlying_of(note), "with" if note.memory else "without"
        settlement = self._day(option.maturity if note.settlement is None else note.settlement)
        ending = [f"If it is not called, it pays on {settlement}:", *_indented(self.lines(note.at_maturity))]
        return [f"a note on {self._underlying(option)}, {memory} memory", *_indented([*_aligned(rows), *ending])]

    def _underlying(self, option: Option) -> str:
        assets, payoff = option.legs(len(self._market.assets))
        legs = [_weighted(self._market.assets[at], weight) for at, weight in zip(assets, payoff.weights, strict=True)]
        if not payoff.rainbow or len(legs) == 1:
            return " + ".join(legs).replace("+ -", "- ")
        return f"the {'worst' if payoff.flip > 0 else 'best'} of {', '.join(legs)}"

    def _schedule(self, text: str, times: Array) -> list[str]:
        days, text = list(map(self._day, times)), f"{text} on {len(times):,} date{'s' * (len(times) != 1)}"
        if len(days) > _MOST_LISTED:
            return [f"{text} from {days[0]} to {days[-1]}"]
        lines = (" ".join(days[at : at + _DATES_A_LINE]) for at in range(0, len(days), _DATES_A_LINE))
        return [text + ":" * bool(days), *_indented(lines)]

    def _day(self, time: Array) -> str:
        return date_after(self._market, time + self._origin)


def _weighted(name: str, weight: float) -> str:
    """A weight is often one over an initial fixing, which is then the number to show."""
    if abs(weight) == 1:
        return "-" * bool(weight < 0) + name
    if 0 < weight < _SMALLEST_WEIGHT or (weight > 0 and len(f"{1 / weight:.10g}") < len(f"{weight:.10g}") - 2):
        return f"{name} / {1 / weight:.10g}"
    return f"{weight:.8g} x {name}"


def _past(life: Life) -> list[str]:
    if not life.events and life.state == LIVE and not life.owed:
        return []
    rows = [
        (str(date), kind, "" if math.isnan(level) else f"{level:.8g}", f"pays {amount:.8g} on {due}" if due else "")
        for date, kind, level, amount, due in life.events
    ]
    owed = f", and owes {life.owed:.8g} in missed coupons" if life.owed else ""
    paid = f". A unit has paid {life.paid:.8g}" if life.paid else ""
    return [f"State: {life.state}{owed}{paid}", *_indented(_aligned(rows))]


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _indented(lines: Iterable[str]) -> list[str]:
    return [f"  {line}" for line in lines]
