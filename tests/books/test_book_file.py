import datetime
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from odhaq_jax.files.books.reader import read_book
from odhaq_jax.files.books.terms import Terms

EXAMPLE = Path(__file__).parents[2] / "examples" / "book.csv"
NAMES = ["ALDER", "BIRCH", "CEDAR", "ELM", "HAZEL", "LARCH", "S&P 500"]
TODAY = datetime.date(2026, 1, 15)
HEADER = "id,payoff,assets,weights,strike,maturity,quantity\n"
GOOD = "good,call,ALDER,,100,0.5,1\n"


@pytest.fixture
def read(tmp_path):
    def read(content, names=NAMES, date=TODAY, **options):
        path = tmp_path / "book.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_book(path, names, date, **options)

    return read


def assert_is_the_example(book):
    example = read_book(EXAMPLE, NAMES, TODAY)
    assert (book.ids, book.terms, book.problems) == (example.ids, example.terms, {})
    for column in ("strikes", "maturities", "quantities"):
        np.testing.assert_array_equal(getattr(book, column), getattr(example, column))


@pytest.mark.parametrize(
    ("cells", "terms"),
    [
        ("Put,birch,", Terms("BasketPut", False, (1,), (1.0,))),
        ("C,S&P 500,", Terms("BasketCall", False, (6,), (1.0,))),
        ("BasketPut,BIRCH;ALDER,0.4;0.6", Terms("BasketPut", False, (0, 1), (0.6, 0.4))),
        ('basket_put,"ALDER, S&P 500","0.6, 0.4"', Terms("BasketPut", False, (0, 6), (0.6, 0.4))),
        ('basket put,ALDER BIRCH,"0,6 0,4"', Terms("BasketPut", False, (0, 1), (0.6, 0.4))),
        ('basket put,ALDER/BIRCH,"1,-2"', Terms("BasketPut", False, (0, 1), (1.0, -2.0))),
        ("basket put,ALDER|BIRCH,60 %|40 %", Terms("BasketPut", False, (0, 1), (0.6, 0.4))),
        ("basket call,['ALDER' 'BIRCH'],", Terms("BasketCall", False, (0, 1), (0.5, 0.5))),
        ("spread,BIRCH;ALDER,", Terms("BasketCall", False, (0, 1), (-1.0, 1.0))),
        ("Worst-of put,ALDER;BIRCH,", Terms("PutOnMin", False, (0, 1), (1.0, 1.0))),
        ("digital best of call,ALDER;BIRCH,1;2", Terms("CallOnMax", True, (0, 1), (1.0, 2.0))),
    ],
)
def test_terms(read, cells, terms):
    assert read(f"{HEADER}x,{cells},100,1,1\n").terms == [terms]


def test_each_maturity_speaks_for_itself(read):
    cells = ["2", "0.25", "6M", "73d", "2027-01-15", "15 Jan 2027", "46402", "20270115", "2026-01-15"]
    book = read(HEADER + "".join(f"x,call,ALDER,,100,{cell},1\n" for cell in cells))
    np.testing.assert_allclose(book.maturities, [2, 0.25, 0.5, 0.2, 1, 1, 1, 1, 0], rtol=1e-15)


def test_counts_that_may_be_days_need_a_unit(read):
    text = HEADER + "x,call,ALDER,,100,10,1\ny,call,ALDER,,100,73,1\n"
    with pytest.raises(ValueError, match=r"line 3.*--time-unit"):
        read(text)
    for book in (read(text, time_unit="days"), read(text.replace("maturity", "Maturity (days)"))):
        assert book.maturities[1] == pytest.approx(0.2)


