"""Every contract in tests/cases. The quick tests take those on few assets, and the sweep takes the rest."""

import warnings

import jax
import numpy as np
import pytest

import odhaq_jax as oj
from benchmarks.harness import build, load_cases

PAPER, DESK = load_cases("paper"), load_cases("desk")


def cases(listed, quick=lambda case: len(case["spot"]) <= 2):
    return [pytest.param(case, id=case["id"], marks=() if quick(case) else pytest.mark.slow) for case in listed]


def priced(case, **options):
    return oj.price(*build(case), rtol=case["rtol"], atol=case["atol"], **options)


def miss(case, result):
    return abs(result.value - case["value"]) / (case["atol"] + case["rtol"] * abs(case["value"]) + case["value_error"])


@pytest.mark.parametrize("case", cases(PAPER))
def test_fourier_prices_the_papers_examples_at_the_true_damping(case):
    result = priced(case, method=oj.Fourier())
    assert result.converged and miss(case, result) <= 1
    assert result.method == "fourier" and result.evaluations <= 5e6
    assert result.damping == pytest.approx(case["damping"], abs=1e-3)


@pytest.mark.parametrize("rule", [oj.TensorProduct(40), oj.Smolyak(7)], ids=str)
@pytest.mark.parametrize("case", cases(case for case in PAPER if len(case["spot"]) == 2))
def test_fixed_rules_reach_a_thousandth(case, rule):
    with warnings.catch_warnings(action="ignore", category=oj.ConvergenceWarning):
        result = priced(case, method=oj.Fourier(rule))
    assert result.value == pytest.approx(case["value"], rel=1e-3)
    assert abs(result.value - case["value"]) <= result.error + case["value_error"]


@pytest.mark.parametrize("case", cases(PAPER[:4] + PAPER[12:16]))
def test_the_papers_own_set_up_converges(case):
    method = oj.Fourier(oj.AdaptiveSparseGrid(nodes="laguerre", doubling=True), tuned=False)
    result = oj.price(*build(case), rtol=1e-3, method=method)
    assert result.converged and result.value == pytest.approx(case["value"], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("case", cases(PAPER))
def test_monte_carlo_agrees_with_the_papers_examples(case):
    with warnings.catch_warnings(action="ignore", category=oj.ConvergenceWarning):
        result = priced(case, method=oj.MonteCarlo(4_000_000, jax.random.key(1)))
    assert abs(result.value - case["value"]) <= 2 * result.error <= 0.7 * case["value"]


@pytest.mark.parametrize("case", cases(DESK + load_cases("published") + load_cases("edges")))
def test_the_default_method_is_right(case):
    if "refuse" in case:
        with pytest.raises(ValueError, match="|".join(case["refuse"])):
            oj.price(*build(case))
        return
    result = priced(case)
    assert result.converged and miss(case, result) <= 1


@pytest.mark.parametrize("case", cases(DESK, quick=lambda case: len(case["spot"]) == 1))
def test_conditioning_is_right(case):
    result = priced(case, method=oj.Conditioning())
    assert result.converged and miss(case, result) <= 1 and result.method == "conditioning"


@pytest.mark.slow
def test_fourier_is_right_or_says_that_it_is_not():
    converged = []
    for case in DESK:
        legs = np.sign([*case.get("weights", []), -case["strike"]])
        if len(case["spot"]) > 4:
            continue
        if min(sum(legs > 0), sum(legs < 0)) > 1:
            with pytest.raises(ValueError, match="Conditioning"):
                priced(case, method=oj.Fourier())
            continue
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = priced(case, method=oj.Fourier(), max_evaluations=1_000_000)
        assert miss(case, result) <= 1 if result.converged else caught, case["id"]
        converged.append(result.converged)
    assert np.mean(converged) > 0.7


def test_an_integral_that_overflows_has_not_converged():
    (case,) = [case for case in DESK if case["id"] == "desk-1-052"]
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = priced(case, method=oj.Fourier(), max_evaluations=100_000)
    assert np.isfinite(result.value) and miss(case, result) <= 1 if result.converged else caught
