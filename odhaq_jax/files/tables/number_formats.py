"""What a workbook's number format makes of a stored number: a date, a percentage, a tenor, or just the number."""

import datetime
import re
from collections.abc import Callable
from functools import partial

import numpy as np

from odhaq_jax.files.tables.cells import Cell, Scaled, as_text, date_cell

NumberFormat = Callable[[float], Cell]

# A workbook names these formats by number alone (ECMA-376, 18.8.30). Those from 27 are East Asian.
BUILT_IN = (
    dict.fromkeys((9, 10), "0%")
    | dict.fromkeys((*range(14, 18), 22, *range(27, 32), 36, *range(50, 59)), "yyyy-mm-dd")
    | dict.fromkeys((*range(18, 22), *range(32, 36), 45, 47), "h:mm")
    | {46: "[h]:mm:ss"}
)

_LITERAL = re.compile(r'"([^"]*)"|\\(.)|[_*].|\[(?![hms]+\])[^\]]*\]|general', re.IGNORECASE)
_UNIT = re.compile(r"[dwmyk]|mm|mn|bn|mo|(day|wk|week|mth|month|yr|year)s?", re.IGNORECASE)
_EPOCH_1900, _EPOCH_1904 = datetime.datetime(1899, 12, 30), datetime.datetime(1904, 1, 1)
_FALSE_LEAP_DAY = 60  # Excel counts a 29 February 1900.


def number_format(code: str, from_1904: bool) -> NumberFormat | None:
    """None if the format only rounds or decorates. Only its section for positive numbers is looked at."""
    section = re.split(r';(?=(?:[^"]*"[^"]*")*[^"]*$)', code)[0]
    literal = "".join(map("".join, _LITERAL.findall(section))).strip()
    symbols = _LITERAL.sub("", section).lower()
    if "[" in symbols:
        return days_as_tenor
    if re.search("[dmyhs]", symbols):
        return partial(_date, from_1904=from_1904)
    if "%" in symbols:
        return partial(Scaled, unit=Scaled.PERCENT)
    if commas := re.search(r"[0#?](,+)(?![0#?,])", symbols):
        return partial(Scaled, unit=1000.0 ** len(commas[1]))
    if literal == "%":
        return lambda number: Scaled(number / 100, Scaled.PERCENT)
    if _UNIT.fullmatch(literal):
        return lambda number: f"{as_text(number)}{literal}"
    return None


def days_as_tenor(days: float) -> str:
    return f"{np.format_float_positional(days, trim='-')} days"


def _date(serial: float, from_1904: bool) -> Cell:
    skipped = not from_1904 and 1 <= serial < _FALSE_LEAP_DAY
    try:
        # To the millisecond, or a sum that falls just short of midnight would lose a day.
        elapsed = datetime.timedelta(days=skipped, milliseconds=round(serial * 86_400_000))
        moment = (_EPOCH_1904 if from_1904 else _EPOCH_1900) + elapsed
    except OverflowError:
        return "#VALUE!"
    return str(moment.time()) if 0 <= serial < 1 else date_cell(moment)
