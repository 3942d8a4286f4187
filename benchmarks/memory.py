"""The peak memory of a whole process."""

from benchmarks.harness import in_a_process, memory_row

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


def measure():
    tasks = {"All 36 of the paper's examples by Fourier": PAPER, "A 50-asset VG basket and worst-of at 1e-3": FIFTY}
    return [memory_row(what, float(in_a_process(code + PEAK))) for what, code in tasks.items()]
