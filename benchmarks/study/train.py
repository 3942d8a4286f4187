"""The paper's twelve examples on six assets, by a tensor train."""

import odhaq_jax as oj
from benchmarks.harness import table
from benchmarks.study.curves import cases, example
from benchmarks.study.figures import describe
from benchmarks.study.report import Findings, show_count, show_error

_RTOL = 1e-5
_HEADER = ("Example", "Contract", "True error", "Stated error", "Evaluations")


def run():
    rows, met = [], 0
    for number in cases():
        if (problem := example(number)).n_assets == 6:
            result = problem.run(oj.Fourier(oj.TensorTrain()), rtol=_RTOL, atol=0.0)
            error = problem.error(result.value)
            met += bool(result.converged and error <= _RTOL)
            errors = show_error(error), show_error(result.error / result.value)
            rows.append((number, describe(problem), *errors, show_count(result.evaluations)))
    return Findings([], {"train": f"{table(rows, _HEADER)}\n\nOf the {len(rows)}, it meets the tolerance on {met}."})
