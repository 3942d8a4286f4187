"""What a whole process takes: the time of a first price, and peak memory."""

import subprocess
import sys

from benchmarks.harness import ROOT, cost_row, in_a_process, one_time, print_rows, show_number

PAPER = """
from benchmarks.harness import build, load_cases
for case in load_cases("paper"):
    assert oj.price(*build(case), rtol=case["rtol"], atol=0, method=oj.Fourier(), max_evaluations=10**7).converged
"""
FIFTY = """
rng = np.random.default_rng(0)
corr = np.corrcoef(rng.normal(size=(50, 250)) + rng.normal(size=250))
model = oj.VarianceGamma(rng.uniform(0.15, 0.4, 50), -0.1, 0.2, corr)
for option in oj.BasketCall(100, 1.0), oj.PutOnMin(100, 1.0):
    assert oj.price(model, option, oj.Market([100] * 50), rtol=1e-3).converged
"""
PEAK = "\nfrom benchmarks.harness import peak_gigabytes; print(peak_gigabytes())"


def run(code):
    return subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True, capture_output=True, text=True).stdout


def cold_row():
    programs = (ROOT / "examples" / "first_price.py").read_text(), "import jax.numpy as j; print(j.ones(3) + j.ones(3))"
    rounds = [[one_time(lambda code=code: run(code)) for code in programs] for _ in range(3)]
    ours, bare = map(min, zip(*rounds, strict=True))
    what = "The first example as a cold process, against importing JAX and adding two arrays"
    return cost_row(what, ours, bare, 6)


def memory_row(what, code, target):
    return f"Peak memory: {what}", f"{show_number(float(in_a_process(code + PEAK)))} GB", "", "", f"under {target} GB"


def measure():
    return [
        cold_row(),
        memory_row("all 36 of the paper's examples by Fourier", PAPER, 1.5),
        memory_row("a 50-asset VG basket and worst-of at 1e-3", FIFTY, 2),
    ]


if __name__ == "__main__":
    print_rows(measure())
