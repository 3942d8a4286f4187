"""Every file here is synthetic. The layouts are those of common downloads."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from odhaq_jax.files.quotes.chain import ChainOptions, read_chains

DAY = datetime.date(2025, 3, 14)
CLEAN = """\
date,expiry,type,strike,bid,ask,spot
2025-03-14,2025-06-20,call,1000,61.5,62.5,1020.5
2025-03-14,2025-06-20,call,1100,15.25,15.75,1020.5
2025-03-14,2025-12-19,put,1000,48.0,49.0,1020.5
"""


@pytest.fixture
def read(tmp_path):
    def reader(text, name="chain.csv", codec="utf-8", **keywords):
        (tmp_path / name).write_bytes(text.encode(codec))
        spelling = {key: keywords.pop(key) for key in ("date_order", "short_rows", "decimal") if key in keywords}
        (chain,) = read_chains(tmp_path / name, ChainOptions(**keywords), **spelling)
        return chain

    return reader


def rows(chain, value="price"):
    days = np.round(365 * chain.maturity, 6)
    return list(zip(days, chain.strike, chain.is_call, getattr(chain, value).round(10), strict=True))


def assert_clean(chain):
    assert rows(chain) == [(98, 1000, True, 62), (98, 1100, True, 15.5), (280, 1000, False, 48.5)]
    assert (chain.spot, chain.date, chain.dropped) == (1020.5, DAY, ())


SPELLINGS = {
    "as it is": lambda text: text,
    "windows": lambda text: "\ufeff" + text.replace("\n", "\r\n"),
    "tabs": lambda text: text.replace(",", "\t"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "grouped digits": lambda text: text.replace(",1000,", ',"1,000",').replace("1020.5", '"1,020.50"'),
    "upper case": str.upper,
    "title and footer": lambda text: f"Option chain\n\n{text}\nSource: nobody\n",
    "empty rows": lambda text: text.replace("\n", "\n,,,,,,\n"),
    "named months": lambda text: text.replace("2025-06-20", "20-Jun-2025").replace("2025-12-19", "19 December 2025"),
    "month first": lambda text: text.replace("2025-06-20", "06/20/2025").replace("2025-12-19", "12/19/2025"),
    "other names": lambda text: text.replace("expiry,type,strike,bid,ask", "Expiration Date,C/P,K,Best Bid,Offer"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_give_the_clean_result(read, spelling):
    assert_clean(read(SPELLINGS[spelling](CLEAN).replace("C/P", "Call/Put")))


def test_utf16(read):
    assert_clean(read(CLEAN, codec="utf-16"))


def test_a_data_frame(tmp_path):
    (tmp_path / "chain.csv").write_text(CLEAN)
    assert_clean(*read_chains(pd.read_csv(tmp_path / "chain.csv", parse_dates=["date", "expiry"]), ChainOptions()))


def test_side_by_side_under_titles(read):
    chain = read(
        "\nINVENTED INDEX,Last: 1020.5,Change:  2.74\n"
        '"Date: March 14, 2025 at 6:03 PM EDT",Bid: 1019.1,Ask: 1021.9\n'
        "Expiration Date,Calls,Last Sale,Bid,Ask,IV,Strike,Puts,Last Sale,Bid,Ask,IV\n"
        "Fri Jun 20 2025,SPX250620C01000000,0,61.5,62.5,0,1000.00,SPX250620P01000000,31,30,31,0.21\n"
        "Fri Jun 20 2025,SPXW250620C01100000,14,15,16,0.2,1100.00,SPXW250620P01100000,0,0,85,0\n"
    )
    morning = round(98 - 6.5 / 24, 6)  # SPX settles at the open, and SPXW at the close.
    assert rows(chain) == [(morning, 1000, True, 62), (morning, 1000, False, 30.5), (98, 1100, True, 15.5)]
    assert (chain.asset, chain.spot, chain.date) == ("SPX", 1020.5, DAY)
    assert [dropped[:2] for dropped in chain.dropped] == [(6, "zero bid")]


def test_terms_inside_occ_symbols(read):
    chain = read(
        ",contractSymbol,lastTradeDate,strike,lastPrice,bid,ask,impliedVolatility,ticker,spotPrice,timetoMaturity\n"
        "0,XYZ250620C01000000,2025-03-04 19:37:33+00:00,1000.0,70,61.5,62.5,0.21,^XYZ,1020.5,98\n"
        "1,XYZ251219P01002500,2025-01-20 18:02:03+00:00,1002.5,55,48,49,1e-05,^XYZ,1020.5,280\n"
    )
    assert rows(chain) == [(98, 1000, True, 62), (280, 1002.5, False, 48.5)]
    assert (chain.asset, chain.spot, chain.date) == ("^XYZ", 1020.5, DAY)


def test_days_to_expiry_and_no_side(read):
    chain = read("\ufeffStrike;Bid;Ask;Price;Expiry\n1000;61,5;62,5;62;98\n1100;15;16;15,5;98\n1200;3;2;2,5;98\n")
    assert rows(chain) == [(98, 1000, True, 62), (98, 1100, True, 15.5)]
    assert [dropped[:2] for dropped in chain.dropped] == [(4, "crossed")]


def test_mirrored_columns_with_the_expiry_in_the_name(read):
    text = (
        "CALLS,,PUTS\n,OI,IV,LTP,BID,ASK,STRIKE,BID,ASK,LTP,IV,OI,\n"
        ',"1,75,500",-,-,"1,061.50","1,062.50","20,000.00",1.60,1.70,1.60,25.24,12,\n'
        ',2,12.5,14,15,16,"21,500.00",-,-,-,-,-,\n'
    )
    chain = read(text, "option-chain-XYZ-20-Jun-2025.csv", date="2025-03-14")
    assert rows(chain) == [(98, 20000, True, 1062), (98, 20000, False, 1.65), (98, 21500, True, 15.5)]
    with pytest.raises(ValueError, match="--date"):
        read(text, "option-chain-XYZ-20-Jun-2025.csv")


def test_the_date_in_the_name(read):
    chain = read("expiry,strike,call\n2025-06-20,1000,62\n2025-06-20,1100,15.5\n", "xyz_2025-03-14.csv")
    assert rows(chain) == [(98, 1000, True, 62), (98, 1100, True, 15.5)]


def test_a_volatility_grid_on_a_second_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Valo Date", "XYZ Spot"])
    book.active.append([DAY, 2000.0])
    surface = book.create_sheet("Surface")
    surface.append(["date", "timeToMaturity", "forward", "rate", "dividend", 90, 100, 110])
    surface.append([datetime.date(2025, 6, 20), 0.268, 2010.0, 0.025, 0.006, 0.25, 0.2, 0.18])
    surface.append([datetime.date(2025, 12, 19), 0.767, 2030.0, 0.026, 0.007, 0.24, 0.21, None])
    book.save(tmp_path / "grid.xlsx")
    (chain,) = read_chains(tmp_path / "grid.xlsx", ChainOptions())
    assert rows(chain, "volatility") == [
        (98, 1800, False, 0.25), (98, 2000, True, 0.2), (98, 2200, True, 0.18),
        (280, 1800, False, 0.24), (280, 2000, True, 0.21),
    ]  # fmt: skip
    assert {field: values[-1] for field, values in chain.carry.items()} == {"forward": 2030, "rate": 0.026}


def test_a_grid_with_tenors_across(read):
    chain = read("Strike,1M,1Y\n900,25%,24%\n1100,18%,19%\n", spot=1000)
    assert chain.maturity.tolist() == [1 / 12, 1, 1 / 12, 1]
    assert chain.volatility.tolist() == [0.25, 0.24, 0.18, 0.19]


@pytest.mark.parametrize(
    ("text", "flag", "keywords", "expected"),
    [
        ("date,expiry,strike,call\n03/04/2025,05/06/2025,100,5\n", "--date-order", {"date_order": "dmy"}, 63),
        ("expiry,strike,call\n12,100,5\n", "--time-unit", {"time_unit": "months"}, 365),
        ("days,strike,iv\n30,100,2.5\n", "--vol-unit", {"vol_unit": "percent"}, 30),
        ("days,strike,call,volume\n30,100,5\n", "--short-rows", {"short_rows": "pad"}, 30),
        ("days,strike,price\n30,100,5\n", "--side", {"side": "put"}, 30),
        ("strike,call\n100,5\n", "--expiry", {"expiry": "30d"}, 30),
        ("days;strike;call\n30;1,250;5\n", "--decimal", {"decimal": "."}, 30),
        ("days,X,call\n30,100,5\n", "--columns", {"columns": {"strike": "X"}}, 30),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(read, text, flag, keywords, expected):
    with pytest.raises(ValueError, match=flag):
        read(text)
    assert 365 * read(text, **keywords).maturity[0] == pytest.approx(expected)


def test_every_row_is_kept_or_reported(read):
    chain = read(
        "days,type,strike,bid,ask\n30,C,100,5,6\n30,C,105,0,1\n30,C,110,2,1\n30,C,abc,1,2\n0,C,100,1,2\n"
        "30,X,100,1,2\n30,P,100,1,\n30,P,,1,2\n30,P,90,-1,2\n"
    )
    assert chain.line.tolist() == [2]
    reasons = ["zero bid", "crossed", "unreadable", "expired", "unreadable", "no ask", "no strike", "negative"]
    assert [dropped[:2] for dropped in chain.dropped] == list(enumerate(reasons, 3))


def test_selecting_a_side_an_expiry_and_a_day(read):
    assert read(CLEAN, side="put").line.tolist() == [4]
    assert read(CLEAN, expiry="2025-06-20").line.tolist() == [2, 3]
    history = CLEAN + "2025-03-17,2025-06-20,call,1000,70,71,1035\n"
    assert read(history, date="2025-03-17").spot == 1035
    with pytest.raises(ValueError, match="quotes of 2 days"):
        read(history)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty|no header"),
        ("a,b\n1,2\n", "no header"),
        ("days,strike,call_bid,call_ask\n30,100,0,1\n", "1 zero bid"),
    ],
)
def test_files_without_quotes_are_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)
