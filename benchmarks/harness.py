"""What the benchmarks share: the reference contracts, a timer and a table."""

import json
import re
import resource
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np

import odhaq_jax as oj

ROOT = Path(__file__).parents[1]
HEADER = ("What", "Ours", "Baseline", "Ratio")
_MODELS = {"gbm": "GBM", "vg": "VarianceGamma", "nig": "NIG", "cgmy": "CGMY"}


def load_cases(name):
    return json.loads((ROOT / "tests" / "cases" / f"{name}.json").read_text())


def build(case):
    """The model, option and market of a reference case."""
    model = getattr(oj, _MODELS.get(case["model"], case["model"].title()))(**case["params"])
    terms = {key: case[key] for key in ("strike", "maturity", "weights") if key in case}
    option = getattr(oj, case["payoff"].title().replace("_", ""))(**terms)
    return model, option, oj.Market(case["spot"], case["rate"], case.get("dividend", 0.0))


def one_time(function):
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def best_time(function, seconds=0.3, least=3):
    """The shortest warm run within about `seconds`. On a noisy machine the minimum is the steadiest figure."""
    function()
    times = []
    while len(times) < least or sum(times) < seconds:
        times.append(one_time(function))
    return min(times)


def best_times(*functions, rounds=5, seconds=0.1):
    """`best_time` of each, taken in turns, so that a slow spell of the machine does not fall on one side."""
    return np.min([[best_time(each, seconds, least=1) for each in functions] for _ in range(rounds)], axis=0)


def processor_time(function, runs=3):
    """The least processor time of a warm run. It counts every thread, so it compares fairly with a peer on one."""
    times = []
    for _ in range(runs + 1):
        start = time.process_time()
        jax.block_until_ready(function())
        times.append(time.process_time() - start)
    return min(times[1:])


def fresh_time(run, draw, runs=5):
    """The shortest time of `run`, each time on new numbers from `draw`. Also the last numbers, and their result."""
    times = []
    for seed in range(runs + 1):
        numbers, start = draw(np.random.default_rng(seed)), time.perf_counter()
        result = jax.block_until_ready(run(numbers))
        times.append(time.perf_counter() - start)
    return min(times[1:]), numbers, result


def in_a_process(code):
    """What `code` prints, with `jax`, `np` and `oj`, in float64."""
    start = "import jax, numpy as np, odhaq_jax as oj\njax.config.update('jax_enable_x64', True)\n"
    return subprocess.run(
        [sys.executable, "-c", start + code], cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def peak_gigabytes():
    """Of this process. Linux's `ru_maxrss` would count the peak of the process that started it."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def show_time(seconds):
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    if seconds < 1e-6:
        scale, unit = 1e9, "ns"
    return f"{show_number(seconds * scale)} {unit}"


def show_number(number):
    """Two significant digits, which is all that a timing has."""
    return f"{float(f'{number:.2g}'):,.10g}"


def speed_row(what, ours, theirs, our_note="", their_note=""):
    """Two times, and how much faster ours is."""
    ratio = (
        f"{show_number(theirs / ours)} times faster" if theirs >= ours else f"{show_number(ours / theirs)} times slower"
    )
    shown = (show_time(time) + (note and f" ({note})") for time, note in ((ours, our_note), (theirs, their_note)))
    return what, *shown, ratio


def cost_row(what, larger, smaller):
    """The times of two of our own jobs, and how much longer the `larger` takes."""
    ratio = f"{show_number(larger / smaller)} times as long"
    return what, show_time(larger), show_time(smaller), ratio


def memory_row(what, gigabytes):
    return f"{what}: peak memory", f"{show_number(gigabytes)} GB", "", ""


def table(rows, header=HEADER):
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows))


def print_rows(rows, header=HEADER):
    print(table(rows, header), flush=True)
