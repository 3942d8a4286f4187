"""One synthetic chain in the layouts of several vendors, and in forms that must not be believed."""

import datetime

import numpy as np
import pandas as pd
import pytest

import odhaq_jax as oj

DAY, APRIL, JULY = datetime.date(2026, 1, 15), datetime.date(2026, 4, 17), datetime.date(2026, 7, 17)
# Expiry, strike, call and put, at a spot of 2000 and a volatility of 20%.
ROWS = [
    (APRIL, 1900, 138.0, 38.0), (APRIL, 2000, 80.1, 80.1), (APRIL, 2100, 41.6, 141.6),
    (JULY, 1900, 167.2, 67.2), (JULY, 2000, 112.9, 112.9), (JULY, 2100, 72.5, 172.5),
]  # fmt: skip
NEAR, FAR = ROWS[:3], ROWS[3:]
GIVEN = {"date": "2026-01-15", "spot": 2000}


@pytest.fixture
def read(tmp_path):
    def reader(text, name="chain.csv", **keywords):
        (tmp_path / name).write_text(text)
        return oj.read_quotes(tmp_path / name, **keywords)

    return reader


def lines(pattern, rows=ROWS):
    return "".join(pattern.format(e=e, k=k, c=c, p=p, days=(e - DAY).days) + "\n" for e, k, c, p in rows)


def assert_reads(quotes, rows=ROWS):
    found = [(q.option.side, 365 * q.option.maturity, q.option.strike, q.price) for q in quotes]
    right = [(side, (e - DAY).days, k, price) for e, k, c, p in rows for side, price in ((1, c), (-1, p))]
    np.testing.assert_allclose(sorted(found), sorted(right))
    assert (quotes.dropped, quotes.stale) == ((), ())


@pytest.mark.parametrize(
    "form",
    ["%B-%Y", "%b %Y", "%Y%m", "%Y-%m", "%m/%Y", "%b-%y", "%b%y", "%y%m%d", "%y%m%d.0", "%d%m%y", "%b %d", "%d-%b"],
)
def test_abbreviated_expiries_are_read_with_a_note(read, form):
    text = "Expiry,Strike,Call,Put\n" + lines(f"{{e:{form}}},{{k}},{{c}},{{p}}")
    assert_reads(quotes := read(text, **GIVEN))
    assert "is taken as 2026-04-17" in quotes.notes[0]


@pytest.mark.parametrize("zeros", [0, 3, 6, 9])
def test_unix_time_in_any_unit(read, zeros):
    text = "Expiry,Strike,Call,Put\n" + lines("{e},{k},{c},{p}")
    for expiry, seconds in (APRIL, "1776412800"), (JULY, "1784275200"):
        text = text.replace(str(expiry), seconds + "0" * zeros)
    assert_reads(read(text, **GIVEN))


@pytest.mark.parametrize(
    ("expiry", "keywords", "message"),
    [
        ("Apr 27", {}, "third Friday of that month or the next such day"),
        ("270428", {}, "ddmmyy or yymmdd.*--date-order"),
        ("2604", {}, "date in an unknown form"),
        ("17764128000", {}, "date in an unknown form"),
        ("17764128000", {"time_unit": "days"}, "over 100 years"),
    ],
)
def test_expiries_in_doubt_are_refused(read, expiry, keywords, message):
    with pytest.raises(ValueError, match=message):
        read(f"Expiry,Strike,Call\n{expiry},2000,80\n", **GIVEN, **keywords)


def test_old_cboe_labels(read):
    text = "ALD (ALD INDEX),2000.00,+3.10,\nJan 15 2026 @ 14:03 ET,\nCalls,Last Sale,Puts,Last Sale,\n"
    for rows, call, put in (NEAR, "D", "P"), (FAR, "G", "S"):
        label = "{e:%y %b} {k}.00 (ALD{e:%y%d}?{k}-E)"
        text += lines(f"{label.replace('?', call)},{{c}},{label.replace('?', put)},{{p}},", rows)
    assert_reads(quotes := read(text))
    assert (quotes.date, quotes.market.spot[0]) == (DAY, 2000)


@pytest.mark.parametrize("symbol", ["ALD US {e:%m/%d/%y} ?{k} Index", "ALD-{e:%d%b%y}-{k}-?"])
def test_vendors_symbols(read, symbol):
    text = "Name,Mid\n".replace("Name", "Symbol") + lines(symbol.replace("?", "C") + ",{c}")
    assert_reads(read(text + lines(symbol.replace("?", "P") + ",{p}"), **GIVEN))


