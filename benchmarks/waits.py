"""The wait for a first answer: in a new process with an empty store of programs, and then in the next process.

The clock starts once JAX and the package are imported.
"""

import tempfile

from benchmarks.harness import in_a_process, show_time

HEADER = ("First call", "In a new process", "In the next")

SETUP = """
import os, time
os.environ["ODHAQ_CACHE_DIR"] = {store!r}
oj.price, oj.greeks
heston, vg = oj.Heston(0.04, 1.5, 0.05, 0.6, -0.7), oj.VarianceGamma([0.2, 0.3, 0.25], -0.1, 0.2, 0.4)
one, three = oj.Market(100.0, 0.03), oj.Market([100.0, 95.0, 105.0], 0.03)
worst = oj.PutOnMin(100.0, 1.0)
start = time.perf_counter()
assert np.all({call}.converged)
print(time.perf_counter() - start)
"""
CALLS = {
    "A Heston call": "oj.price(heston, oj.Call(100.0, 1.0), one)",
    "200 strikes of a 3-asset VG basket": "oj.price(vg, oj.BasketPut(np.linspace(80, 120, 200), 1.0), three)",
    "The Greeks of a 3-asset VG worst-of at 1e-4": "oj.greeks(vg, worst, three, rtol=1e-4)",
    "A worst-of note on three Heston smiles": (
        "oj.price(oj.Copula([heston] * 3, 0.5), oj.Cash(100.0, 1.0) - oj.KnockIn(worst, 65.0), three)"
    ),
}


def measure():
    for what, call in CALLS.items():
        with tempfile.TemporaryDirectory() as store:
            yield what, *(show_time(float(in_a_process(SETUP.format(store=store, call=call)))) for _ in range(2))
