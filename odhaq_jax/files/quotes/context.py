"""The spot, the rates, the valuation date and the expiry, from wherever a file states them."""

import datetime
import itertools
import re
from collections.abc import Callable, Collection, Iterator

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.quotes.moments import Moments, holds_dates, time_of_day
from odhaq_jax.files.spelling import settle_with
from odhaq_jax.files.tables.cells import Cell, Row, as_text, filled
from odhaq_jax.files.tables.dates import dates_in, is_written_date, likely_orders, parse_date
from odhaq_jax.files.tables.maturities import DAYS_A_YEAR
from odhaq_jax.files.tables.numerals import is_number, parse_number
from odhaq_jax.files.tables.table import Table

_SPOT = re.compile(
    r"\b(spot|underlying|index level|stock price)\b(?: (?:price|level|value|index|last))*|^(last|close|s0)\b", re.I
)
DATE_LABEL = re.compile(r"\bas o[fn]\b|^date\b|\b(valo|valuation|value|quote|pricing|trade|market)[ _]?date\b", re.I)
EXPIRY_LABEL = re.compile(r"\b(expiry|expiration|expires|expiring|maturity)\b( date)?", re.I)
_YIELDS = {
    "rate": re.compile(r"^((interest|risk.free) )?rate(?= *[:=]| *$| +[-\d])", re.I),
    "dividend": re.compile(r"^div(idend)?\.? yield(?= *[:=]| *$| +[-\d])|^dividend(?= *[:=].*%)", re.I),
}
_NAME_WITH_DESCRIPTION = re.compile(r"[\w.^$]+ \(.+\)")
_EXPIRY_IN_NAME = re.compile(r"(?<![a-z])exp[a-z]*[-_ ]*$", re.I)
OTHER_EVENT = re.compile("last|first|list|issue|start|settle|deliver|div|earn|exp|matur", re.I)
_NUMBER_AFTER_NAME = re.compile(r"(?:[\w^&]*[^\W\d][\w^&]*:? )*(\S*\d)(?:,? [^\W\d].*)?")
_SPOT_DRIFT = 1.05  # A spot moves a little while its chain is being downloaded.
_LARGEST_FRACTION = 0.2  # A rate above this is more likely in percent.
_NOTE_SHEET_ROWS = 30  # A longer sheet is a table of its own, not a note on this one.


def stated_spot(table: Table) -> float | None:
    """The spot in a column, or the mid of the underlying's bid and ask."""
    columns = [(position, table.numbers(position).values) for position in table.positions("spot")]
    if "bid_of_underlying" in table and "ask_of_underlying" in table:
        bid, ask = table.numbers("bid_of_underlying").values, table.numbers("ask_of_underlying").values
        columns.append((table.position("bid_of_underlying"), np.where((bid > 0) & (ask > 0), (bid + ask) / 2, 0)))
    for position, spots in columns:
        if (spots := spots[spots > 0]).size:
            if spots.max() > _SPOT_DRIFT * spots.min():
                raise table.error(
                    table.header_line,
                    f"{table.label(position)} runs from {spots.min():g} to {spots.max():g}. If there are several "
                    f"assets, name their column with --columns asset=NAME. If there is one: {settle_with('spot')}",
                )
            return float(np.median(spots))
    return None


def spot_candidates(table: Table) -> dict[str, float]:
    """Each column that holds one number throughout, and may be the spot under a name that is not known."""
    found = {}
    for position, field in enumerate(table.fields):
        cells = set(filled(table.cells(position))) if field in (None, "price", "last") else set()
        if len(cells) == 1 and is_number(cell := cells.pop()):
            found[table.label(position)] = parse_number(cell, table.decimal_mark or ".") or 0.0
    return found


def titled_spot(table: Table) -> float | None:
    for line, cell in itertools.chain(_labelled(table, _SPOT, _number_in), _ticker_lines(table)):
        if (spot := table.parse_numbers([cell], [line], "the spot").values[0]) > 0:
            return float(spot)
    return None


def _ticker_lines(table: Table) -> Iterator[tuple[int, Cell]]:
    """The price in a title of a name, a price and a change, as in "SPX (S&P 500 INDEX),2000.00,+3.10"."""
    for line, row in zip(table.titles.lines, table.titles.rows, strict=True):
        name, *figures = filled(row)
        if _NAME_WITH_DESCRIPTION.fullmatch(as_text(name)) and len(figures) == 2 and all(map(is_number, figures)):
            yield line, figures[0]


def stated_carry(table: Table, fields: Collection[str]) -> dict[str, NDArray[np.float64]]:
    """Each row's forward, rate and dividend yield, for those of `fields` that a column or a title gives."""
    carry: dict[str, NDArray[np.float64]] = {}
    for field in ("forward", "rate", "dividend"):
        if field not in fields or (field == "dividend" and "forward" in carry):
            continue
        if field in table:
            position = table.positions(field)[0]
            values = table.numbers(position).values
            values = np.where(values > 0, values, np.nan) if field == "forward" else _yields(table, position, values)
        else:
            values = np.full(len(table), _titled_yield(table, field))
        if np.isfinite(values).any():
            carry[field] = values
    return carry


def _titled_yield(table: Table, field: str) -> float:
    """The rate or the dividend yield in a title, or NaN if no title gives it in a clear unit."""
    for line, cell in _labelled(table, _YIELDS[field], _bare_number) if field in _YIELDS else ():
        value = table.parse_numbers([cell], [line], f"the {field}").values[0]
        if "%" in as_text(cell) or abs(value) <= _LARGEST_FRACTION:
            return float(value)
    return np.nan


