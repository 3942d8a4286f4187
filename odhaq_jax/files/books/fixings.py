"""Initial fixings, from a book's own cells or from the closes of each trade's strike date."""

import functools
import re
from collections.abc import Container, Sequence

import numpy as np

from odhaq_jax.files.books.columns import Layout
from odhaq_jax.files.books.headings import in_percent, words
from odhaq_jax.files.books.history import History, agrees
from odhaq_jax.files.books.levels import Numbers
from odhaq_jax.files.books.lives import Event
from odhaq_jax.files.books.unpriced import way_past
from odhaq_jax.files.tables.table import Parsed, Table

_STRIKE_DATE = re.compile(r"(strike( fixing| set)?|initial (fixing|valuation|observation)|pricing) date")


def strike_date_column(table: Table, layout: Layout) -> int | None:
    """A column that is named as the day of the initial fixings. A trade date or an issue date may be another day."""
    columns = (*layout.of("start"), *layout.unused)
    return next((at for at in columns if _STRIKE_DATE.fullmatch(" ".join(words(table.label(at))))), None)


class InitialFixings:
    """Finds and checks the fixings of each row. `events` has those that the history has shown, by row."""

    def __init__(
        self, table: Table, layout: Layout, notes: Container[int], history: History | None, today: np.datetime64
    ) -> None:
        self._table, self._layout, self._notes, self._history, self._today = table, layout, notes, history, today
        self._column = strike_date_column(table, layout)
        self.events: dict[int, list[Event]] = {}

    def of(self, row: int, assets: Sequence[int], stated: Numbers) -> Numbers:
        """The fixings of a row with these `assets`. A `ValueError` says if it needs some, and has none."""
        history, column = self._history, self._column
        if history is None or column is None or not (day := self._days.values[row]) <= self._today:
            if row in self._notes and not stated:
                advice = "List them under Initial fixing, or give a past Strike date and pass --history"
                raise ValueError(f"the note has no initial fixings. {advice} (history= in Python)")
            return stated
        closes = history.on(day)[list(assets)].tolist()
        if not stated and (row in self._notes or self._has_percentages(row)):
            history.require(assets, np.array([day]))
            stated = tuple(closes)
        for asset, fixing, close in zip(assets, stated, closes, strict=False):
            if not np.isnan(close) and not agrees(fixing, close):
                found = f"{history.assets[asset]} closed at {close:.10g} on {day}"
                raise ValueError(
                    f"the initial fixing {fixing:.10g} disagrees with {history.name}, in which {found}. "
                    + way_past(self._table, column)
                )
            if not np.isnan(close):
                event = Event(day.item(), f"initial fixing of {history.assets[asset]}", fixing)
                self.events.setdefault(row, []).append(event)
        return stated

    @functools.cached_property
    def _days(self) -> Parsed:
        assert self._column is not None
        return self._table.dates(self._column)

    def _has_percentages(self, row: int) -> bool:
        table = self._table
        cells = ((table.label(at), table.rows[row][at]) for at in self._layout.of("strike", "barrier", "cap"))
        return any("%" in str(cell) or (cell != "" and in_percent(label)) for label, cell in cells)
