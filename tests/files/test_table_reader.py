"""One small table, saved in the ways that people save tables."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from odhaq_jax.files.tables import cells
from odhaq_jax.files.tables.reader import read_table

SYNONYMS = {"name": ["label"], "amount": ["sum due"], "day": ["date"]}
CLEAN = "name,amount,day\nCafé,1234.5,2025-03-21\n007,-0.25,2025-01-02\n"
HEADER = ["name", "amount", "day"]
RECORDS = [["Café", 1234.5, datetime.date(2025, 3, 21)], ["007", -0.25, datetime.date(2025, 1, 2)]]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, SYNONYMS, **options)

    return read


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def assert_clean(table):
    columns = table.text("name"), table.numbers("amount").values.tolist(), table.dates("day").values.tolist()
    assert list(map(list, zip(*columns, strict=True))) == RECORDS
    assert not table.problems


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(read, encoding, newline):
    table = read(CLEAN.replace("\n", newline).encode(encoding))
    assert_clean(table)
    assert table.lines.tolist() == [2, 3]


def test_a_legacy_code_page_is_announced_or_asked_for(read):
    with pytest.warns(UserWarning, match="read as cp1252"):
        assert_clean(read(CLEAN.encode("cp1252")))
    russian = CLEAN.replace("Café", "Газпром").encode("cp1251")
    with pytest.raises(ValueError, match=r"line 2.*--encoding"):
        read(russian)
    assert read(russian, encoding="cp1251").text("name")[0] == "Газпром"


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " | "),
        CLEAN.replace(",", "   "),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Name;Amount;Day\nCafé;1.234,50;21.03.2025\n007;-0,25;02.01.2025\n",
        'LABEL,Sum_Due (USD),Date\n"Café","$1,234.50",3/21/2025\n007,(0.25),1/2/2025',
        "Monthly report\nAs of 2025-04-01,,\n\n" + CLEAN + "\nTotal,1234.25,\nSource: synthetic\n\x1a",
        CLEAN.replace("day\n", "day\n,USD,yyyy-mm-dd\n"),
        CLEAN.replace("\n007", "\n,,\n\nname,amount,day\n007"),
        CLEAN.replace("\n", ",,\n"),
    ],
)
def test_layouts(read, text):
    assert_clean(read(text))


def test_lines_count_from_the_top_of_the_file(read):
    assert read('Title\n\nname,amount,day\n"two\nlines",1,\n\nb,2,\n').lines.tolist() == [4, 7]


def test_typed_sources(tmp_path):
    frame = pd.DataFrame(RECORDS, columns=HEADER)
    frame.to_parquet(tmp_path / "table.parquet")
    misnamed = workbook(tmp_path / "table.csv", notes=[["Read me"]], data=[["Title"], [], HEADER, *RECORDS])
    for source in (frame, frame.set_index("name"), tmp_path / "table.parquet", misnamed):
        assert_clean(read_table(source, SYNONYMS))


def test_two_likely_sheets_need_a_choice(tmp_path):
    path = workbook(tmp_path / "table.xlsx", old=[HEADER, RECORDS[0]], new=[HEADER, *RECORDS])
    with pytest.raises(ValueError, match="--sheet 'old' or 'new'"):
        read_table(path, SYNONYMS)
    with pytest.raises(ValueError, match="no sheet 'newer'"):
        read_table(path, SYNONYMS, sheet="newer")
    for sheet in ("NEW", 2, "2"):
        assert_clean(read_table(path, SYNONYMS, sheet=sheet))


def test_the_user_can_name_columns(read):
    assert_clean(read(CLEAN.replace("amount", "Betrag"), columns={"amount": "betrag"}))
    with pytest.raises(ValueError, match="Did you mean 'amount'"):
        read(CLEAN, columns={"amont": "amount"})
    with pytest.raises(ValueError, match="no column 'Betrag'"):
        read(CLEAN, columns={"amount": "Betrag"})
    with pytest.raises(ValueError, match="several columns could be the name"):
        read("name,label\na,b\n").text("name")


def test_what_is_ambiguous_names_its_flag(read):
    text = "name;amount;day\na;1.234;01/02/2025\n"
    with pytest.raises(ValueError, match=r"line 2.*1\.234 or 1234.*--decimal"):
        read(text).numbers("amount")
    with pytest.raises(ValueError, match=r"line 2.*2025-01-02 or 2025-02-01.*--date-order"):
        read(text).dates("day")
    settled = read(text, decimal=",", date_order="mdy")
    assert (settled.numbers("amount").values[0], str(settled.dates("day").values[0])) == (1234, "2025-01-02")


def test_another_column_can_settle_the_decimal_mark(read):
    assert read("name;amount;day\n0,5;1.234;\n").numbers("amount").values.tolist() == [1234]


def test_a_bad_cell_is_reported_and_a_missing_one_is_not(read):
    values, problems = read("name,amount\na,1.5\nb,n/a\nc,12x\n").numbers("amount")
    np.testing.assert_array_equal(values, [1.5, np.nan, np.nan])
    assert problems == {2: "amount '12x' is not a number"}


def test_rows_that_do_not_line_up(read):
    short = CLEAN + "c,1\nd,2,2025-01-01\n"
    with pytest.raises(ValueError, match=r"line 4.*--short-rows"):
        read(short)
    assert not read(short, short_rows="pad").problems
    assert list(read(short, short_rows="drop").problems) == [2]
    assert "4 cells" in read(CLEAN + "c,1,5,2025-01-01\n").problems[2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\xef\xbb\xbf \r\n,,\r\n", "is empty"),
        (b"name,amount,day\n", "no rows of data"),
        (b"x,y\n1,2\n", "no header.*--columns"),
        (np.random.default_rng(0).bytes(4096), "binary"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", "binary"),
        (b"PK\x03\x04 cut short", "cannot be read as an xlsx"),
        (b"PAR1 cut short", "cannot be read as Parquet"),
        (b"\xd0\xcf\x11\xe0", r"old \.xls"),
        (b'name,amount\n"a,1\nb,2\n', "line 2.*quotation mark"),
        (b"name,amount\n" + b"a,1\n" * (cells.MAX_ROWS + 1), "limit of 2,000,000 rows"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(read, content, message):
    with pytest.raises(ValueError, match=f"table.csv.*{message}"):
        read(content)


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(cells.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 500 MB"):
        read_table(tmp_path / "huge.csv", SYNONYMS)


def test_a_workbook_is_limited_by_its_unpacked_size(tmp_path, monkeypatch):
    monkeypatch.setattr("odhaq_jax.files.tables.workbook.MAX_UNPACKED_BYTES", 10**6)
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", " " * (10**6 + 1))
    with pytest.raises(ValueError, match="unpacks to over the limit of 1 MB"):
        read_table(tmp_path / "packed.xlsx", SYNONYMS)