def test_sections_give_the_expiry_the_day_and_the_market(read):
    text = "Calls,,Puts,\nStrike,Mid,Strike,Mid\n"
    for rows in NEAR, FAR:
        text += lines("{e:%d-%b-%y} ({days}d); CSize 100; R .01; IFwd 2000.00,,,", rows[:1])
        text += lines("{k},{c},{k},{p}", rows)
    assert_reads(quotes := read(text))
    assert (quotes.date, quotes.market.rate) == (DAY, pytest.approx(1e-4))


def test_sections_give_the_year(read):
    text = "Exp. Date,Call,Strike,Put\n"
    for rows in NEAR, FAR:
        text += lines('"{e:%B %d, %Y}",,,', rows[:1]) + lines("{e:%b %d},{c},{k},{p}", rows)
    assert_reads(read(text, **GIVEN))


def test_stacked_tables_keep_their_own_expiry_and_side(read):
    text = "".join(
        f"{side} expiring {rows[0][0]}\nStrike,Price\n" + lines("{k}," + price, rows)
        for rows in (NEAR, FAR)
        for side, price in (("Calls", "{c}"), ("Puts", "{p}"))
    )
    assert_reads(read(text, **GIVEN))
    assert [quote.price for quote in read(text, **GIVEN, side="put", expiry=JULY)] == [67.2, 112.9, 172.5]


@pytest.mark.parametrize(
    ("name", "cell"), [("Effective Date", "2026-01-15"), ("COB", "01/15/2026"), ("ttm_days", "{days}")]
)
def test_the_day_of_the_quotes_from_another_column(read, name, cell):
    assert_reads(read(f"{name},Expiry,Strike,Call,Put\n" + lines(cell + ",{e},{k},{c},{p}")))


def test_the_day_of_a_last_trade_is_not_the_day_of_the_quotes(read):
    with pytest.raises(ValueError, match="--date"):
        read("Last Trade,Expiry,Strike,Call,Put\n" + lines("2026-01-09,{e},{k},{c},{p}"))


@pytest.mark.parametrize("keywords", [{}, GIVEN])
def test_the_expiry_and_the_day_in_the_name(read, keywords):
    text = "Strike,Call,Put\n" + lines("{k},{c},{p}", NEAR)
    assert_reads(read(text, "ald-exp-2026-04-17-monthly-01-15-2026.csv", **keywords), NEAR)


def test_a_time_stamp_between_rows_is_no_expiry(read):
    text = "Days,Strike,Call,Put\n" + lines("{days},{k},{c},{p}", NEAR) + "Updated 2026-01-15,,,\n"
    quotes = read(text + lines("{days},{k},{c},{p}", FAR), **GIVEN)
    assert [365 * quote.option.maturity for quote in quotes] == pytest.approx([92] * 6 + [183] * 6)


def test_moneyness_over_the_forward(read):
    quotes = read("days,forward,moneyness,iv\n92,2000,0.95,0.2\n92,2000,1.05,0.2\n183,2020,1,0.2\n")
    assert [(type(q.option), q.option.strike) for q in quotes] == [(oj.Put, 1900), (oj.Call, 2100), (oj.Call, 2020)]
    assert read("days,forward,K/F,iv\n183,2020,1,0.2\n", spot=2000)[0].option.strike == 2020


@pytest.mark.parametrize(
    ("name", "call", "put"),
    [("IV", "Call", "Put"), ("Art", "C", "P"), ("Type", "Call Option", "Put Option"), ("CP", 1, -1)],
)
def test_sides_under_any_name(read, name, call, put):
    text = f"Expiry,Strike,Price,{name}\n" + lines(f"{{e}},{{k}},{{c}},{call}") + lines(f"{{e}},{{k}},{{p}},{put}")
    assert_reads(read(text, **GIVEN))
    assert [quote.price for quote in read(text, **GIVEN, side="put")] == [row[3] for row in ROWS]


