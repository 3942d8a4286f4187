import csv
import datetime
import io
import json
import os
import re
import stat

import numpy as np
import openpyxl
import pandas as pd
import pytest

from odhaq_jax.files.atomic import replacing
from odhaq_jax.files.tables import output
from odhaq_jax.files.tables.workbook import read_workbook

IDS = ["=1+1", "007", "[red]", "#N/A", "@A1", "-5", "-A1", 'a,"b"\nc', "Zürich", "1E5"]
TRADES = pd.DataFrame({"id": IDS, "price": [np.nan, *np.pi * np.arange(-4.0, 5)]})
TABLES = {"trades": TRADES, "assets": pd.DataFrame({"asset": ["A"], "delta": [0.5]})}


def saved(folder, kind):
    output.save(TABLES, folder / f"prices.{kind}", kind)
    return folder / f"prices.{kind}"


def test_csv_keeps_every_digit_and_starts_no_formula(tmp_path):
    with saved(tmp_path, "csv").open(newline="", encoding="utf-8") as file:
        ids, prices = zip(*list(csv.reader(file))[1:], strict=True)
    assert list(ids) == [f"'{text}" if text in ("=1+1", "@A1", "-A1") else text for text in IDS]
    assert prices[0] == "" and list(map(float, prices[1:])) == TRADES["price"][1:].tolist()
    assert (tmp_path / "prices.assets.csv").read_text() == "asset,delta\nA,0.5\n"


@pytest.mark.parametrize("text", ["a;=1+1", "a\t@SUM(1)", "a|-1+1", "a\n+1+1", 'a; "=1+1"', " =1+1", "=1;=2"])
def test_no_separator_bares_a_formula_in_a_csv_cell_or_header(tmp_path, text):
    output.save({"trades": pd.DataFrame({"line": [2], text: [text]})}, tmp_path / "out.csv", "csv")
    written = (tmp_path / "out.csv").read_text()
    assert not [piece for piece in re.split(r"[,;|\t\n]", written) if re.match(r'[ "]*[=@+-]', piece)]
    header, row = csv.reader(io.StringIO(written))
    assert header[1].replace("'", "") == row[1].replace("'", "") == text


def test_an_xlsx_header_is_text_and_no_text_is_taken_for_an_escape(tmp_path):
    output.save({"trades": pd.DataFrame({"=1+1": ["_x0041_"], "id": ["a"]})}, tmp_path / "out.xlsx", "xlsx")
    assert read_workbook("out.xlsx", (tmp_path / "out.xlsx").read_bytes())[0].rows == [("=1+1", "id"), ("_x0041_", "a")]


def test_json_is_strict(tmp_path):
    document = json.loads(saved(tmp_path, "json").read_text(), parse_constant=pytest.fail)
    pd.testing.assert_frame_equal(pd.DataFrame(document["trades"]), TRADES, check_exact=True)
    assert (document["version"], document["assets"]) == (1, [{"asset": "A", "delta": 0.5}])


def test_xlsx_types_ids_as_text(tmp_path):
    workbook = openpyxl.load_workbook(saved(tmp_path, "xlsx"))
    assert [(cell.value, cell.data_type) for cell in workbook["trades"]["A"][1:]] == [(text, "s") for text in IDS]
    assert [cell.value for cell in workbook["trades"]["B"][1:3]] == [None, pytest.approx(-4 * np.pi, rel=1e-15)]
    assert workbook["assets"]["B2"].value == 0.5
    assert workbook.properties.modified.year == 1980


def test_xlsx_has_formats_frozen_headers_and_widths_that_fit(tmp_path):
    day, long = datetime.date(2026, 1, 15), "a reason that is long " * 9
    table = {"id": ["a", long], "line": [2, 3], "value": [-123456789.125, 5e4], "price": [0.01234, np.nan]}
    table |= {"error": 1e-7, "distance": -0.25, "date": [day, None], "stamp": pd.to_datetime([None, day])}
    output.save({"trades": pd.DataFrame(table), "none": pd.DataFrame(table)[:0]}, tmp_path / "out.xlsx", "xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "out.xlsx")["trades"]
    formats = ["@", "0", "#,##0.00", "#,##0.000000", "0.0E+00", "0.0%", "yyyy-mm-dd", "General"]
    assert [cell.number_format for cell in sheet[2]] == formats and sheet["H3"].number_format == "yyyy-mm-dd"
    assert [cell.value for cell in sheet[3]][:7] == [long, 3, 5e4, None, 1e-7, -0.25, None]
    assert sheet.freeze_panes == "B2" and sheet["A1"].font.b and sheet["G2"].value.date() == day
    assert sheet.column_dimensions["A"].width == 80 and sheet.column_dimensions["C"].width > len("-123,456,789.13")


def test_parquet(tmp_path):
    pd.testing.assert_frame_equal(pd.read_parquet(saved(tmp_path, "parquet")), TRADES, check_exact=True)


@pytest.mark.parametrize("kind", output.FORMATS)
def test_equal_tables_give_equal_bytes(tmp_path, kind, monkeypatch):
    first = saved(tmp_path, kind).read_bytes()
    monkeypatch.setattr("time.time", lambda: 2e9)
    assert saved(tmp_path, kind).read_bytes() == first


def test_an_interruption_leaves_all_the_old_files_and_nothing_else(tmp_path, monkeypatch):
    old = {tmp_path / name: f"old {name}" for name in ("prices.csv", "prices.assets.csv")}
    for path, text in old.items():
        path.write_text(text)

    def interrupted_on_the_second(tables, file, kind):
        file.write(b"new")
        if "assets" in tables:
            raise KeyboardInterrupt

    monkeypatch.setattr(output, "write", interrupted_on_the_second)
    with pytest.raises(KeyboardInterrupt):
        saved(tmp_path, "csv")
    assert {path: path.read_text() for path in tmp_path.iterdir()} == old


@pytest.mark.skipif(os.name != "posix", reason="needs links and permission bits")
def test_replacing_keeps_a_link_and_the_permissions(tmp_path):
    (target := tmp_path / "target").touch(mode=0o600)
    (link := tmp_path / "link").symlink_to(target)
    with replacing(link) as file:
        file.write(b"new")
    assert link.is_symlink() and target.read_text() == "new" and stat.S_IMODE(target.stat().st_mode) == 0o600


def test_xlsx_has_a_row_limit():
    with pytest.raises(ValueError, match="1,048,575"):
        output.check_rows("xlsx", 2**20)