def test_maturity_and_expiry_may_both_be_columns(read):
    rows = ["1,", ",2027-01-15", "1,2027-01-16", "2,2027-01-15"]
    book = read("payoff,strike,maturity,expiry\n" + "".join(f"call,100,{row}\n" for row in rows), names=["ONLY"])
    assert book.maturities[:3].tolist() == [1, 1, 366 / 365]
    assert book.problems == {3: "the expiry is 1.000 years away, but the maturity is 2.000 years"}


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("baskt put,ALDER,,100,1,1", "unknown payoff 'baskt put'. Did you mean 'basket put'?"),
        (",ALDER,,100,1,1", "payoff is missing"),
        ("call,ALDR,,100,1,1", "unknown asset 'ALDR'. Did you mean 'ALDER'?"),
        ("call,,,100,1,1", "assets are missing"),
        ("call,;,,100,1,1", "hold no name"),
        ("call,ALDER;ELM,,100,1,1", "Did you mean 'basket call'?"),
        ("basket put,ELM;elm,,100,1,1", "listed twice"),
        ("basket put,ALDER;ELM,1;2;3,100,1,1", "3 weights for 2 assets"),
        ('basket put,ALDER;ELM,"0,6",100,1,1', "weights"),
        ("basket put,ALDER;ELM,1;x,100,1,1", "not a list of numbers"),
        ("basket put,ALDER;ELM,1;;2,100,1,1", "not a list of numbers"),
        ("put on min,ALDER;ELM,1;-1,100,1,1", "must be positive"),
        ("spread,ALDER;ELM,1;1,100,1,1", "both signs"),
        ("exchange,ALDER;ELM,,5,1,1", "has no strike"),
        ("call,ALDER,,,1,1", "strike is missing"),
        ("call,ALDER,,1OO,1,1", "strike '1OO' is not a number"),
        ("call,ALDER,,95%,1,1", "percentage"),
        ("call,ALDER,,100,,1", "maturity is missing"),
        ("call,ALDER,,100,soon,1", "maturity 'soon' is not a date, a tenor"),
        ("call,ALDER,,100,-1,1", "negative"),
        ("call,ALDER,,100,2027,1", "over the limit of 100 years"),
        ("call,ALDER,,100,2026-01-14,1", "before the valuation date, 2026-01-15"),
        ("call,ALDER,,100,1,", "quantity is missing"),
        ("call,ALDER,,100,1,inf", "quantity 'inf' is not a number"),
        ("call,ALDER,100,1,1", "6 of the header's 7 cells"),
        ("basket put,ALDER,ELM,,100,1,1", "8 cells"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*could be months")
def test_a_bad_row_gets_its_reason_and_spares_the_others(read, row, reason):
    book = read(f"{HEADER}{GOOD}\nbad,{row}\n{GOOD}")
    assert list(book.problems) == [1] and reason in book.problems[1]
    assert book.lines.tolist() == [2, 4, 5]
    assert [terms is None for terms in book.terms] == [False, True, False]


def test_a_quantity_is_not_shrunk_a_thousandfold_in_silence(read):
    text = HEADER + GOOD + "x,call,ALDER,,100,0.5,-1.500\n"
    with pytest.raises(ValueError, match=r"line 3.*-1\.5 or -1500.*--decimal"):
        read(text)
    assert read(text, decimal=".").quantities[1] == -1.5
    assert read(text.replace("-1.500", '"-1,500"')).quantities[1] == -1500


def test_an_expiry_needs_a_valuation_date(read):
    assert "date = " in read(HEADER + "x,call,ALDER,,100,2027-01-15,1\n", date=None).problems[0]


def test_no_column_is_passed_over_in_silence(read):
    with pytest.raises(ValueError, match=r"unknown column 'wieghts'\. Did you mean 'weights'"):
        read(HEADER.replace("weights", "wieghts") + GOOD)
    with pytest.raises(ValueError, match="quotes are not a book"):
        read("asset,type,strike,expiry,bid,ask\nALDER,put,90,2027-01-15,1.1,1.2\n")
    with pytest.raises(ValueError, match="no strike column"):
        read(HEADER.replace("strike", "level") + GOOD)
    with pytest.warns(UserWarning, match="not used: 'type', 'trader'"):
        assert not read(f"type,trader,{HEADER}Hedge,Ann,{GOOD}").problems


def test_the_example_as_a_european_spreadsheet_saves_it(read):
    frame = pd.read_csv(EXAMPLE, dtype=str).replace({r"\.": ",", r"(\d{4})-(\d\d)-(\d\d)": r"\3.\2.\1"}, regex=True)
    frame["quantity"] = [f"{int(quantity):,}".replace(",", ".") for quantity in frame["quantity"]]
    text = frame.rename(columns=str.title).to_csv(sep=";", index=False, lineterminator="\r\n")
    assert '"0,6;0,4";95;1;1.500\r\n' in text
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        assert_is_the_example(read(text.encode(encoding)))


def test_the_example_as_xlsx_parquet_and_a_data_frame(read):
    frame = pd.read_csv(EXAMPLE)
    typed = frame.assign(maturity=[datetime.date.fromisoformat(c) if "-" in c else c for c in frame["maturity"]])
    typed.to_excel(workbook := io.BytesIO(), index=False, startrow=2, startcol=1)
    assert_is_the_example(read(workbook.getvalue()))
    assert_is_the_example(read(frame.assign(assets=frame["assets"].str.split(";")).to_parquet()))
    assert_is_the_example(read(frame.to_csv()))
    assert_is_the_example(read_book(frame, NAMES, TODAY))


@given(st.lists(st.floats(-1e6, 1e6) | st.sampled_from([1.125, 2.375]), min_size=2, max_size=2))
def test_lists_in_a_data_frame_are_read_exactly(weights):
    trade = {"payoff": "basket put", "assets": NAMES[:2], "weights": weights, "strike": 1, "maturity": 1}
    assert read_book(pd.DataFrame([trade]), NAMES, None).terms[0].weights == tuple(weights)


def test_trades_have_the_same_terms_however_they_are_spelled(read):
    rows = ["basket put,ALDER;ELM,,110,1", "BasketPut,elm;alder,0.5;0.5,90,12M", "basket put,ALDER;ELM,,110,2027-01-15"]
    book = read(HEADER + "".join(f"x,{row},1\n" for row in rows))
    assert len(set(book.terms)) == 1 and book.maturities.tolist() == [1, 1, 1]
