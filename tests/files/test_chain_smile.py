"""Stale rows in synthetic chains are named, and honest smiles are left in peace."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import odhaq_jax as oj

STRIKES = np.arange(80.0, 121.0, 2.5)
SKEW = 0.25 - 0.3 * np.log(STRIKES / 100) + np.log(STRIKES / 100) ** 2


def read(volatility, column="price", side=1, spot=100):
    deviation = volatility * np.sqrt(0.5)
    d = np.log(100 / STRIKES) / deviation + deviation / 2
    price = np.round(side * (100 * ndtr(side * d) - STRIKES * ndtr(side * (d - deviation))), 2)
    quoted = {"price": {"price": price}, "spread": {"bid": price - 0.05, "ask": price + 0.05}, "iv": {"iv": volatility}}
    frame = pd.DataFrame({"years": 0.5, "strike": STRIKES, "type": "CP"[side < 0], **quoted[column]})
    return oj.read_quotes(frame, spot=spot, rate=0, dividend=0)


@pytest.mark.parametrize("column", ["price", "spread", "iv"])
@pytest.mark.parametrize("side", [1, -1])
def test_a_clean_smile_has_no_note(column, side):
    quotes = read(SKEW, column, side)
    assert (quotes.stale, quotes.notes) == ((), ())


@pytest.mark.parametrize("column", ["price", "spread", "iv"])
@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(("row", "factor"), [(8, 1.1), (8, 0.9), (3, 1.5), (12, 0.6), (1, 1.3), (15, 1.3)])
def test_a_stale_row_is_kept_and_named(column, side, row, factor):
    quotes = read(SKEW * np.where(np.arange(len(SKEW)) == row, factor, 1), column, side)
    assert (len(quotes), quotes.stale) == (len(SKEW), (row + 2,))
    assert quotes.notes[-1].endswith(f"may be stale, are kept: line {row + 2}.")


@pytest.mark.parametrize(("side", "row"), [(1, 16), (-1, 0)])
def test_a_stale_row_at_the_end_of_the_wing(side, row):
    assert read(SKEW * np.where(np.arange(len(SKEW)) == row, 1.5, 1), side=side).stale == (row + 2,)


def test_a_wrong_spot_that_rules_out_most_quotes_is_noted():
    assert "Are the spot, sides and units right?" in read(SKEW, spot=115).notes[0]
