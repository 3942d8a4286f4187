"""The cells that state a further term: a barrier, a cap, a participation, averaging, or one from a term sheet."""

import datetime
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from odhaq_jax.files.books.headings import CURRENCY_WORDS, PERCENT_WORDS, in_percent, words
from odhaq_jax.files.books.levels import Level, split_numbers
from odhaq_jax.files.books.sheet_columns import DATE_FIELDS, FACT_FIELDS, TEXT_FIELDS
from odhaq_jax.files.books.terms import unbracketed
from odhaq_jax.files.books.unpriced import says_nothing, way_past
from odhaq_jax.files.tables.cells import Cell, as_text, is_missing
from odhaq_jax.files.tables.containers import labelled_numbers
from odhaq_jax.files.tables.dates import parse_date
from odhaq_jax.files.tables.maturities import tenor_years, years_between
from odhaq_jax.files.tables.numerals import is_number
from odhaq_jax.files.tables.table import Table
from odhaq_jax.files.tables.tenors import Tenor, parse_tenor

MAX_CHARACTERS = 60_000
"""In one cell. It is room for the longest schedule, with its dates written out."""

# A dash that starts a cell is a minus sign even with a space after it. Elsewhere that is punctuation: "KI - 70%".
_NUMERAL = re.compile(r"(?:^[-+\u2212\u2010-\u2014] |[-+\u2212\u2010-\u2014])?(?:\d(?:[\d.,]*\d)?|[.,]\d+) ?%?")
_MINUS = r"^[-\u2212\u2010-\u2014] ?"
# A run of spaces is tried only from its start, or a long one would take quadratic time.
_BETWEEN_DATES = (r"(?<!\s)\s*[;|\n]\s*", r"(?<!\s)\s*,\s*", r",\s+", r",?\s+")
_YES = frozenset({"yes", "y", "true", "x", "1", "applicable"})
_NO = frozenset({"no", "n", "false", "0", "0%", "not applicable"})
_UNITS = " ".join(re.escape(word) for word in sorted(PERCENT_WORDS | CURRENCY_WORDS)) + " in of as the initial"

# A column has one of these fields if its name matches the first pattern and has only the words of the second.
_HEADINGS = {
    "leg": (r"^leg( id| no| nr| num| number| name)?$", "leg id no nr num number name"),
    "participation": (r"partic\w*|gearing|leverage", r"partic\w* gearing leverage rate factor level ratio"),
    "cap": (
        r"cap|capped|max\w* (payoff|payout|return|gain)",
        r"cap capped max\w* payoff payout return gain amount level strike price",
    ),
    "barrier": (
        r"barriers?|knock\w*|kick in|[ea]?k[io]",
        r"barriers? knock(in|out)? kick [ea]?k[io] out up down and or level price type style kind direction "
        r"obs observ\w+ monitor\w+ freq\w* mode dates? european american continuous daily at maturity expiry final "
        r"put call lower upper double",
    ),
    "watch": (r"^(obs|observation|observed|monitoring)( type| style| mode| freq\w*)?$", r"\w+"),
    "frequency": (r"^(sampling |monitoring |observation )?(freq\w*|interval)$|^sampling$|^monitoring period$", r"\w+"),
    "past": (
        r"(past|known|previous|prior|reali[sz]ed|observed|historic\w*) (\w+ )?"
        r"(fixings?|observations?|values)|fixings (so far|to date)",
        r"past known previous prior reali[sz]ed observed historic\w* averag\w+ fixings? observations? values "
        r"levels prices so far to date",
    ),
    "count": (r"^(num|number|no|n)( of)? (fixings|observations)$|^(fixing|observation) count$", r"\w+"),
    "averaging": (
        r"^(?!.*\b(in|initial)\b).*"
        r"(averag\w+|avg|asian\w*|(fixing|observation|obs) (dates|times|schedule)|fixing freq\w*)",
        r"averag\w+ avg asian\w* out fixing observation obs dates times schedule type method freq\w* arithmetic years?",
    ),
}
CLAUSE_FIELDS = ("participation", "cap", "barrier", "watch", "frequency", "past", "count", "averaging")


