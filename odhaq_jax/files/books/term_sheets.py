"""Take the cells of term sheets out of a book: those of notes, of options with a barrier, and of Bermudans.

What is left of a note's row is the put that it holds, which is read and sized like any other option. A cell that its
row has no use for stays in the book, where it fails that row or is reported as unused.
"""

import dataclasses
import functools
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from odhaq_jax.files.books.clauses import Clause, read_clauses
from odhaq_jax.files.books.columns import Layout
from odhaq_jax.files.books.descriptions import spoken_wording
from odhaq_jax.files.books.sheet_columns import BARRIER_FIELDS, BERMUDAN_FIELDS, NOTE_FIELDS, is_note, name_features
from odhaq_jax.files.books.unpriced import says_nothing
from odhaq_jax.files.tables.cells import is_missing
from odhaq_jax.files.tables.table import Table

MAX_NOTES = 100_000
SHAPES = ("worst-of", "best-of", "basket")


class NoteName(NamedTuple):
    """A note's name as written, and the `features` that its words state. It may or may not state its strike."""

    text: str
    features: frozenset[str]
    has_strike: bool


class TermSheets(NamedTuple):
    """By row, the `notes`, and the `clauses` that were taken out."""

    notes: dict[int, NoteName]
    clauses: dict[int, list[Clause]]


def take_term_sheets(table: Table, layout: Layout, today: np.datetime64) -> tuple[Table, Layout, TermSheets]:
    if "strike" not in layout.fields:
        table, layout = layout.with_column(table, "strike", "strike", [""] * len(table))
    found = TermSheets(_notes(table, layout), defaultdict(list))
    if len(found.notes) > MAX_NOTES:
        count = f"{table.name} has {len(found.notes):,} notes, and the limit is {MAX_NOTES:,}"
        raise ValueError(f"{count}. Split it into several books.")
    if not (layout.sheet or found.notes):
        return table, layout, found

    cells, fields, used = [list(row) for row in table.rows], _fields_by_row(table, layout, found), set()
    for column, field in layout.sheet.items():
        if rows := [row for row, own in fields.items() if field in own]:
            used.add(column)
            clauses = read_clauses(table.subset(np.array(rows)), field, column, today)
            for row, clause in zip(rows, clauses, strict=True):
                cells[row][column] = ""
                found.clauses[row] += [clause] if clause else []

    for row, name in found.notes.items():
        for clause in (clause for clause in found.clauses[row] if clause.field == "shape"):
            name = found.notes[row] = name._replace(features=name.features | (name_features(clause.text) or set()))
        for column in layout.of("payoff"):
            cells[row][column] = ""
        said = [word for word in ("long", "short", "quanto", *SHAPES) if word in name.features]
        cells[row][layout.of("payoff")[0]] = " ".join([*said, "basket put"])
        if not name.has_strike:
            cells[row][layout.of("strike")[0]] = "100%"
    return dataclasses.replace(table, rows=cells), dataclasses.replace(layout, in_sheets=frozenset(used)), found


def _notes(table: Table, layout: Layout) -> dict[int, NoteName]:
    @functools.cache
    def name_of(*texts: str) -> str | None:
        name = " ".join(text for text in texts if not is_missing(text))
        return name if is_note(name) else None

    names = map(name_of, *map(table.text, columns)) if (columns := layout.of("payoff")) else ()
    strikes = table.cells(layout.of("strike")[0])
    return {
        row: NoteName(name, name_features(name) or frozenset(), not is_missing(strikes[row]))
        for row, name in enumerate(names)
        if name
    }


def _fields_by_row(table: Table, layout: Layout, sheets: TermSheets) -> dict[int, frozenset[str]]:
    """The fields that each row reads, in the order of the rows."""
    fields: dict[int, frozenset[str]] = {}
    for column in layout.of("barrier"):
        cells, label = table.cells(column), table.label(column)
        stated = {cell for cell in set(cells) if not (is_missing(cell) or says_nothing(cell, label, (0,)))}
        fields |= {row: BARRIER_FIELDS for row, cell in enumerate(cells) if cell in stated}
    for field in ("payoff", "style"):
        for texts in map(table.text, layout.of(field)):
            named = {text for text in set(texts) if (spoken_wording(field, text) or {}).get("style") == "Bermudan"}
            fields |= {row: BERMUDAN_FIELDS for row, text in enumerate(texts) if text in named}
    return dict(sorted((fields | dict.fromkeys(sheets.notes, NOTE_FIELDS)).items()))
