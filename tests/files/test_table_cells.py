"""Numbers and dates as people write them."""

import calendar
import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from odhaq_jax.files.spelling import Spelling, suggest
from odhaq_jax.files.tables.dates import dates_in, likely_orders, parse_date
from odhaq_jax.files.tables.numerals import depends_on_mark, parse_number
from odhaq_jax.files.tables.tenors import parse_tenor


@pytest.mark.parametrize(
    ("text", "mark", "number"),
    [
        ("1,234.5", ".", 1234.5),
        ("1.234,5", ",", 1234.5),
        ("1\u202f234,5", ",", 1234.5),
        ("1'234.5", ".", 1234.5),
        ("1,23,456", ".", 123456),
        ("12.5 %", ".", 0.125),
        ("-$3", ".", -3),
        ("3,5 €", ",", 3.5),
        ("(3.5)", ".", -3.5),
        ("1.500,00-", ",", -1500),
        ("\u22122", ".", -2),
        ("1,2E+3", ",", 1200),
        ("\uff11\uff12", ".", 12),
        ("'7", ".", 7),
        (".5", ".", 0.5),
    ],
)
def test_numbers(text, mark, number):
    assert parse_number(text, mark) == number


@pytest.mark.parametrize("text", ["", "abc", "1,5", "1.2.3", "12,34.5", "1e999", "inf", "nan", "1_000", "0x10", "1 2"])
def test_what_is_no_number(text):
    assert parse_number(text, ".") is None


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_every_float_reads_back_under_either_mark(number):
    assert parse_number(repr(number), ".") == number == parse_number(repr(number).replace(".", ","), ",")


def test_only_groups_of_three_are_ambiguous():
    assert [depends_on_mark(text) for text in ("1,234", "1.234", "0.234", "1.23", "1234")] == [1, 1, 0, 0, 0]


@pytest.mark.parametrize(
    "cell",
    [
        *("2025-03-21", "2025/3/21", "21.03.2025", "21.3.25", "21/03/2025", "21-Mar-25", "21MAR2025", "20250321"),
        *("March 21st, 2025", "Fri Mar 21 2025", "2025-03-21T16:00:00Z", "21/03/2025 00:00", "45737", 45737.5),
        datetime.date(2025, 3, 21),
    ],
)
def test_dates(cell):
    assert parse_date(cell) == datetime.date(2025, 3, 21)


@pytest.mark.parametrize("cell", ["", "0.5", "100", "31/02/2025", "2025-13-01", "March", "3M"])
def test_what_is_no_date(cell):
    assert parse_date(cell) is None


def test_the_order_of_dates_follows_from_the_ones_that_tell():
    assert likely_orders(["01/02/2025", "03/21/2025"]) == ["mdy"]
    assert likely_orders(["01/02/2025"]) == ["dmy", "mdy"]
    assert likely_orders(["01.02.2025"]) == ["dmy"]


@pytest.mark.parametrize("text", ["18M", "1.5y", "1Y6M", "1y 6m", "1 year and 6 months", "P1Y6M", "1Y+6M", "18-month"])
def test_a_tenor_may_have_several_units(text):
    assert parse_tenor(text) == (1.5, 18, 0)


@pytest.mark.parametrize("text", ["6M 1Y", "1Y 18M", "1Y 2Y", "1Y6", "M"])
def test_what_is_no_tenor(text):
    assert parse_tenor(text) is None


def test_a_tenor_stops_at_the_end_of_a_short_month():
    start = datetime.date(2027, 1, 31)
    assert parse_tenor("1M").years_left(start, start) == 28 / 365


@given(
    st.dates(datetime.date(2000, 1, 1), datetime.date(2050, 1, 1)),
    st.integers(0, 9),
    st.integers(1, 11),
    st.integers(0, 27),
)
def test_a_tenor_ends_on_the_same_day_whenever_it_is_valued(start, years, months, elapsed):
    year, month = divmod(12 * (start.year + years) + start.month - 1 + months, 12)
    end = datetime.date(year, month + 1, min(start.day, calendar.monthrange(year, month + 1)[1]))
    today = start + datetime.timedelta(elapsed)
    assert parse_tenor(f"{years}Y{months}M").years_left(start, today) == (end - today).days / 365


def test_the_mark_before_an_exponent_is_decimal():
    assert (parse_number("1.200E+03", "."), parse_number("1.200E+03", ",")) == (1200, None)


def test_dates_in_a_title():
    assert dates_in("chain-21-Aug-2025 as of 2025-08-01, 120 rows") == ["21-Aug-2025", "2025-08-01"]


@pytest.mark.parametrize("keyword", ["decimal", "date_order", "short_rows", "separator"])
def test_a_wrong_spelling_option_is_named(keyword):
    with pytest.raises(ValueError, match=keyword):
        Spelling(**{keyword: "wrong"})


def test_suggestions_ignore_case_and_stay_short():
    assert suggest("aldr", ["ALDER", "BIRCH"]) == "Did you mean 'ALDER'?"
    assert suggest("oak", ["ALDER", "BIRCH"]) == "Choose from ALDER, BIRCH."
    assert suggest("oak", map(str, range(200))).endswith("18, 19...")