class Clause(NamedTuple):
    """One cell, read in each way that it can be.

    `heading` and `said` are the words of the column's name and of the cell's `text`. If the cell lists dates, tenors
    or years, `times` has them in years, `tenors` has those that are tenors, and `dated` says that all are dates.
    `levels` are the numbers of any other cell. Past fixings that are labelled with their dates have both.
    """

    field: str
    heading: str
    text: str
    said: str
    levels: tuple[Level, ...]
    times: tuple[float, ...]
    tenors: tuple[Tenor | None, ...]
    dated: bool
    quoted: str
    way_past: str

    @property
    def is_yes(self) -> bool:
        return self.text.lower() in _YES

    @property
    def is_no(self) -> bool:
        return self.text.lower() in _NO

    def fault(self, why: str) -> ValueError:
        return ValueError(f"{self.quoted} {why}{'' if why.endswith('?') else '.'} {self.way_past}")

    def by_calendar(self, today: datetime.date) -> "Clause":
        """This clause for a trade that starts today, whose tenors follow the calendar as its maturity does."""
        pairs = zip(self.times, self.tenors, strict=True)
        return self._replace(times=tuple(tenor.years_left(today, today) if tenor else time for time, tenor in pairs))

    def level(self) -> Level:
        if self.said or len(self.levels) != 1:
            raise self.fault("is not one number")
        return self.levels[0]


def field_of(column_name: str) -> str | None:
    """Which of `CLAUSE_FIELDS` a column holds, or "leg"."""
    own = words(column_name)
    for field, (anchor, allowed) in _HEADINGS.items():
        known = re.compile("|".join(f"{allowed} {_UNITS}".split()))
        if re.search(rf"\b(?:{anchor})\b", " ".join(own)) and all(map(known.fullmatch, own)):
            return field
    return None


def read_clauses(table: Table, field: str, column: int, today: np.datetime64) -> list[Clause | None]:
    """For each row, its cell of this column, unless that is empty or leaves the trade as it is."""
    cells, label = table.cells(column), table.label(column)
    heading, neutral = " ".join(words(label)), (1,) if field == "participation" else (0,)
    line_of = dict(zip(cells[::-1], table.lines[::-1].tolist(), strict=True))
    stated = [cell for cell in dict.fromkeys(cells) if not is_missing(cell)]
    for text in (cell for cell in stated if isinstance(cell, str) and len(cell) > MAX_CHARACTERS):
        raise table.error(line_of[text], f"{label} has {len(text):,} characters, and the limit is {MAX_CHARACTERS:,}")
    stated = [cell for cell in stated if field in FACT_FIELDS or not says_nothing(cell, label, neutral)]

    may_be_times = field in ("barrier", "watch", "averaging", "touched", "called", *DATE_FIELDS)
    lists_times = field in DATE_FIELDS or (field not in FACT_FIELDS and re.search("date|times|schedule", heading))
    schedules = {cell: _split_times(cell) if may_be_times else [] for cell in stated}
    for cell, parts in schedules.items():
        # Under another name, "1" is as likely a yes, and "3M" the length of the averaging.
        is_bare = len(parts) == 1 and (is_number(cell) or parse_date(parts[0]) is None)
        if not lists_times and (is_bare or (field != "averaging" and any(map(is_number, parts)))):
            schedules[cell] = []
    numerals = {
        cell: [] if schedules[cell] or field in TEXT_FIELDS else _split_levels(cell, field == "past") for cell in stated
    }
    labelled = {cell: pairs for cell in stated if field == "past" and (pairs := _fixings_by_date(cell))}
    for cell, pairs in labelled.items():
        schedules[cell], numerals[cell] = [day for day, _ in pairs], [numeral for _, numeral in pairs]
    number = _numbers(table, label, {cell: numerals[cell] + schedules[cell] for cell in stated}, line_of)
    years = _years_to_dates(table, label, schedules, line_of, today)

    def clause(cell: Cell) -> Clause:
        parts, text = schedules[cell], as_text(cell)
        times = tuple(years[part] if part in years else tenor_years(part) or number[part] for part in parts)
        levels = tuple(Level.of(number[numeral], numeral, in_percent(label)) for numeral in numerals[cell])
        rest = "" if parts or (levels and all(map(is_number, split_numbers(cell)))) else _NUMERAL.sub(" ", text)
        said = "?" if any(math.isnan(level.value) for level in levels) else " ".join(words(rest))
        quoted = f"{label} {text if len(text) < 80 else text[:76] + '...'!r}"
        tenors, dated = tuple(map(parse_tenor, parts)), bool(parts) and all(part in years for part in parts)
        return Clause(field, heading, text, said, levels, times, tenors, dated, quoted, advice)

    advice = way_past(table, column)
    return list(map({cell: clause(cell) for cell in stated}.get, cells))


