"""Digitals and knock-ins against the references of `benchmarks.errors`, whose full sweep is a script."""

import numpy as np
import pytest

import odhaq_jax as oj
from benchmarks.errors import sweep
from benchmarks.errors.contracts import Contract, Kind, draw
from benchmarks.errors.references import reference


def digital_put(family, sigma, corr, weights, barrier, maturity, jumps=None):
    loadings, spot = np.sqrt(abs(corr)) * np.array([[1.0], [np.sign(corr)]]), np.full(2, 100.0)
    model = family, np.array(sigma), np.zeros(2), 0.0, np.array(jumps or np.zeros((2, 3)))
    return Contract(*model, maturity, loadings, spot, "basket", np.array(weights), -1, barrier, None)


@pytest.mark.parametrize(
    ("contract", "rtol"),
    [
        (digital_put("GBM", [0.49, 0.11], 0.94, [0.75, -0.27], 39.6, 0.136), 1e-2),
        (digital_put("GBM", [0.41, 0.66], -0.46, [0.21, -0.25], -22.2, 2.556), 1e-2),
        pytest.param(
            digital_put("copula", [0.1, 0.13], -0.05, [0.61, 0.78], 130.1, 0.25, [(0.5, -0.33, 0.24), (2, -0.1, 0.11)]),
            1e-3,
            marks=pytest.mark.slow,
        ),
    ],
    ids=["steep spread", "wide spread", "sharp margins"],
)
def test_the_error_is_true_where_the_first_two_rules_agree_by_chance(contract, rtol):
    result, (right, doubt) = oj.price(*contract.trade(), rtol=rtol), reference(contract)
    assert result.converged and abs(result.value - right) + doubt <= result.error


@pytest.mark.slow
def test_three_coarse_rules_that_miss_a_sharp_peak_are_not_believed():
    contract = draw(Kind(2, "copula", "rainbow", "digital"), 304)[-1]
    result, (right, doubt) = oj.price(*contract.trade(), rtol=1e-3), reference(contract)
    assert result.converged and abs(result.value - right) + doubt <= result.error


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [
        Kind(2, "GBM", "basket", "knock-in"),
        Kind(2, "VG", "basket", "digital"),
        Kind(2, "copula", "rainbow", "digital"),
        Kind(3, "GBM", "basket", "digital"),
    ],
    ids=str,
)
def test_a_part_of_the_sweep_meets_its_targets(kind):
    findings = sweep.sweep(kind, sweep.COUNTS[kind] // 5)
    assert findings.judged.mean() > 0.97 and findings.meet_the_targets, str(findings)
