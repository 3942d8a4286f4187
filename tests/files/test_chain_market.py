"""`read_quotes`: the market that comes with synthetic chains, and the quotes that it rules out."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

import odhaq_jax as oj

EARLIER = oj.MarketFile(
    ["A", "B", "C"], oj.Market([100, 50, 20], 0.03, [0.01, 0.02, 0.0]), oj.GBM([0.2] * 3), datetime.date(2025, 3, 14)
)


def chain(forwards, rates, years=(0.5, 2.0), spread=0.0, seed=0):
    """Black prices of calls and puts, with mids that are noisy within the spread."""
    rows, random = [], np.random.default_rng(seed)
    for forward, rate, maturity in zip(forwards, rates, years, strict=True):
        deviation = 0.25 * np.sqrt(maturity)
        for strike in forward * np.exp(np.linspace(-1.5, 1.5, 21) * deviation):
            for side in (1, -1):
                d = np.log(forward / strike) / deviation + deviation / 2
                mid = (
                    np.exp(-rate * maturity) * side * (forward * ndtr(side * d) - strike * ndtr(side * (d - deviation)))
                )
                mid += spread * random.uniform(-0.25, 0.25)
                rows.append((maturity, "CP"[side < 0], strike, mid - spread / 2, mid + spread / 2))
    return pd.DataFrame(rows, columns=["years", "type", "strike", "bid", "ask"])


@given(st.floats(80, 120), st.floats(80, 120), st.floats(-0.02, 0.2), st.floats(-0.02, 0.2))
def test_parity_gives_each_expirys_forward_and_discount(near, far, short_rate, long_rate):
    market = oj.read_quotes(chain([near, far], [short_rate, long_rate]), spot=100).market
    np.testing.assert_allclose([market.forward(0.5)[0], market.forward(2.0)[0]], [near, far], rtol=1e-9)
    np.testing.assert_allclose([market.discount(0.5), market.discount(2.0)], np.exp([-short_rate / 2, -2 * long_rate]))


def test_parity_shrugs_off_stale_quotes():
    frame = chain([101, 106], [0.03, 0.04], spread=0.04)
    frame.loc[[0, 2, 20, 43], ["bid", "ask"]] += 3.0
    market = oj.read_quotes(frame, spot=100).market
    np.testing.assert_allclose(market.rate.zero_rates, [0.03, 0.04], atol=1e-3)
    assert market.forward(0.5)[0] == pytest.approx(101, abs=0.01)


def test_a_few_days_give_a_forward_and_a_spot_but_no_rate():
    quotes = oj.read_quotes(chain([100.2], [0.05], years=[3 / 365], spread=0.05))
    assert quotes.market.rate == 0
    assert quotes.market.spot[0] == pytest.approx(100.2, abs=0.01)
    assert "--rate" in quotes.notes[0] and "spot is taken as" in quotes.notes[1]


def test_keywords_overrule_parity():
    frame = chain([101, 106], [0.03, 0.03])
    assert oj.read_quotes(frame, spot=100, rate=0.03).market.forward(2.0)[0] == pytest.approx(106)
    quotes = oj.read_quotes(frame, spot=100, rate=0.02, dividend=0.01)
    assert (quotes.market.rate, quotes.market.dividend, quotes.notes) == (0.02, 0.01, ())


@pytest.mark.parametrize("cells", ["0.03,0.01", "3%,1%", "3.0,0.01"])
def test_columns_of_rates(tmp_path, cells):
    (tmp_path / "q.csv").write_text(f"days,strike,call,spot,rate,dividend yield\n365,100,9,100,{cells}\n")
    market = oj.read_quotes(tmp_path / "q.csv").market
    assert (market.rate, market.dividend) == pytest.approx((0.03, 0.01))


@pytest.mark.parametrize(
    ("title", "expected"),
    [("Rate: 3%,Dividend yield: 0.01", (0.03, 0.01)), ("Interest rate,0.03\nDividend,0.15", (0.03, 0.0))],
)
def test_rates_in_titles(tmp_path, title, expected):
    (tmp_path / "q.csv").write_text(f"{title}\ndays,strike,call,spot\n365,100,9,100\n")
    market = oj.read_quotes(tmp_path / "q.csv").market
    assert (market.rate, market.dividend) == pytest.approx(expected)


@pytest.mark.parametrize("field", ["rate", "dividend"])
def test_a_yield_of_unclear_unit_is_refused(field):
    frame = pd.DataFrame({"days": [365], "strike": 100, "call": 9, "spot": 100, field: 0.75})
    with pytest.raises(ValueError, match=f"unclear.*--{field}"):
        oj.read_quotes(frame)
    assert getattr(oj.read_quotes(frame, **{field: 0.0075}).market, field) == 0.0075


def test_impossible_prices_are_dropped_with_their_lines(tmp_path):
    (tmp_path / "q.csv").write_text("days,type,strike,price\n365,C,80,19\n365,C,100,8\n365,P,90,95\n365,P,120,19.5\n")
    quotes = oj.read_quotes(tmp_path / "q.csv", spot=100)
    assert (len(quotes), quotes.lines, quotes[0].price, type(quotes[0].option)) == (1, (3,), 8, oj.Call)
    expected = [(2, "below intrinsic"), (4, "above the upper bound"), (5, "below intrinsic")]
    assert [dropped[:2] for dropped in quotes.dropped] == expected


def named(**columns):
    terms = {"expiry": "2026-03-14", "strike": [50, 100, 55, 110], "call": [5, 9, 3, 5]}
    return pd.DataFrame({"ticker": ["B", "a", "b", "A"]} | terms | columns)


def test_several_assets_have_their_own_spots():
    quotes = oj.read_quotes(named(spot=[51, 99, 51, 99]), date="2025-03-14")
    assert (quotes.assets, quotes.market.spot.tolist()) == (("B", "a"), [51, 99])
    assert [quote.option.asset for quote in quotes] == [0, 1, 0, 1]
    assert len(oj.read_quotes(named(), date="2025-03-14", asset="A", spot=99)) == 2


def test_the_roots_of_symbols_tell_assets_apart():
    symbols = ["AB260314C00050000", "XYZ260314C00100000"]
    frame = pd.DataFrame({"symbol": symbols, "price": [5, 9], "spot": [51, 99]})
    assert oj.read_quotes(frame, date="2025-03-14").assets == ("AB", "XYZ")


def test_a_market_file_numbers_the_assets_and_fills_the_gaps():
    quotes = oj.read_quotes(named(), market=EARLIER)
    assert [quote.option.asset for quote in quotes] == [1, 0, 1, 0]
    assert (quotes[0].option.maturity, quotes.assets, quotes.notes) == (1, ("A", "B", "C"), ())
    np.testing.assert_allclose(quotes.market.forward(1.0), EARLIER.market.forward(1.0))


def test_newer_quotes_move_the_market_and_say_so():
    quotes = oj.read_quotes(named(spot=[51, 100, 51, 100], date="2025-03-17"), market=EARLIER)
    assert quotes.market.spot.tolist() == [100, 51, 20]
    assert quotes.notes == (
        "The valuation date moves from 2025-03-14 to 2025-03-17.",
        "The spot of B moves from 50 to 51.",
    )


@pytest.mark.parametrize(
    ("frame", "keywords", "message"),
    [
        (named(), {"date": "2025-03-14"}, "spot of B"),
        (named(), {"date": "2025-03-14", "spot": 100}, "one spot cannot serve"),
        (named(), {"date": "2025-03-14", "asset": "Z"}, "no quotes on 'Z'"),
        (named(ticker="Z", spot=100), {"market": EARLIER}, "'Z', which is not in the market"),
        (named(spot=100).drop(columns="ticker"), {"market": EARLIER}, "does not say which"),
        (named(), {"market": EARLIER.market}, "must be a MarketFile"),
        (named(spot=[50, 99, 50, 99]).drop(columns="ticker"), {"date": "2025-03-14"}, "runs from 50 to 99"),
        (named(), {"rate": 4.5}, "fraction"),
        (named(), {"spot": -1}, "positive"),
        (named(ticker="A"), {"date": "2025-03-14", "spot": 1}, "every quote is impossible"),
    ],
)
def test_refusals(frame, keywords, message):
    with pytest.raises(ValueError, match=message):
        oj.read_quotes(frame, **keywords)
