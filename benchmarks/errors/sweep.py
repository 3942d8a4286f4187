"""Prices over 20,000 seeded digitals and knock-ins at five tolerances each, and holds each price against its reference.

python -m benchmarks.errors.sweep
"""

import sys
import warnings
from typing import NamedTuple

import jax
import numpy as np

import odhaq_jax as oj
from benchmarks.errors.contracts import Kind, draw
from benchmarks.errors.references import reference

# Each kind is compiled by itself, and references cost more with each asset. So not every combination is here.
COUNTS = {
    Kind(2, "GBM", "basket", "digital"): 7000,
    Kind(2, "GBM", "basket", "knock-in"): 1500,
    Kind(2, "VG", "basket", "digital"): 2500,
    Kind(2, "VG", "rainbow", "knock-in"): 300,
    Kind(2, "NIG", "basket", "digital"): 2000,
    Kind(2, "NIG", "rainbow", "digital"): 1000,
    Kind(2, "copula", "basket", "digital"): 2500,
    Kind(2, "copula", "basket", "knock-in"): 200,
    Kind(2, "copula", "rainbow", "digital"): 1000,
    Kind(3, "GBM", "basket", "digital"): 1200,
    Kind(3, "GBM", "rainbow", "knock-in"): 600,
    Kind(3, "VG", "basket", "digital"): 200,
    Kind(3, "NIG", "rainbow", "digital"): 200,
    Kind(3, "copula", "basket", "digital"): 100,
    Kind(4, "GBM", "basket", "knock-in"): 250,
    Kind(4, "GBM", "rainbow", "digital"): 200,
    Kind(4, "VG", "basket", "digital"): 50,
    Kind(4, "copula", "rainbow", "digital"): 200,
}
TOLERANCES = 10.0 ** -np.arange(2, 7)
BUDGET = 500_000  # evaluations for each price: a tenth of the default, so that a few hard ones do not take all the time

_LEAST_ATOL = 1e-6  # of rtol, as by default for a digital
_TIGHT = 0.25  # of the tolerance: a reference with a larger error cannot judge a price


class Findings(NamedTuple):
    """For each price: whether it `converged`, and whether its reference was then tight enough to have `judged` it.

    For each that was judged: its distance from the reference, in `tolerances` and in stated `errors`.
    """

    converged: np.ndarray
    judged: np.ndarray
    tolerances: np.ndarray
    errors: np.ndarray

    def __str__(self):
        counts = len(self.converged), self.converged.sum(), self.judged.sum()
        beyond = (f"{np.sum(each > 1)} | {each.max():.2f}" for each in (self.tolerances, self.errors))
        return " | ".join([*(f"{count:,}" for count in counts), *beyond])

    @property
    def meet_the_targets(self):
        return self.tolerances.max() <= 2 and np.mean(self.tolerances > 1) <= 5e-5 and np.mean(self.errors > 1) <= 1e-3


def joined(findings):
    return Findings(*map(np.concatenate, zip(*findings, strict=True)))


def sweep(kind, count):
    contracts = draw(kind, count)
    right, doubt = np.tile(np.array([reference(contract) for contract in contracts]).T, len(TOLERANCES))
    trades, rtol = [contract.trade() for contract in contracts] * len(TOLERANCES), TOLERANCES.repeat(count)
    atol = _LEAST_ATOL * rtol * (1 if kind.payoff == "digital" else 100)
    with warnings.catch_warnings(action="ignore", category=oj.ConvergenceWarning):
        result = oj.price_many(trades, rtol=rtol, atol=atol, method=oj.Conditioning(), max_evaluations=BUDGET)
    allowed, distance = atol + rtol * np.abs(result.value), np.abs(result.value - right)
    # A reference's own error is no fault of the price, and only what exceeds it counts.
    judged, miss = result.converged & (doubt <= _TIGHT * allowed), np.maximum(distance - doubt, 0.0)
    return Findings(result.converged, judged, (miss / allowed)[judged], (miss / (result.error + 1e-300))[judged])


def main():
    jax.config.update("jax_enable_x64", True)
    print("| Kind | Prices | Converged | Judged | Beyond the tolerance | Worst | Beyond the stated error | Worst |")
    print("|---" * 8 + "|")
    findings = []
    for kind, count in COUNTS.items():
        findings.append(sweep(kind, count))
        print(f"| {kind} | {findings[-1]} |", flush=True)
    print(f"| All | {joined(findings)} |")
    return not joined(findings).meet_the_targets


if __name__ == "__main__":
    sys.exit(main())
