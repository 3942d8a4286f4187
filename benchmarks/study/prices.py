"""The paper's 36 prices and dampings."""

import numpy as np

import odhaq_jax as oj
from benchmarks.harness import table
from benchmarks.study.curves import PAPER_ADAPTIVE, cases, example
from benchmarks.study.figures import describe
from benchmarks.study.report import Findings, show_count, show_error, show_list, verdict

_BUDGET = 5_000_000
_DAMPING_SLACK = 0.1  # one unit of the last printed digit
_SET_UPS = {"paper's set-up": oj.Fourier(rule=PAPER_ADAPTIVE, tuned=False), "default": oj.Fourier()}
_HEADER = (
    *("Example", "Contract", "Printed price", "Our price", "Our damping", "Printed damping is off by"),
    *("Paper's set-up: error", "Evaluations", "Default: error", "Evaluations"),
)


def run():
    rows, far_prices, far_dampings, met = [], [], [], dict.fromkeys(_SET_UPS, 0)
    for number, case in cases().items():
        problem, printed, figures = example(number), case["printed"], []
        for name, method in _SET_UPS.items():
            result = problem.run(method, rtol=case["rtol"], atol=0.0, max_evaluations=_BUDGET)
            met[name] += bool(result.converged and problem.error(result.value) <= case["rtol"])
            error = show_error(problem.error(result.value))
            figures += [error if result.converged else f"{error} †", show_count(result.evaluations)]
        damping = np.asarray(oj.optimal_damping(*problem.contract))
        gap = np.abs(damping - printed["damping"]).max()
        # A printed error is a 95% interval, so a right price is seldom outside twice that.
        if abs(result.value - printed["value"]) > 2 * printed["error95"] + _rounding(printed["value"]):
            far_prices.append(number)
        if gap > _DAMPING_SLACK:
            far_dampings.append(number)
        shown = damping[:1] if np.ptp(damping) < 1e-6 else damping
        rows.append(
            (
                *(number, f"{describe(problem)}, {problem.n_assets}", f"{printed['value']:g}"),
                f"{result.value:#.{round(-np.log10(case['rtol']))}g}",
                *(", ".join(f"{each:.2f}" for each in shown), f"{gap:.2f}", *figures),
            )
        )
    total = len(rows)
    claims = [
        (
            "The 36 reference prices",
            f"{total - len(far_prices)} agree with ours within twice their error bar and their rounding, once the "
            "errata below are applied" + (f"; the exceptions are {show_list(far_prices)}" if far_prices else ""),
            verdict(number not in far_prices for number in cases()),
        ),
        (
            "The 36 printed dampings minimise the integrand's peak",
            f"{total - len(far_dampings)} are within {_DAMPING_SLACK} of the minimiser; those of Examples "
            f"{show_list(far_dampings)} are not",
            verdict(number not in far_dampings for number in cases()),
        ),
    ]
    summary = " and ".join(f"the {name} on {count}" for name, count in met.items())
    return Findings(claims, {"prices": f"{table(rows, _HEADER)}\n\nOf the {total}, the tolerance is met by {summary}."})


def _rounding(printed):
    """Half a unit of the last digit."""
    return 0.5 * 10.0 ** -len(np.format_float_positional(printed).partition(".")[2])
