"""What every file format is reduced to: sheets of numbered rows of cells."""

import datetime
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass

# Numbers and dates that the format itself types stay typed, so no guess about their spelling can spoil them.
Cell = str | int | float | datetime.date
Row = Sequence[Cell]
HeaderScore = Callable[[Row], float]

MAX_BYTES = 500_000_000
MAX_ROWS = 2_000_000
MAX_CELLS = 50_000_000
HEADER_DEPTH = 200
NO_RESULT = "=(a formula with no stored result)"

_MISSING = frozenset({"", "-", "--", "---", "\u2013", "\u2014", ".", "na", "n/a", "n.a.", "nan", "nat", "null", "none"})


@dataclass(frozen=True)
class Sheet:
    """The rows that hold something, with their line numbers. Only text has a `separator`.

    Only a workbook's sheet can be `hidden`, count its days `from_1904`, or have `notes` for whoever reads it.
    """

    name: str
    rows: list[Row]
    lines: list[int]
    separator: str | None = None
    hidden: bool = False
    from_1904: bool = False
    notes: tuple[str, ...] = ()


class Scaled(float):
    """A number that a workbook shows in another `unit`: as a percentage, or in thousands."""

    PERCENT = 0.01
    __slots__ = ("unit",)
    unit: float

    def __new__(cls, value: float, unit: float = 1.0) -> "Scaled":
        number = super().__new__(cls, value)
        number.unit = unit
        return number

    def __repr__(self) -> str:
        return f"{self * 100:.15g}%" if self.unit == self.PERCENT else f"{self:.15g}"

    # Columns are read once for each distinct cell, and 95% is not the cell 0.95.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scaled) and (float(self), self.unit) == (float(other), other.unit)

    def __hash__(self) -> int:
        return hash((float(self), self.unit))


class Stamped(datetime.date):
    """A date that a workbook or a data frame stores with a time of day, which `moment` keeps."""

    __slots__ = ("moment",)
    moment: datetime.datetime

    def __new__(cls, moment: datetime.datetime) -> "Stamped":
        date = super().__new__(cls, moment.year, moment.month, moment.day)
        date.moment = moment
        return date

    def __reduce__(self) -> tuple[type, tuple[datetime.datetime]]:
        return Stamped, (self.moment,)

    def __repr__(self) -> str:
        return repr(self.moment)

    # Columns are read once for each distinct cell, so cells differ if their times or their zones do.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Stamped) and self.moment.isoformat() == other.moment.isoformat()

    def __hash__(self) -> int:
        return hash(self.moment)


def date_cell(moment: datetime.datetime) -> datetime.date:
    """Midnight with no time zone is how a plain date is stored."""
    return moment.date() if moment.timetz() == datetime.time() else Stamped(moment)


def check_size(name: str, rows: int, cells: int = 0) -> None:
    for count, limit, unit in ((rows, MAX_ROWS, "rows"), (cells, MAX_CELLS, "cells")):
        if count > limit:
            raise ValueError(f"{name} is over the limit of {limit:,} {unit}. Split it into smaller files.")


def filled(row: Row) -> list[Cell]:
    return [cell for cell in row if cell != ""]


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in _MISSING


def as_text(cell: Cell) -> str:
    return str(int(cell)) if type(cell) is float and cell.is_integer() else str(cell)


def listed(names: str) -> list[str]:
    return names.split(", ")


def name_key(name: Cell) -> str:
    """A column name without its case, accents, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKD", as_text(name)).casefold())