def _yields(table: Table, position: int, values: NDArray[np.float64]) -> NDArray[np.float64]:
    bare = np.isfinite(values) & np.array(["%" not in cell for cell in table.text(position)])
    label, field = table.label(position), str(table.fields[position])
    sizes = np.where(bare, np.abs(values), 0.0)
    if sizes.max() <= _LARGEST_FRACTION and "%" not in label:
        return values
    # A dividend of 2 may be cash. And in a workbook, a cell formatted as a percentage holds a fraction.
    marked = "%" in label and (sizes.max() > _LARGEST_FRACTION or table.separator is not None)
    if marked or (field == "rate" and 1 < sizes.max() < 100):
        return np.where(bare, values / 100, values)
    row = int(sizes.argmax())
    raise table.error(
        table.lines[row],
        f"the unit of {label} {table.text(position)[row]!r} is unclear. Write it with a percent sign, or give the "
        f"yield as a fraction. {settle_with(field)}",
    )


def titled_date(table: Table) -> Moments | None:
    return _labelled_date(table, DATE_LABEL, "the date")


def has_titled_date(table: Table) -> bool:
    return any(_labelled(table, DATE_LABEL, _date_in))


def titled_expiry(table: Table) -> Moments | None:
    return _labelled_date(table, EXPIRY_LABEL, "the expiry")


def date_in_name(table: Table) -> np.datetime64 | None:
    """The date in the file's name, if there is just one that is not marked as the expiry."""
    return _only_date(table, [text for text in dates_in(table.name) if not _is_marked_expiry(table.name, text)])


def expiry_in_name(table: Table, today: np.datetime64 | None) -> np.datetime64 | None:
    """The date in the file's name that is marked as the expiry, or is its only one, or its only one besides `today`."""
    texts = dates_in(table.name)
    marked = [text for text in texts if _is_marked_expiry(table.name, text)]
    others = [text for text in texts if today is None or today.astype(object) not in _readings(table, [text])]
    return _only_date(table, marked or others or texts)


def _is_marked_expiry(name: str, date: str) -> bool:
    return bool(_EXPIRY_IN_NAME.search(name.partition(date)[0]))


def _only_date(table: Table, texts: list[str]) -> np.datetime64 | None:
    dates = _readings(table, texts)
    return np.datetime64(dates.pop()) if len(dates) == 1 else None


def _readings(table: Table, cells: Row) -> set[datetime.date]:
    orders = [table.spelling.date_order] if table.spelling.date_order else likely_orders(cells)
    return {date for cell in cells for order in orders if (date := parse_date(cell, order))}


def unknown_date_columns(table: Table) -> Iterator[tuple[str, set[datetime.date]]]:
    """The label of each column of dates whose name the reader does not know, and every date that it could hold."""
    for position, field in enumerate(table.fields):
        if field is None and holds_dates(table, position):
            yield table.label(position), _readings(table, list(set(table.cells(position))))


def unlabelled_dates(table: Table) -> Iterator[tuple[str, np.datetime64]]:
    """Each date that may be the day of the quotes, with its place: it fills a column, or is alone in a title."""
    for label, dates in unknown_date_columns(table):
        if len(dates) == 1 and not OTHER_EVENT.search(label):
            yield f"the column {label}", np.datetime64(dates.pop())
    for line, row in zip(table.titles.lines, table.titles.rows, strict=True):
        first, *rest = filled(row)
        if not rest and is_written_date(first) and len(dates := _readings(table, [first])) == 1:
            yield f"line {line}", np.datetime64(dates.pop())


def implied_date(expiry: NDArray[np.datetime64], years: NDArray[np.float64]) -> np.datetime64 | None:
    """The day from which every time to expiry was counted, if they agree on one."""
    known = ~np.isnat(expiry) & np.isfinite(years)
    starts = np.unique(expiry[known] - np.rint(years[known] * DAYS_A_YEAR).astype("timedelta64[D]"))
    return starts[0] if len(starts) == 1 else None


def _labelled_date(table: Table, label: re.Pattern[str], what: str) -> Moments | None:
    for line, cell in _labelled(table, label, _date_in):
        if not np.isnat(date := table.parse_dates([cell], [line], what).values[0]):
            return Moments(date, *time_of_day(cell))
    return None


def _labelled(
    table: Table, label: re.Pattern[str], extract: Callable[[Cell], Cell | None]
) -> Iterator[tuple[int, Cell]]:
    """The values that follow a label in the titles or on a sheet of notes: in its cell, on its right or under it."""
    for sheet in (table.titles, *(sheet for sheet in table.other_sheets if len(sheet.rows) <= _NOTE_SHEET_ROWS)):
        for line, row, below in zip(sheet.lines, sheet.rows, [*sheet.rows[1:], ()], strict=False):
            for position, cell in enumerate(row):
                if isinstance(cell, str) and (match := label.search(cell)):
                    rest = cell[match.end() :].strip(" :=")
                    beside = row[position + 1 : position + 2]
                    # An unquoted "October 1, 2025" falls into two cells.
                    rejoined = [f"{rest}, {as_text(beside[0])}"] if rest and beside else []
                    for candidate in (rest, *rejoined, *beside, *below[position : position + 1]):
                        if isinstance(candidate, str) and ":" in candidate[:12] and not candidate[0].isdigit():
                            continue  # It has a label of its own.
                        if value := extract(candidate):
                            yield line, value
                            break


def _bare_number(cell: Cell) -> Cell | None:
    return cell if is_number(cell) else None


def _number_in(cell: Cell) -> Cell | None:
    if is_number(cell):
        return cell
    match = _NUMBER_AFTER_NAME.fullmatch(as_text(cell))
    return match[1] if match and is_number(match[1]) and re.search(r"[.,]", match[1]) else None


def _date_in(cell: Cell) -> Cell | None:
    return cell if parse_date(cell) else next(iter(dates_in(as_text(cell))), None)
