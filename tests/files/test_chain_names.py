"""What vendors call the spot, the days to expiry, deltas and the style of exercise. All quotes are synthetic."""

import datetime

import pandas as pd
import pytest

import odhaq_jax as oj
from odhaq_jax.files.quotes.chain import ChainOptions, read_chains

PRICES = pd.DataFrame({"expiry": "2026-06-19", "strike": [90, 100, 110], "type": "call", "price": [12.1, 5.4, 1.9]})
DAY = datetime.date(2026, 3, 10)  # 101 days before the expiry.


@pytest.mark.parametrize(
    "name",
    [
        "Price of Underlying", "UnderlyingPrice", "undPrice", "stkPx", "UndrlygPric", "[UNDERLYING_LAST]", "S",
        "active_underlying_price_1545", "underlying_asset.price", "stock_price_close", "Adjusted Stock Close Price",
        "Underlying Last Price", "Spot Px", "spot_ref", "Index Value", "Index Close", "Share Price ($)", "UL Price",
        "Current Stock Price", "OPT_UNDL_PX", "underlying_mid", "Underlying Spot", "baseLastPrice", "Price~",
        "Asset Price", "Underlying Settlement Price", "Ref Price", "Cash Price", "Kurs Basiswert",
    ],
)  # fmt: skip
def test_names_of_the_spot(name):
    quotes = oj.read_quotes(PRICES.assign(**{name: 101.5}), date=DAY)
    assert (quotes.market.spot.tolist(), [quote.price for quote in quotes]) == ([101.5], PRICES.price.tolist())


def test_the_spot_is_the_mid_of_the_underlyings_bid_and_ask():
    frame = PRICES.assign(underlying_bid_1545=101.0, underlying_ask_1545=102.0)
    assert oj.read_quotes(frame, date=DAY).market.spot.tolist() == [101.5]


@pytest.mark.parametrize("name", ["Underlying Volume", "Underlying Change", "Stock Price Change", "Underlying ID"])
def test_other_facts_of_the_underlying_are_not_its_spot(name):
    with pytest.raises(ValueError, match="nothing gives the spot"):
        oj.read_quotes(PRICES.assign(**{name: 101.5}), date=DAY)


def test_a_price_that_differs_for_each_option_is_not_the_spot():
    with pytest.raises(ValueError, match="nothing gives the spot"):
        oj.read_quotes(PRICES.assign(**{"Base Price": [12.0, 5.5, 2.0]}), date=DAY)


def test_a_column_that_may_be_the_spot_is_named_when_the_spot_is_implied():
    puts = PRICES.assign(type="put", price=PRICES.price + PRICES.strike - 101)
    quotes = oj.read_quotes(pd.concat([PRICES, puts]).assign(XYZ=101.5), date=DAY, rate=0.0)
    assert quotes.market.spot.tolist() == [101]
    assert "--columns 'spot=XYZ'" in " ".join(quotes.notes)


@pytest.mark.parametrize(
    "name",
    [
        "days_left", "Days Remaining", "daysToExpiration", "Days till Expiry", "Days to Exp.", "remaining_days", "DTX",
        "Calendar Days", "No. of Days", "days2exp", "Time Left (days)", "Expires In (days)", "Days to Go", "exp_days",
        "Residual Maturity (days)", "Life (days)", "Restlaufzeit (Tage)",
    ],
)  # fmt: skip
def test_names_of_the_days_to_expiry(name):
    frame = PRICES.assign(**{name: 101})
    assert oj.read_quotes(frame, spot=100).date == DAY
    assert oj.read_quotes(frame.drop(columns="expiry"), spot=100)[0].option.maturity == pytest.approx(101 / 365)


@pytest.mark.parametrize("name", ["Trading Days Left", "Business Days to Expiry", "Days Since Last Trade"])
def test_other_counts_of_days_do_not_give_the_date(name):
    with pytest.raises(ValueError, match="not the day of its quotes"):
        oj.read_quotes(PRICES.assign(**{name: 70}), spot=100)


TENORS = "\n".join(f"{tenor},0.29,0.26,0.24,0.23,0.235" for tenor in ("1M", "3M", "1Y"))


