"""The contracts in tests/cases. Compiling takes the time, so the quick tests take few kinds of them."""

import os
import warnings

import jax
import numpy as np
import pytest

import odhaq_jax as oj
from benchmarks.harness import build, load_cases

PAPER, DESK = load_cases("paper"), load_cases("desk")
EVERYTHING = "SWEEP" not in os.environ


def cases(listed, quick=lambda case: False, short=lambda case: len(case["spot"]) <= 2):
    """A shortened sweep leaves out those that are not `short`."""
    kept = [case for case in listed if EVERYTHING or short(case)]
    return [pytest.param(case, id=case["id"], marks=() if quick(case) else pytest.mark.slow) for case in kept]


def priced(case, **options):
    return oj.price(*build(case), rtol=case["rtol"], atol=case["atol"], **options)


def miss(case, result):
    return abs(result.value - case["value"]) / (case["atol"] + case["rtol"] * abs(case["value"]) + case["value_error"])


def has_transform(case):
    legs = [*case.get("weights", []), -case["strike"]]
    return min(sum(leg > 0 for leg in legs), sum(leg < 0 for leg in legs)) <= 1


def is_small_gbm(case):
    return case["model"] == "gbm" and len(case["spot"]) <= 2


def is_small_basket(case):
    return is_small_gbm(case) and case["payoff"] == "basket_put"


@pytest.mark.parametrize(
    "case", cases(PAPER, is_small_basket, lambda case: len(case["spot"]) <= 2 and case["model"] != "nig")
)
def test_fourier_prices_the_papers_examples_at_the_true_damping(case):
    result = priced(case, method=oj.Fourier(), max_evaluations=10**7)  # one of them needs more than the default
    assert result.converged and miss(case, result) <= 1 and result.method == "fourier"
    assert result.damping == pytest.approx(case["damping"], abs=1e-3)


def is_wide_gbm_basket(case):
    return case["model"] == "gbm" and "basket" in case["payoff"] and len(case["spot"]) >= 6 and case["maturity"] > 0.24


@pytest.mark.parametrize("case", cases(filter(is_wide_gbm_basket, DESK), short=lambda case: len(case["spot"]) == 6))
def test_bent_lines_price_baskets_of_many_assets_far_from_the_money(case):
    result = priced(case, method=oj.Fourier())
    assert result.converged and miss(case, result) <= 1


@pytest.mark.slow
def test_bent_lines_price_twenty_assets_deep_in_the_money_on_few_points():
    inputs = oj.GBM([0.2, 0.3, 0.4, 0.25] * 5, corr=0.45), oj.BasketPut(150.0, 1.0), oj.Market([100.0] * 20)
    result = oj.price(*inputs, rtol=5e-3, method=oj.Fourier(), max_evaluations=300_000)
    tight = oj.price(*inputs, rtol=1e-4)
    assert result.converged and abs(result.value - tight.value) <= result.error


@pytest.mark.slow
def test_fourier_converges_on_most_contracts_of_three_months_or_more():
    """Where it does not, its price is still finite, as far out on a sampled clock it could overflow."""
    right = {}
    for case in (case for case in DESK if case["maturity"] > 0.24 and (EVERYTHING or len(case["spot"]) <= 2)):
        right[case["id"]] = False
        if has_transform(case):
            with warnings.catch_warnings(action="ignore", category=oj.ConvergenceWarning):
                result = priced(case, method=oj.Fourier())
            assert miss(case, result) <= 1 if result.converged else np.isfinite(result.error), case["id"]
            right[case["id"]] = result.converged
    few = [right[case["id"]] for case in DESK if case["id"] in right and len(case["spot"]) <= 4]
    assert np.mean(few) >= 0.9 and np.mean(list(right.values())) >= 0.8


@pytest.mark.parametrize("rule", [oj.TensorProduct(40), oj.Smolyak(7)], ids=str)
@pytest.mark.parametrize("case", cases(PAPER[:4] + PAPER[12:14]))
def test_fixed_rules_reach_a_thousandth(case, rule):
    result = oj.price(*build(case), rtol=1e-2, method=oj.Fourier(rule))
    assert result.converged and result.value == pytest.approx(case["value"], rel=1e-3)
    assert abs(result.value - case["value"]) <= result.error + case["value_error"]


@pytest.mark.parametrize("case", cases(PAPER[:2] + PAPER[14:16]))
def test_the_papers_own_set_up_converges(case):
    method = oj.Fourier(oj.AdaptiveSparseGrid(nodes="laguerre", doubling=True), tuned=False)
    result = oj.price(*build(case), rtol=1e-3, method=method)
    assert result.converged and result.value == pytest.approx(case["value"], rel=1e-3)


@pytest.mark.parametrize("case", cases(PAPER))
def test_monte_carlo_agrees_with_the_papers_examples(case):
    result = oj.price(*build(case), rtol=1.0, method=oj.MonteCarlo(4_000_000, jax.random.key(1)))
    assert abs(result.value - case["value"]) <= 2 * result.error <= 0.7 * case["value"]


def is_short(case):
    return len(case["spot"]) <= 2 or (case["model"] == "gbm" and len(case["spot"]) <= 4) or len(case["spot"]) == 20


@pytest.mark.parametrize(
    "case", cases(DESK + load_cases("published"), is_small_gbm, is_short) + cases(load_cases("edges"), short=bool)
)
def test_the_default_method_is_right(case):
    if "refuse" in case:
        with pytest.raises(ValueError, match="|".join(case["refuse"])):
            oj.price(*build(case))
        return
    result = priced(case)
    assert result.converged and miss(case, result) <= 1


@pytest.mark.parametrize("case", cases(DESK, short=is_small_gbm))
def test_fourier_is_right_or_warns_that_it_is_not(case):
    if not has_transform(case):
        with pytest.raises(ValueError, match="Conditioning"):
            priced(case, method=oj.Fourier())
        return
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = priced(case, method=oj.Fourier(), max_evaluations=1_000_000)
    assert [each.category for each in caught] == ([] if result.converged else [oj.ConvergenceWarning])
    assert miss(case, result) <= 1 if result.converged else len(case["spot"]) > 2 or case["maturity"] < 1
