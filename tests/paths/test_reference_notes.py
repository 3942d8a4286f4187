"""The contracts with dates in tests/cases. Compiling takes the time, so a short sweep takes few kinds of them."""

import os

import numpy as np
import pytest

import odhaq_jax as oj
from benchmarks.harness import build, load_cases

EVERYTHING = "SWEEP" not in os.environ


def dates(times, maturity):
    return maturity * np.arange(1, times + 1) / times if isinstance(times, int) else times


def contract_of(case):
    (model, option, market), maturity = build(case), case["maturity"]
    if "knock_in" in case:
        option = oj.KnockIn(option, case["knock_in"])
    if barrier := case.get("barrier"):
        option = oj.Barrier(option, **barrier | {"times": dates(barrier["times"], maturity)})
    if exercise := case.get("exercise"):
        option = oj.American(option) if exercise == "american" else oj.Bermudan(option, dates(exercise, maturity))
    if terms := case.get("autocall"):
        trigger = np.nan_to_num(np.array(terms["trigger"], float), nan=np.inf)
        terms = terms | {"times": dates(terms["times"], maturity), "trigger": trigger}
        option = oj.Autocall(oj.Cash(1.0, maturity) - case["gearing"] * option, **terms)
    return model, option, market


def has_few_dates(case):
    times = case.get("barrier", {}).get("times") or 0
    return (times if isinstance(times, int) else len(times)) < 16 and case.get("exercise") != "american"


def is_quick(case):
    return case["model"] == "gbm" and len(case["spot"]) == 1 and "barrier" in case and has_few_dates(case)


def is_short(case):
    """Each model once or more, each kind of contract, daily dates, and two and three assets."""
    if case.get("by") != "series":
        return is_quick(case)
    if len(case["spot"]) > 1:
        return "barrier" in case and case["model"] in ("gbm", "vg")
    return case["model"] == "nig" or (has_few_dates(case) and "barrier" in case and "autocall" not in case)


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, id=case["id"], marks=() if is_quick(case) else pytest.mark.slow)
        for case in load_cases("paths") + load_cases("published-paths")
        if EVERYTHING or is_short(case) or is_quick(case)
    ],
)
def test_the_default_method_is_right(case):
    result = oj.price(*contract_of(case), rtol=case["rtol"], atol=case["atol"])
    assert result.converged and abs(result.value - case["value"]) <= result.error + case["value_error"]