@pytest.mark.parametrize(
    "text",
    [
        f"Tenor,10DP,25DP,ATM,25DC,10DC\n{TENORS}",
        f"Expiry,10D Put,25D Put,ATM,25D Call,10D Call\n{TENORS}",
        f",10P,25P,50,25C,10C\n{TENORS}",
        f"Tenor,ATM,25D RR,25D BF,10D RR,10D BF\n{TENORS}",
        f"Tenor,10Δ,25Δ,50Δ,75Δ,90Δ\n{TENORS}",
        f"Tenor,10D,25D,50D,75D,90D\n{TENORS}",
        f"Tenor,D10,D25,D50,D75,D90\n{TENORS}",
        f"Tenor,10,25,50,75,90\n{TENORS}",
        f"Tenor,0.1,0.25,0.5,0.75,0.9\n{TENORS}",
        f"Tenor,10%,25%,50%,75%,90%\n{TENORS}",
        f"Tenor,-10,-25,50,25,10\n{TENORS}",
        f"Tenor/Delta,20,35,50,60,70\n{TENORS}",
        f"Volatility by delta\nTenor,20,35,50,60,70\n{TENORS}",
        "Delta,1M,3M\n25,0.26,0.25\n50,0.24,0.24\n75,0.23,0.23",
        ",1M,3M\n25DP,0.26,0.25\nATM,0.24,0.24\n25DC,0.23,0.23",
        "date,days,delta,impl_volatility,cp_flag\n2026-03-10,30,25,0.24,C\n2026-03-10,30,-25,0.26,P",
        "tenor,pillar,vol\n1M,25DP,0.26\n1M,ATM,0.24\n1M,25DC,0.23",
    ],
    ids=lambda text: text.partition("\n")[0],
)
def test_quotes_by_delta_are_refused_as_that(tmp_path, text):
    (tmp_path / "surface.csv").write_text(text, encoding="utf-8")
    with pytest.raises(ValueError, match="by delta"):
        oj.read_quotes(tmp_path / "surface.csv", spot=52.0, date=DAY)


@pytest.mark.parametrize(
    ("text", "count"),
    [
        (f"Delta Air Lines\nTenor,40,45,50,55,60\n{TENORS}", 15),
        (f"Tenor,25,37.5,50,62.5,75\n{TENORS}", 15),
        ("Strike,10D,25D\n45,0.26,0.25\n50,0.24,0.24\n55,0.23,0.23", 6),
        ("days,strike,delta,iv\n30,50,0.6,0.24\n30,55,0.3,0.23", 2),
    ],
)
def test_quotes_by_strike_are_not_taken_for_deltas(tmp_path, text, count):
    (tmp_path / "surface.csv").write_text(text)
    assert len(oj.read_quotes(tmp_path / "surface.csv", spot=52.0, date=DAY)) == count


@pytest.mark.parametrize(
    ("name", "cell", "style"),
    [
        ("style", "American", "american"),
        ("details.exercise_style", "american", "american"),
        ("exercise_style", "A", "american"),
        ("OPT_EXER_TYP", "Amer", "american"),
        ("A/E", "A", "american"),
        ("Kind", "AMERICAN", "american"),
        ("is_american", True, "american"),
        ("European", "N", "american"),
        ("Exercise", "Bermudan", "bermudan"),
        ("style", "E", "european"),
        ("is_american", 0, "european"),
        ("Company", "American Express", ""),
        ("Exchange", "A", ""),
        ("Exchange", "American", ""),
        ("Settlement Style", "AM", ""),
    ],
)
def test_the_style_that_a_column_states(name, cell, style):
    frame = PRICES.assign(**{name: cell})
    assert read_chains(frame, ChainOptions(date=DAY))[0].style.tolist() == [style] * 3
    notes = " ".join(oj.read_quotes(frame, date=DAY, spot=100).notes)
    assert ("early exercise" in notes) == (style in ("american", "bermudan"))


@pytest.mark.parametrize(
    ("title", "is_american"),
    [
        ("Exercise style: American", True),
        ("Style,American", True),
        ("ELM options (American)", True),
        ("American-style options on ELM", True),
        ("American Airlines options", False),
        ("Exercise style: European", False),
    ],
)
def test_the_style_that_a_title_states(tmp_path, title, is_american):
    (tmp_path / "chain.csv").write_text(f"{title}\n{PRICES.to_csv(index=False)}")
    notes = " ".join(oj.read_quotes(tmp_path / "chain.csv", date=DAY, spot=100).notes)
    assert ("3 of the 3 quotes are American" in notes) == is_american
