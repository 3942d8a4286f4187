"""A trade's strike, weights and initial fixings, and whether the strike is a level or a share of those fixings."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.books.headings import CURRENCY_WORDS, in_percent, parse_heading
from odhaq_jax.files.books.terms import unbracketed
from odhaq_jax.files.tables.cells import Cell, as_text, is_missing
from odhaq_jax.files.tables.numerals import is_number
from odhaq_jax.files.tables.table import Parsed, Table

Numbers = tuple[float, ...]
Role = Literal["level", "price", "amount", "return", "cap"]
"""What a number stands for.

A "level" is a term of the contract, such as a barrier, and a "price" is a past fixing. An "amount" or a "return" is the
most that is paid. A "cap" may be such an amount or a level.
"""

MOVE_OR_LEVEL = "could be a move from the initial level. Write the level itself, such as 70% for a fall of 30%"

_PLAIN_LEVELS = re.compile(r"k|abs|absolute|level|price|px|p(oin)?ts?|index|units?|spots?|local|lcy|per|share|cash")
_NEAR = 4  # A strike lies within this factor of the level that it is set against.
_USUAL = 1.5  # Most strikes lie within this factor of that level.
_FAR = 10  # A barrier, a cap or a past fixing lies within this factor of the strike.
_SMALLEST_CAP = 0.02  # As a share of the initial level. A smaller bare number could be such a share, or money.


class Level(NamedTuple):
    """A number in a book, with 95% as 0.95.

    It `is_doubtful` if it could be a percentage or a fraction, as a bare 0.95 under a header in percent could. It
    `is_signed` if it is negative or has a plus sign, as a move would.
    """

    value: float
    is_percentage: bool
    is_doubtful: bool
    is_signed: bool

    @classmethod
    def of(cls, value: float, numeral: Cell, under_percent: bool) -> "Level":
        is_signed = value < 0 or str(numeral).startswith("+")
        if "%" in str(numeral) or not under_percent:
            return cls(value, "%" in str(numeral), False, is_signed)
        return cls(value / 100, True, 0 < abs(value) <= _NEAR, is_signed)


class Basis(NamedTuple):
    """What a trade's other numbers are measured against.

    `level` is that of its underlying at the initial fixings, and zero if there is none. `fixing` is that of a lone
    asset on performance, and otherwise zero.
    """

    strike: float
    is_spread: bool
    level: float = 0.0
    on_performance: bool = False
    fixing: float = 0.0

    def in_units(self, level: Level, fault: Callable[[str], ValueError], role: Role) -> float:
        """`level` in the units of the strike. It fails if it has two readings, or none that fits the strike."""
        if level.is_doubtful:
            raise fault("could be a percentage or a fraction. Write it with a percent sign")
        if level.is_signed and role in ("level", "price") and not self.is_spread:
            raise fault(MOVE_OR_LEVEL)
        if level.is_percentage:
            if not self.level:
                raise fault("is a percentage, but the trade has no initial fixing that gives it one level")
            if role == "price" and not self.is_spread and not _is_near(level.value, 1, _FAR):
                raise fault(MOVE_OR_LEVEL)
            return level.value * self.level
        value = self._bare_in_units(level.value, role)
        if value is None:
            doubt = f"may be in other units than the strike, which is {self.strike:g}"
            raise fault(f"{doubt}. Write a percentage with its sign")
        if role not in ("level", "price") and self._may_lack_a_percent_sign(level.value, role):
            raise fault("could be a percentage that lacks its sign. Write it with a percent sign")
        return value

    def _bare_in_units(self, value: float, role: Role) -> float | None:
        """A number with no percent sign, in the strike's units, or None if that is unclear.

        On the performance of one asset, it could be either a share of the fixing or a price of that asset.
        """
        scale, is_amount = self.level or abs(self.strike), role not in ("level", "price")
        fits = not scale or _is_near(value, scale, _FAR) or (is_amount and value < scale)
        fits |= self.is_spread and not self.on_performance
        if self.fixing not in (0, 1) and _is_near(value, self.fixing):
            is_price = role == "price" or self.fixing == 100 or not _is_near(value, 100)
            return value / self.fixing if is_price and not fits else None
        if self.on_performance and value > _NEAR:
            return None
        return value if fits or (self.is_spread and abs(value) < 1) else None

    def _may_lack_a_percent_sign(self, cap: float, role: Role) -> bool:
        """Where the initial level is 100, a cap of 20 is the same in money and in percent."""
        if self.on_performance:
            is_large = cap >= 2 if role == "cap" else cap > 1
            return is_large and cap <= 100 * _NEAR and not (self.fixing == 100 and cap > _NEAR)
        if role == "return":
            return not (self.level == 100 and cap > 1)
        return 0 < cap < min(1, _SMALLEST_CAP * self.level)


def read_strikes(table: Table, column: int) -> tuple[Parsed, NDArray[np.bool_]]:
    """The strikes, with 95% as 0.95, and which of them are percentages."""
    (values, problems), cells, label = table.numbers(column), table.cells(column), table.label(column)
    signed = {cell for cell in set(cells) if "%" in str(cell)}
    has_sign = np.array([cell in signed for cell in cells])
    if in_percent(label):
        for row in np.flatnonzero(~has_sign & (values != 0) & (np.abs(values) <= _NEAR)).tolist():
            problems[row] = f"{label} {values[row]:g} could be a percentage or a fraction. Write it with a percent sign"
        return Parsed(np.where(has_sign, values, values / 100), problems), np.isfinite(values)
    if not all(word in CURRENCY_WORDS or _PLAIN_LEVELS.fullmatch(word) for word in parse_heading(label).unit):
        fault = f"the unit of {label!r} is unclear. Write the strike in the units of the spots, under the name Strike"
        problems = dict.fromkeys(range(len(table)), fault)
    return Parsed(values, problems), has_sign


def read_lists(table: Table, columns: Sequence[int]) -> tuple[list[Numbers], dict[int, str]]:
    """For each row, the numbers in one column of lists or in several numbered columns."""
    lists: list[Numbers] = [()] * len(table)
    problems: dict[int, str] = {}
    for column in columns:
        found, unreadable = _read_list(table, column)
        lists, problems = list(map(tuple.__add__, lists, found)), unreadable | problems
    return lists, problems


def per_fixing(payoff: str, weights: Numbers, fixings: Numbers, strike: float, is_percentage: bool) -> Numbers | None:
    """The weights that put a trade on performance, or None if its strike is a level and the fixings only a record.

    Raises:
        ValueError: If it could be either.
    """
    if len(fixings) != len(weights):
        raise ValueError(f"has {len(fixings)} levels for {len(weights)} assets. Write one for each, as in 100;95")
    if min(fixings) <= 0:
        raise ValueError("must be positive")
    on_performance = tuple(weight / fixing for weight, fixing in zip(weights, fixings, strict=True))
    levels = [weight * fixing for weight, fixing in zip(weights, fixings, strict=True)]
    is_sum = " on " not in payoff
    level = sum(levels) if is_sum else min(levels) if payoff.endswith("min") else max(levels)
    gross = sum(map(abs, weights))
    are_shares = math.isclose(gross, 1, abs_tol=0.011) if is_sum else set(weights) == {1}  # Thirds are written 0.33.

    if min(weights) < 0 and set(map(abs, weights)) == {1}:
        if is_percentage:
            return on_performance
        if abs(strike) >= 1:
            return None
    elif not are_shares:  # The weights are units, which may already allow for the fixings.
        if _is_near(strike, level) or (min(weights) < 0 and not is_percentage):
            return None
    elif len(weights) == 1:
        if is_percentage:
            return on_performance
        if _is_near(strike, level) or not (_is_near(strike, 1) or _is_near(strike, 100)):
            return None
        if _is_near(strike, 1):
            return on_performance
    elif is_percentage or _is_near(strike, 1):
        return on_performance
    elif is_sum and _is_near(strike, level) and not _is_near(strike, 100):
        return None
    raise ValueError(f"leaves open whether the strike {strike:g} is a level or on performance, where 1 is at the money")


def looks_like_a_move(percentage: float, text: str) -> bool:
    """A strike of +10%, or of 0%, may be measured from the initial level and not from zero."""
    return text.startswith("+") or percentage < 1 / _NEAR


def looks_like_percent(strike: float, fixing: float) -> bool:
    """A bare strike of 100 on a fixing of 50 is far from the money as a price, and at the money as a percentage."""
    return _is_near(strike, 100, _USUAL) and not _is_near(strike, fixing, _USUAL)


def initial_level(payoff: str, weights: Numbers, fixings: Numbers) -> float:
    """The underlying at its fixings, in the units of the spots. Zero for a spread, or a rainbow of unequal levels."""
    levels = [weight * fixing for weight, fixing in zip(weights, fixings, strict=True)]
    if " on " in payoff:
        return levels[0] if math.isclose(min(levels), max(levels), rel_tol=1e-6) else 0.0
    return sum(levels) if min(weights) >= 0 else 0.0


def _is_near(strike: float, level: float, factor: float = _NEAR) -> bool:
    return level / factor <= strike <= level * factor


def _read_list(table: Table, column: int) -> tuple[list[Numbers], dict[int, str]]:
    cells, label = table.cells(column), table.label(column)
    line_of = dict(zip(cells[::-1], table.lines[::-1].tolist(), strict=True))
    parts = {cell: split_numbers(cell) for cell in dict.fromkeys(cells)}
    numerals: dict[Cell, int] = {}
    for cell, own in parts.items():
        numerals |= {numeral: line_of[cell] for numeral in own if numeral not in numerals}
    values = table.parse_numbers(list(numerals), list(numerals.values()), label).values.tolist()
    number = dict(zip(numerals, values, strict=True))
    if in_percent(label):
        number = {numeral: Level.of(value, numeral, True).value for numeral, value in number.items()}
    lists = {cell: tuple(number[numeral] for numeral in own) for cell, own in parts.items()}
    bad = {cell for cell, own in lists.items() if any(map(math.isnan, own))}
    fault = "is not a list of numbers, such as 0.6;0.4"
    problems = {row: f"{label} {as_text(cell)!r} {fault}" for row, cell in enumerate(cells) if cell in bad}
    return [lists[cell] for cell in cells], problems


def split_numbers(cell: Cell) -> list[Cell]:
    """The numbers in a cell, still unread. A comma separates them only where it cannot be a decimal mark."""
    if is_missing(cell):
        return []
    if not isinstance(cell, str) or is_number(cell):
        return [cell]
    text = re.sub(r"(?<!\s)\s+%", "%", unbracketed(cell))
    separator = next((mark for mark in (r"[;|]", r"\s/\s", r",?\s+") if re.search(mark, text)), ",")
    return [part.strip() for part in re.split(separator, text.rstrip(";|,"))]
