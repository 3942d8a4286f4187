"""Schedules, payment dates and day counts against QuantLib, which the `bench` extra installs."""

import datetime

import numpy as np
import pandas as pd
import pytest

from odhaq_jax.files.books.reader import read_book

ql = pytest.importorskip("QuantLib")

NYSE = ql.UnitedStates(ql.UnitedStates.NYSE)
CALENDARS = {"New York": NYSE, "TARGET": ql.TARGET(), "NYSE+TARGET": ql.JointCalendar(NYSE, ql.TARGET())}
CONVENTIONS = {
    "Following": ql.Following,
    "Modified following": ql.ModifiedFollowing,
    "Preceding": ql.Preceding,
    "Modified preceding": ql.ModifiedPreceding,
    "Unadjusted": ql.Unadjusted,
}
DAY_COUNTS = {
    "30/360": ql.Thirty360(ql.Thirty360.BondBasis),
    "30E/360": ql.Thirty360(ql.Thirty360.European),
    "Act/360": ql.Actual360(),
    "Act/365": ql.Actual365Fixed(),
    "Act/Act ISDA": ql.ActualActual(ql.ActualActual.ISDA),
}


@pytest.mark.parametrize("name", CALENDARS)
def test_random_notes_have_its_dates_and_its_accruals(name):
    random, calendar = np.random.default_rng(0), CALENDARS[name]
    for trial in range(100):
        today = datetime.date(2005, 1, 1) + datetime.timedelta(int(random.integers(30 * 365)))
        today = today.replace(day=1) - datetime.timedelta(trial % 3 + 1) if trial % 2 else today  # Ends of months.
        months, count, lag = int(random.choice([1, 3, 6, 12])), int(random.integers(1, 7)), int(random.integers(1, 8))
        convention, day_count = random.choice(list(CONVENTIONS)), random.choice(list(DAY_COUNTS))
        row = {"payoff": "autocall", "fixing": 100, "notional": 1, "strike date": today, "tenor": f"{months * count}M"}
        row |= {"frequency": f"{months}M", "calendar": name, "convention": convention, "payment lag": lag}
        row |= {"trigger": "100%", "coupon": "10% p.a.", "coupon barrier": "70%", "day count": day_count}
        note = read_book(pd.DataFrame([row | {"knock-in": "daily 60%"}]), ["ALDER"], today).claim(0)

        start, rule = ql.Date.from_date(today), CONVENTIONS[convention]
        end, period = start + ql.Period(months * count, ql.Months), ql.Period(months, ql.Months)
        dates = list(ql.Schedule(start, end, period, calendar, rule, rule, ql.DateGeneration.Forward, False))[1:]
        for times, expected in (
            (note.times, dates),
            (note.payments, [calendar.advance(day, lag, ql.Days) for day in dates]),
            (note.at_maturity.legs[1].times, calendar.businessDayList(start + 1, dates[-1])),
        ):
            assert np.rint(365 * times).tolist() == [day - start for day in expected], row
        accruals = list(map(DAY_COUNTS[day_count].yearFraction, [start, *dates[:-1]], dates))
        np.testing.assert_allclose(note.coupon, 0.1 * np.array(accruals), rtol=1e-12)