@pytest.mark.parametrize(
    ("text", "keywords", "message"),
    [
        ("Expiry,Strike,Price,Art\n" + lines("{e},{k},{c},K\n{e},{k},{p},V"), {"side": "call"}, "quoted twice"),
        ("Laufzeit,Strike,Call,Put\n" + lines("{days},{k},{c},{p}"), {"expiry": "92d"}, "quoted twice"),
        ("Ende,Strike,Call\n" + lines("{e},{k},{c}", ROWS[2:4]), {"expiry": APRIL}, "'expiry=Ende'"),
        ("Expiry: 2026-04-17\nStrike,Call\n" + lines("{k},{c}", NEAR), {"expiry": JULY}, "its title gives"),
        ("Puts\nExpiry,Strike,Price\n" + lines("{e},{k},{p}", ROWS[:1]), {"side": "call"}, "no quotes of the side"),
    ],
)
def test_a_keyword_does_not_overrule_the_file(read, text, keywords, message):
    with pytest.raises(ValueError, match=message):
        read(text, **GIVEN, **keywords)


HEADER = "Expiry,Strike,Call,Put\n"
WHOLE = HEADER + lines("{e},{k},{c},{p}")


@pytest.mark.parametrize(
    "second",
    [
        f",,,\nVOLX Options,,,\n{HEADER}2026-04-17,20,1.6,1.6\n",
        f"BIRCH\n{HEADER}2026-04-17,2050,90,70\n",
        f"{HEADER}2026-04-17,20,1.6,1.6\n",
        f"{HEADER.upper()}2026-04-17,20,1.6,1.6\n",
        "VOLX\n2026-04-17,20,1.6,1.6\n",
        "Expiry,Strike,Put,Call\n2026-04-17,2200,219,19\n",
    ],
)
def test_a_second_table_is_not_mixed_in(read, second):
    with pytest.raises(ValueError, match=r"line [89]: a second table"):
        read(WHOLE + second, **GIVEN)


@pytest.mark.parametrize("caption", ["", "Page 2 of 2\n", "ALDER options, continued,,\n"])
def test_one_table_over_two_pages(read, caption):
    text = "Alder\n" + HEADER + lines("{e},{k},{c},{p}", NEAR) + caption + HEADER + lines("{e},{k},{c},{p}", FAR)
    assert len(read(text, **GIVEN)) == 12


@pytest.mark.parametrize("columns", [{"ticker": "ALD"}, {}])
def test_adjusted_contracts_are_set_apart(columns):
    frame = pd.DataFrame({"contractSymbol": ["ALD260618C00100000", "ALD1260618C00100000"], "price": [5, 21], **columns})
    quotes = oj.read_quotes(frame, date=DAY, spot=100)
    assert ([quote.price for quote in quotes], quotes.dropped) == ([5], ((3, "adjusted contract", "ALD1"),))
    assert [quote.price for quote in oj.read_quotes(frame, date=DAY, spot=120, asset="ALD1")] == [21]


def in_units(strike=1, price=1):
    return HEADER + lines("{e},{k},{c},{p}", [(e, k * strike, c * price, p * price) for e, k, c, p in ROWS])


@pytest.mark.parametrize(
    ("text", "spot", "keyword", "unit"),
    [
        (in_units(strike=1000), None, "strike_unit", "thousandths"),
        (in_units(strike=1000), 2000, "strike_unit", "thousandths"),
        (in_units(strike=100), None, "strike_unit", "hundredths"),
        (in_units(strike=1 / 20), 2000, "strike_unit", "percent"),
        (in_units(price=1 / 2000), 2000, "price_unit", "underlying"),
        (in_units(price=100), 2000, "price_unit", "hundredths"),
    ],
)
def test_other_units_are_refused_with_advice_that_works(read, text, spot, keyword, unit):
    with pytest.raises(ValueError, match=f"{unit}.*{keyword}="):
        read(text, date=DAY, spot=spot)
    assert_reads(read(text, date=DAY, spot=spot, **{keyword: unit}))


@pytest.mark.parametrize("strikes", [(1900, 2000, 2100), (2000, 2100)])
def test_calls_alone_in_coins(read, strikes):
    text = "Expiry,Strike,Call\n" + lines("{e},{k},{c}", [(e, k, c / 2000, p) for e, k, c, p in ROWS if k in strikes])
    with pytest.raises(ValueError, match="units of the underlying"):
        read(text, **GIVEN)
    assert read(text, **GIVEN, price_unit="currency")[-1].price == 72.5 / 2000


def test_swapped_sides(read):
    with pytest.raises(ValueError, match="swapped"):
        read(HEADER + lines("{e},{k},{p},{c}"), **GIVEN)
