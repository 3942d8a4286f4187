"""Synthetic exports of a broker, whose rows name a listed contract by its symbol."""

import datetime

import pytest

from odhaq_jax.files.books.reader import read_book
from odhaq_jax.files.books.terms import Terms

NAMES, TODAY = ["OAK", "ELM", "SPX", "ASH.B"], datetime.date(2026, 3, 2)
SYMBOL, TERMS = "ELM   260417P00080000", {"Strike": "80", "Expiry": "2026-04-17", "Put/Call": "P"}

pytestmark = pytest.mark.filterwarnings("ignore:.*(not used|one unit|as European)")


@pytest.fixture
def read(tmp_path):
    def read(*rows, **options):
        lines = [rows[0].keys(), *(row.values() for row in rows)]
        (tmp_path / "positions.csv").write_text("".join(",".join(line) + "\n" for line in lines))
        return read_book(tmp_path / "positions.csv", NAMES, TODAY, **options)

    return read


@pytest.mark.parametrize(
    "row",
    [
        {"Symbol": SYMBOL, "UnderlyingSymbol": "ELM"} | TERMS,
        {"Symbol": "ELM Apr17'26 80 Put", "Underlying Symbol": "ELM"} | TERMS,
        {"Ticker": "ELMJ6 P80", "Underlying": "ELM"} | TERMS,
        {"Ticker": "ELM", "Underlying asset": "Equity"} | TERMS,
        {"Symbol": SYMBOL} | TERMS,
        {"Symbol": "ELM"} | TERMS,
        {"Symbol": SYMBOL, "Type": "Option", "Strike": ""},
        {"Symbol": SYMBOL},
        {"Option": "ELM260417P00080000"},
        {"id": SYMBOL},
        {"Contract": "ELM US 04/17/26 P80 Equity"},
        {"Symbol": "-ELM260417P80", "Type": "Margin"},
        {"Symbol": "ELM 04/17/2026 80.00 P", "Security Type": "Option"},
        {"Description": "ELM 17APR26 80 P"},
        {"Symbol": "ELMJ6P80", "Underlying name": "ELM"} | TERMS,
        {"Symbol": "ELM", "Hedge": "OAK   260515C00020000"} | TERMS,
    ],
)
def test_the_trade_is_on_the_underlying(read, row):
    book = read(row | {"Quantity": "-3", "Multiplier": "100"})
    assert (book.problems, book.terms) == ({}, [Terms("BasketPut", False, (1,), (1.0,))])
    assert (book.strikes[0], book.maturities[0], book.quantities[0]) == (80, 46 / 365, -300)


def test_a_book_of_nothing_but_symbols_says_what_it_assumes(read):
    with pytest.warns(UserWarning, match="on one unit of its underlying"), pytest.warns(match="priced as European"):
        book = read({"Symbol": SYMBOL}, {"Symbol": "SPXW260320C06000500"}, strict=True)
    assert book.terms[1] == Terms("BasketCall", False, (2,), (1.0,))
    assert (book.strikes.tolist(), book.quantities.tolist()) == ([80, 6000.5], [1, 1])


def test_a_root_lacks_the_dot_of_a_class_of_shares(read):
    assert read({"Symbol": "ASHB  260417P00080000"}).terms[0].assets == (3,)


def test_a_stock_among_the_options_fails_alone_and_a_total_is_left_out(read):
    book = read(*({"Symbol": symbol, "Qty": "1"} for symbol in ("OAK", "ELM", SYMBOL, "Total")))
    assert len(book.ids) == 3 and sorted(book.problems) == [0, 1]
    assert "Symbol 'OAK' is not the symbol of an option" in book.problems[0]


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"Strike": "85"}, "has the strike 80, but Strike is 85"),
        ({"Put/Call": "C"}, "both call and put"),
        ({"Expiry": "2026-05-15"}, "the expiry is 0.203 years away"),
        ({"Underlying": "OAK"}, "is an option on ELM, but Underlying is OAK"),
        ({"Symbol": "ELM1  260417P00080000"}, "adjusted after a split"),
        ({"Symbol": "ASH   260417P00080000", "Underlying": ""}, "unknown asset 'ASH'"),
    ],
)
def test_a_symbol_that_contradicts_its_row_fails_it(read, change, reason):
    assert reason in read({"Symbol": SYMBOL, "Underlying": "ELM"} | TERMS | change).problems[0]


def test_the_column_that_the_user_names_holds_the_assets(read):
    row = {"Ticker": "OAK", "Underlying symbol": "ELM"} | TERMS
    assert read(row).terms[0].assets == (1,)
    assert read(row, columns={"assets": "Ticker"}).terms[0].assets == (0,)