def _fixings_by_date(cell: Cell) -> list[tuple[str, str]] | None:
    pairs = labelled_numbers(cell)
    is_dated = pairs and all(parse_date(day, "dmy") or parse_date(day, "mdy") for day, _ in pairs)
    return pairs if is_dated else None


def _split_levels(cell: Cell, is_list: bool) -> list[Cell]:
    parts = split_numbers(cell)
    if is_list or all(map(is_number, parts)):
        return parts
    return [re.sub(_MINUS, "-", numeral) for numeral in _NUMERAL.findall(as_text(cell))]


def _split_times(cell: Cell) -> list[Cell]:
    """The dates, tenors or years that a cell lists, or none if it holds anything else."""

    def is_time(part: Cell) -> bool:
        is_years = is_number(part) and "%" not in str(part)
        return is_years or tenor_years(part) is not None or any(parse_date(part, order) for order in ("dmy", "mdy"))

    if not isinstance(cell, str):
        return [cell] if is_time(cell) else []
    text = unbracketed(cell).strip(";|, ")
    for separator in _BETWEEN_DATES:
        parts: list[Cell] = [part.strip("'\"") for part in re.split(separator, text)]
        # A time of day ends in anything, so the rest of a list could hide in it.
        if all(is_time(part) and not re.search(r":\d\d.*\d[-/.]\d+[-/.]", str(part)) for part in parts):
            return parts
    return []


def _numbers(table: Table, label: str, parts: dict[Cell, list[Cell]], line_of: dict[Cell, int]) -> dict[Cell, float]:
    lines = {part: line_of[cell] for cell, own in parts.items() for part in own}
    return dict(zip(lines, table.parse_numbers(list(lines), list(lines.values()), label).values.tolist(), strict=True))


def _years_to_dates(
    table: Table, label: str, parts: dict[Cell, list[Cell]], line_of: dict[Cell, int], today: np.datetime64
) -> dict[Cell, float]:
    """NaN where there is no valuation date, or where a date does not fit the order of the others."""

    def is_date(part: Cell) -> bool:
        return tenor_years(part) is None and (not is_number(part) or parse_date(part) is not None)

    lines = {part: line_of[cell] for cell, own in parts.items() for part in own if is_date(part)}
    dates = table.parse_dates(list(lines), list(lines.values()), label).values
    return dict(zip(lines, years_between(today, dates).tolist(), strict=True))


def of_field(clauses: Sequence[Clause], *fields: str) -> list[Clause]:
    return [clause for clause in clauses if clause.field in fields]


def only(clauses: Sequence[Clause], field: str) -> Clause | None:
    found = of_field(clauses, field)
    if len(found) > 1:
        raise found[1].fault(f"repeats the term of {found[0].quoted}")
    return next(iter(found), None)
