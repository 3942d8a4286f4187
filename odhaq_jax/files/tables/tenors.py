"""Spans of time written with their unit, such as 3M, 90 days or 1Y6M."""

import datetime
import itertools
import math
import re
from typing import NamedTuple

from dateutil.relativedelta import relativedelta

from odhaq_jax.files.tables.cells import Cell

DAYS_A_YEAR = 365
TIME_UNITS = {"days": 1 / DAYS_A_YEAR, "weeks": 7 / DAYS_A_YEAR, "months": 1 / 12, "years": 1.0}

_UNIT_BY_INITIAL = {unit[0]: unit for unit in TIME_UNITS}
_PART = r"(\d+(?:[.,]\d+)?)[ -]?(days?|d|weeks?|wks?|w|months?|mths?|mos?|m|years?|yrs?|y)"
_TENOR = re.compile(rf"p?{_PART}(?:(?: ?| ?\+ ?| and ){_PART})*")  # ISO 8601 starts a duration with a P.


class Tenor(NamedTuple):
    """A span of time. `years` counts a month as a twelfth of a year. `months` and `days` are for the calendar."""

    years: float
    months: int
    days: float

    @classmethod
    def of(cls, count: float, unit: str) -> "Tenor":
        """A count of one of `TIME_UNITS`. Months or years that do not make whole months are turned into days."""
        years = count * TIME_UNITS[unit]
        if unit in ("months", "years") and math.isfinite(years) and abs(12 * years - round(12 * years)) < 1e-9:
            return cls(years, round(12 * years), 0.0)
        return cls(years, 0, years * DAYS_A_YEAR)

    def years_left(self, start: datetime.date, today: datetime.date) -> float:
        """The time from `today` to the end of this tenor, when it runs by the calendar from `start`."""
        if start == today and not self.months:
            return self.years  # This keeps any fraction of a day.
        try:
            end = start + relativedelta(months=self.months, days=round(self.days))
        except (OverflowError, ValueError):
            end = datetime.date.max
        return (end - today).days / DAYS_A_YEAR


def parse_tenor(cell: Cell) -> Tenor | None:
    if not isinstance(cell, str) or not _TENOR.fullmatch(text := cell.lower()):
        return None
    counts = [(float(count.replace(",", ".")), _UNIT_BY_INITIAL[unit[0]]) for count, unit in re.findall(_PART, text)]
    # Each part is shorter than the unit before it. Otherwise the text is a list of tenors, such as "1Y 18M".
    for (_, larger), (count, unit) in itertools.pairwise(counts):
        if max(count, 1) * TIME_UNITS[unit] >= TIME_UNITS[larger]:
            return None
    years, months, days = zip(*itertools.starmap(Tenor.of, counts), strict=True)
    return Tenor(sum(years), sum(months), sum(days))
