"""Schedules, payment dates and day counts against QuantLib's, which `record_quantlib.py` has written down."""

import datetime
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from odhaq_jax.files.books.reader import read_book

CASES = json.loads((Path(__file__).parents[1] / "cases" / "quantlib-schedules.json").read_text())
NOTE = {
    "payoff": "autocall",
    "fixing": 100,
    "notional": 1,
    "trigger": "100%",
    "coupon": "10% p.a.",
    "coupon barrier": "70%",
    "knock-in": "daily 60%",
}


@pytest.mark.parametrize("calendar", ["New York", "TARGET", "NYSE+TARGET"])
def test_random_notes_have_its_dates_and_its_accruals(calendar):
    cases = [case for case in CASES if case["row"]["calendar"] == calendar]
    assert len(cases) == 100
    for case in cases:
        start = datetime.date.fromisoformat(case["row"]["strike date"])
        note = read_book(pd.DataFrame([NOTE | case["row"]]), ["ALDER"], start).claim(0)
        weekdays = [day for day in range(1, case["observations"][-1] + 1) if (start.weekday() + day) % 7 < 5]
        for times, days in (
            (note.times, case["observations"]),
            (note.payments, case["payments"]),
            (note.at_maturity.legs[1].times, [day for day in weekdays if day not in case["holidays"]]),
        ):
            assert np.rint(365 * times).tolist() == days, case["row"]
        np.testing.assert_allclose(note.coupon, 0.1 * np.array(case["accruals"]), rtol=1e-12)
