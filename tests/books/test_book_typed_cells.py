"""Cells of data frames and Parquet files that have a type or labels of their own."""

import datetime
import struct
import uuid
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from odhaq_jax.files.books.reader import read_book
from odhaq_jax.files.books.terms import Terms
from odhaq_jax.files.tables.parquet import interval_as_tenor
from odhaq_jax.files.tables.tenors import parse_tenor

NAMES, TODAY = ["ALDER", "BIRCH", "CEDAR", "TYO:7203"], datetime.date(2026, 1, 15)
CALL = {"payoff": "basket call", "assets": "ALDER;BIRCH", "strike": 100, "maturity": 1}
NINE_TO_ONE = Terms("BasketCall", False, (0, 1), (0.9, 0.1))


def from_frame(change):
    return read_book(pd.DataFrame([CALL | change]), NAMES, TODAY)


@pytest.fixture
def from_parquet(tmp_path):
    def read(**columns):
        pq.write_table(pa.table({name: [cell] * 2 for name, cell in CALL.items()} | columns), tmp_path / "book.parquet")
        return read_book(tmp_path / "book.parquet", NAMES, TODAY)

    return read


@pytest.mark.parametrize(
    "change",
    [
        {"assets": {"BIRCH": 0.1, "ALDER": 0.9}},
        {"assets": pd.Series({"BIRCH": 0.1, "ALDER": 0.9}), "weights": None},
        {"assets": [("BIRCH", 0.1), ("ALDER", 0.9)]},
        {"assets": {"ALDER": 0.9, "BIRCH": 0.1}, "weights": "90%;10%"},
        {"assets": [["BIRCH", 0.1], ["ALDER", 0.9]]},
        {"assets": {"BIRCH", "ALDER"}, "weights": {"BIRCH": 0.1, "ALDER": 0.9}},
        {"assets": "{'BIRCH': 0.1, 'ALDER': 0.9}"},
        {"weights": pd.Series({"BIRCH": 0.1, "ALDER": 0.9})},
        {"weights": {"birch": Decimal("0.1"), "ALDER US Equity": 0.9}},
        {"weights": "BIRCH: 10%, ALDER: 90%"},
        {"weights (%)": {"BIRCH": 10, "ALDER": 90}},
        {"weights": {"BIRCH": 0.1, "ALDER": 0.9}, "assets": None},
        {"weights": pd.Series([0.9, 0.1]), "assets": pd.Series({"first": "ALDER", "second": "BIRCH"})},
    ],
)
def test_a_label_decides_whose_weight_it_is(change):
    assert from_frame(change).terms == [NINE_TO_ONE]


@given(st.permutations(NAMES[:3]), st.permutations(NAMES[:3]), st.lists(st.floats(0.001, 4), min_size=3, max_size=3))
def test_neither_order_matters_to_labelled_weights(listed, labels, sizes):
    weights = {name: sizes[NAMES.index(name)] for name in labels}
    assert from_frame({"assets": listed, "weights": weights}).terms[0].weights == tuple(sizes)


def test_labelled_weights_need_no_column_of_assets():
    book = pd.DataFrame([CALL | {"weights": {"BIRCH": 0.1, "ALDER": 0.9}}]).drop(columns="assets")
    assert read_book(book, NAMES, TODAY).terms == [NINE_TO_ONE]


def test_labelled_fixings_may_cover_more_assets_than_the_trade():
    book = from_frame({"payoff": "worst-of put", "strike": 1, "fixings": {"CEDAR": 7, "BIRCH": 50, "ALDER": 80}})
    assert book.terms[0].weights == (1 / 80, 1 / 50)


def test_a_ticker_with_a_colon_is_not_a_label():
    assert from_frame({"assets": "TYO:7203"}).terms[0].assets == (3,)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"weights": {"ALDER": 0.9, "CEDAR": 0.1}}, "'CEDAR' is not one of them"),
        ({"weights": {"ALDER": 0.9}}, "no number for BIRCH"),
        ({"weights": "ALDER=0.9;alder=0.1"}, "two numbers for alder"),
        ({"weights": pd.Series({1: 0.1, 0: 0.9})}, "'1' is not one of them"),
        ({"assets": {"ALDER": 0.9, "BIRCH": 0.1}, "weights": [0.5, 0.5]}, "disagrees with weights"),
        ({"assets": {"ALDER": "long", "BIRCH": "short"}}, "unknown asset 'ALDER=long'"),
        ({"assets": {"ALDER": 50, "BIRCH": 80}}, "could hold units, percentages or levels"),
        ({"assets": [{"name": "ALDER", "price": 2.0}]}, "unknown asset"),
        ({"assets": {"ALDER", "BIRCH"}, "weights": [0.9, 0.1]}, "assets is a set"),
        ({"assets": {"ALDER", "BIRCH"}, "payoff": "spread call"}, "assets is a set"),
        ({"weights": {0.9, 0.1}}, "weights is a set"),
        ({"strike": {"ALDER": 100}}, "is not a number"),
    ],
)
def test_labels_that_do_not_fit_fail_the_row(change, reason):
    assert reason in from_frame(change).problems[0]


def test_structs_and_maps_keep_their_labels(from_parquet):
    rows = [{"BIRCH": 0.1, "ALDER": 0.9}, {"CEDAR": 0.75, "ALDER": 0.25}]
    records = [[{"ticker": name, "weight": weight} for name, weight in row.items()] for row in rows]
    for column in (pa.array(rows), pa.array(records), pa.array(rows, pa.map_(pa.string(), pa.float64()))):
        assert from_parquet(assets=column).terms == [NINE_TO_ONE, Terms("BasketCall", False, (0, 2), (0.25, 0.75))]


@pytest.mark.parametrize(
    ("column", "ids"),
    [
        (pa.array([Decimal(10**17 + 1), Decimal(10**17 + 2)]), ["100000000000000001", "100000000000000002"]),
        (pa.array([b"T1", "Zürich".encode()]), ["T1", "Zürich"]),
        (pa.array([b"\xff\x00", b"\x00\x01"], pa.binary(2)), ["ff00", "0001"]),
        (pa.array([2**63 + 1, None], pa.uint64()), ["9223372036854775809", ""]),
        (pa.array([uuid.UUID(int=1).bytes, None], pa.uuid()), ["00000000-0000-0000-0000-000000000001", ""]),
    ],
)
def test_an_id_keeps_every_character(from_parquet, column, ids):
    assert from_parquet(id=column).ids == ids


def test_the_items_of_a_list_are_read_like_any_other_cell(from_parquet):
    days = [pd.Timestamp(day, tz="Europe/Berlin") for day in ("2026-03-29", "2027-01-15")]
    book = from_parquet(
        assets=[[b"ALDER", b"BIRCH"]] * 2,
        weights=[[Decimal("1.125"), Decimal("2.000")]] * 2,
        averaging_dates=pa.array([days] * 2, pa.list_(pa.timestamp("us", "Europe/Berlin"))),
    )
    assert book.claim(0).times.tolist() == [0.2, 1] and book.claim(0).given_weights.tolist() == [1.125, 2]


def test_an_interval_is_a_tenor():
    assert parse_tenor(interval_as_tenor(struct.pack("<III", 18, 0, 0))) == (1.5, 18, 0)
    assert parse_tenor(interval_as_tenor(struct.pack("<III", 0, 72, 86_400_000))).years == pytest.approx(0.2)
