"""What each hint in `numerics/xla.py` is worth, and the CPU's sizes in `engine/blocks.py`.

Each row times one task in two new processes, with the hint and without it. Times are of the processor.
"""

import functools
import time

import jax
import numpy as np

import odhaq_jax as oj
from benchmarks import trades
from benchmarks.harness import in_a_process, show_number, show_time

HEADER = ("Hint", "Task", "With", "Without", "Ratio")

COMPILE, QUICK, ONE = "Compiling a Heston call, optimised", "Compiling a Heston call", "One warm Heston call"
HESTONS, BASKETS, GRADIENTS = "Each of 4,096 Heston calls", "Each of 4,096 baskets", "Each of 1,024 Heston gradients"

# The hint, the task on which it shows, and the code that takes it away before the rest of the package loads.
ROWS = [
    ("The quick build", QUICK, "xla.QUICK_OPTIONS.clear()"),
    ("The classic emitters", COMPILE, "del xla.CPU_OPTIONS['xla_cpu_use_fusion_emitters']"),
    ("One module for LLVM", COMPILE, "del xla.CPU_OPTIONS['xla_cpu_parallel_codegen_split_count']"),
    ("No library for sums", ONE, "del xla.CPU_OPTIONS['xla_cpu_experimental_ynn_fusion_type']"),
    ("One whole routine", ONE, "xla.set_xla_metadata = lambda result, **attributes: result"),
    ("`kept`", HESTONS, "xla._behind_branch = lambda *leaves: leaves"),
    ("`kept_for_derivatives`", GRADIENTS, "xla.kept_for_derivatives = lambda tree: tree"),
    ("`vectorised`", HESTONS, "xla._is_optimising.set(False)"),
    ("`masked_sum`", HESTONS, "xla.masked_sum = lambda values, weights: (values * weights).sum(axis=-1)"),
    ("`rarely`", HESTONS, "xla.rarely = always"),
    ("A step of 2,048 nodes, against 8,192", BASKETS, "resize(step=8192)"),
    ("A block of 128 contracts, against 512", BASKETS, "resize(block=512)"),
]
SETUP = """
import os
os.environ["ODHAQ_CACHE_MB"] = "0"
from odhaq_jax.numerics import xla

def always(needed, function, arguments, usual):
    return jax.tree.map(lambda *pair: jax.numpy.where(needed, *pair), function(*arguments), usual)

def resize(**sizes):
    from odhaq_jax.engine import blocks
    blocks.CPU = blocks.CPU._replace(**sizes)
"""


def processor_time(function):
    start = time.process_time()
    jax.block_until_ready(function())
    return time.process_time() - start


def one_heston(rng):
    row = trades.as_rows(trades.heston_numbers(rng, 1))[0]
    return lambda: oj.price(*trades.heston_call(*row), **trades.accuracy(1e-6)).value


def in_a_batch(numbers, build, rtol, count, transform=lambda function: function):
    run = jax.jit(jax.vmap(transform(lambda row: oj.price(*build(*row), **trades.accuracy(rtol)).value)))
    batches = [numbers(np.random.default_rng(seed), count) for seed in range(8)]
    return min(processor_time(functools.partial(run, columns)) for columns in batches) / count


def seconds(task):
    rng = np.random.default_rng(0)
    if task in (QUICK, COMPILE):
        return processor_time(one_heston(rng))
    if task == ONE:
        return np.median([processor_time(one_heston(rng)) for _ in range(1000)])
    if task == BASKETS:
        return in_a_batch(trades.gbm_numbers, trades.basket_put, 1e-4, 4096)
    if task == HESTONS:
        return in_a_batch(trades.heston_numbers, trades.heston_call, 1e-6, 4096)
    return in_a_batch(trades.heston_numbers, trades.heston_call, 1e-6, 1024, jax.grad)


@functools.cache
def in_its_process(task, change=""):
    build = "os.environ['ODHAQ_BUILD'] = 'optimised'" * (task in (COMPILE, ONE))
    return float(
        in_a_process(f"{SETUP}\n{build}\n{change}\nfrom benchmarks import hints\nprint(hints.seconds({task!r}))")
    )


def measure():
    for hint, task, change in ROWS:
        ours, without = in_its_process(task), in_its_process(task, change)
        yield hint, task, show_time(ours), show_time(without), show_number(without / ours)
