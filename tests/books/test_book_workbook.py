"""Synthetic workbooks are read as Excel shows them."""

import datetime
import io
import tracemalloc
import warnings
import zipfile

import openpyxl
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from odhaq_jax.files.books.reader import read_book

HEADER = ["id", "payoff", "assets", "weights", "strike", "maturity", "quantity"]
CALL = ["T", "call", "A", None, 100, 1, 10]


def workbook(*rows, header=HEADER):
    book = openpyxl.Workbook()
    for row in (header, *rows):
        book.active.append(row)
    return book


@pytest.fixture
def read(tmp_path):
    def read(book, replacing=(), **options):
        """`replacing` edits the XML, into what other writers than openpyxl store."""
        book.save(saved := io.BytesIO())
        with zipfile.ZipFile(saved) as source, zipfile.ZipFile(tmp_path / "book.xlsx", "w") as target:
            for name in source.namelist():
                text = source.read(name).decode()
                for old, new in replacing:
                    text = text.replace(old, new)
                target.writestr(name, text)
        return read_book(tmp_path / "book.xlsx", ["A", "B"], datetime.date(2026, 1, 15), **options)

    return read


@pytest.mark.parametrize(("stored", "code"), [(0.95, "0%"), (0.95, "0.0%;[Red]-0.0%"), (95, '0"%"')])
def test_a_strike_that_shows_as_a_percentage_is_one(read, stored, code):
    book = workbook([*CALL[:4], stored, 1, 1], ["U", *CALL[1:4], stored, 1, 1])
    book.active["E2"].number_format = code
    found = read(book)
    assert list(found.problems) == [0] and "'95%' is a percentage" in found.problems[0]
    assert found.strikes[1] == stored


def test_a_unit_in_both_the_header_and_the_format_counts_once(read):
    book = workbook(
        ["T", "call", "A", 0.6, 100, 6, 2_000_000], header=[*HEADER[:3], "Weight %", *HEADER[4:6], "Qty (k)"]
    )
    for address, code in (("D2", "0%"), ("F2", '0"M"'), ("G2", "#,##0,")):
        book.active[address].number_format = code
    found = read(book)
    assert (found.terms[0].weights, found.maturities[0], found.quantities[0]) == ((0.6,), 0.5, 2_000_000)


def test_a_merged_cell_holds_for_each_of_its_rows(read):
    rows = [
        [None] * 5 + ["(months)"],
        [*CALL[:5], 6, 10, "Sell"],
        ["U", "put", None, None, 90, None, 5],
        [],
        ["An end note"],
    ]
    book = workbook(*rows, header=[*HEADER, "side"])
    for merged in ("A1:A2", "B1:B2", "C1:C2", "E1:E2", "C3:C4", "F3:F5", "H3:H4", "A6:H6"):
        book.active.merge_cells(merged)
    found = read(book)
    assert (found.problems, found.quantities.tolist(), found.maturities.tolist()) == ({}, [-10, -5], [0.5, 0.5])


def test_days_count_from_the_workbooks_epoch(read):
    book = workbook([*CALL[:5], datetime.date(2027, 1, 15), 1], [*CALL[:5], 44940, 1])
    book.epoch = CALENDAR_MAC_1904
    assert read(book).maturities.tolist() == [1, 1]


def test_a_visible_sheet_comes_before_a_hidden_one(read):
    book = workbook(["today", "call", "A", 100, 1], header=["id", "payoff", "assets", "strike", "maturity"])
    old = book.create_sheet("old")
    old.append(HEADER)
    old.append(CALL)
    with pytest.warns(UserWarning, match="only the sheet 'old' is read, but 'Sheet' holds trades too"):
        read(book)
    old.sheet_state = "hidden"
    with warnings.catch_warnings(action="error"):
        assert (read(book).ids, read(book, sheet="old").ids) == (["today"], ["T"])
    book.active.delete_rows(1)
    with pytest.warns(UserWarning, match="sheet 'old': it is hidden"):
        assert read(book).ids == ["T"]


def test_hidden_rows_are_read_and_mentioned(read):
    book = workbook(CALL, CALL)
    book.active.row_dimensions[3].hidden = True
    with pytest.warns(UserWarning, match=r"hidden rows are read.*1 in all, from line 3"):
        assert read(book).ids == ["T", "T"]


@pytest.mark.parametrize("placeholder", ["<v />", "<v>0</v>"])
def test_a_formula_with_no_result_is_named(read, placeholder):
    rows = [["S", "basket put", "A;B", '="0.9;0.1"', 95, 1, 1], ["=A2"] * 7, CALL, [None] * 6 + ["=SUM(G2:G4)"]]
    with pytest.warns(UserWarning, match="formula with no stored result"):
        found = read(workbook(*rows), [("<v />", placeholder)])
    assert len(found.ids) == 3 and sorted(found.problems) == [0, 1]
    assert "weights is a formula with no stored result" in found.problems[0]


def test_a_stored_result_counts_even_if_it_is_zero_or_empty(read):
    book = workbook(["T", "call", "A", '=""', "=50*2", 1, "=1-1"])
    book.calculation.fullCalcOnLoad = False
    results = [
        ('r="D2"', 'r="D2" t="str"'),
        ("50*2</f><v />", "50*2</f><v>100</v>"),
        ("1-1</f><v />", "1-1</f><v>0</v>"),
    ]
    found = read(book, results)
    assert (found.problems, found.strikes[0], found.quantities[0]) == ({}, 100, 0)


def test_a_cell_far_to_the_right_costs_nothing_if_empty_and_counts_if_not(read, monkeypatch):
    book = workbook(*[CALL] * 300)
    for line in range(1, 302):
        book.active.cell(line, 16384).number_format = "0.00"
    monkeypatch.setattr("odhaq_jax.files.tables.cells.MAX_CELLS", 10_000)
    monkeypatch.setattr("odhaq_jax.files.tables.sheets.read_bytes", lambda path: path.read_bytes())
    tracemalloc.start()
    try:
        assert len(read(book).ids) == 300
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()
    book.active.cell(2, 100, "stray")
    with pytest.raises(ValueError, match="limit of 10,000 cells"):
        read(book)


def test_reading_leaves_the_warning_filters_alone(read, monkeypatch):
    with monkeypatch.context() as patch:
        for name in ("catch_warnings", "simplefilter", "filterwarnings"):
            patch.delattr(warnings, name)
        found = read(workbook(CALL))
    assert found.ids == ["T"]
