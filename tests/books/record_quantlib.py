"""Write QuantLib's answers for synthetic quantos and schedules to tests/cases, so that the tests need no QuantLib.

Run it with the `bench` extra installed. It imports nothing from the package under test.
"""

import datetime
import json
from pathlib import Path

import numpy as np
import QuantLib as ql

CASES = Path(__file__).parents[1] / "cases"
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


def schedules(name):
    """Each list of dates is in days from the start. Every other note starts near the end of a month."""
    random, calendar = np.random.default_rng(0), CALENDARS[name]
    for trial in range(100):
        today = datetime.date(2005, 1, 1) + datetime.timedelta(int(random.integers(30 * 365)))
        today = today.replace(day=1) - datetime.timedelta(trial % 3 + 1) if trial % 2 else today
        months, count, lag = int(random.choice([1, 3, 6, 12])), int(random.integers(1, 7)), int(random.integers(1, 8))
        convention, day_count = random.choice(list(CONVENTIONS)), random.choice(list(DAY_COUNTS))
        row = {"strike date": str(today), "tenor": f"{months * count}M", "frequency": f"{months}M", "calendar": name}
        row |= {"convention": convention, "payment lag": lag, "day count": day_count}

        start, rule = ql.Date.from_date(today), CONVENTIONS[convention]
        end, period = start + ql.Period(months * count, ql.Months), ql.Period(months, ql.Months)
        dates = list(ql.Schedule(start, end, period, calendar, rule, rule, ql.DateGeneration.Forward, False))[1:]
        yield {
            "row": row,
            "observations": [day - start for day in dates],
            "payments": [calendar.advance(day, lag, ql.Days) - start for day in dates],
            "holidays": [day - start for day in calendar.holidayList(start + 1, dates[-1])],
            "accruals": list(map(DAY_COUNTS[day_count].yearFraction, [start, *dates[:-1]], dates)),
        }


def quantos():
    today, count, random = ql.Date(15, 1, 2026), ql.Actual365Fixed(), np.random.default_rng(0)
    ql.Settings.instance().evaluationDate = today

    def curve(rate):
        return ql.YieldTermStructureHandle(ql.FlatForward(today, rate, count))

    def flat(volatility):
        return ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), volatility, count))

    def quote(value):
        return ql.QuoteHandle(ql.SimpleQuote(value))

    def priced(engine, payoff):
        strike, days = round(random.uniform(65, 100), 2), int(random.integers(30, 1800))
        side = ql.Option.Call if payoff == "call" else ql.Option.Put
        option = ql.QuantoVanillaOption(ql.PlainVanillaPayoff(side, strike), ql.EuropeanExercise(today + days))
        option.setPricingEngine(engine)
        figures = {"value": option.NPV(), "delta": option.delta(), "gamma": option.gamma(), "vega": option.vega()}
        return {"payoff": payoff, "strike": strike, "days": days} | figures

    for _ in range(20):
        rate, foreign_rate, dividend = random.uniform(-0.01, 0.08, 3).round(4)
        sigma, fx_sigma, corr = random.uniform([0.1, 0.03, -0.9], [0.6, 0.25, 0.9]).round(4)
        process = ql.BlackScholesMertonProcess(quote(80.0), curve(dividend), curve(rate), flat(sigma))
        engine = ql.QuantoEuropeanEngine(process, curve(foreign_rate), flat(fx_sigma), quote(corr))
        market = {"spot": 80.0, "rate": rate, "foreign_rate": foreign_rate, "dividend": dividend}
        options = [priced(engine, payoff) for payoff in ("call", "put") * 5]
        yield market | {"sigma": sigma, "fx_sigma": fx_sigma, "corr": corr, "options": options}


def save(name, cases):
    (CASES / name).write_text("[\n" + ",\n".join(map(json.dumps, cases)) + "\n]\n")


if __name__ == "__main__":
    save("quantlib-schedules.json", [case for name in CALENDARS for case in schedules(name)])
    save("quantlib-quantos.json", quantos())
