"""A compiled program on any number of contracts, each a row of numbers, and the choice of its build."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.engine.programs import Program
from odhaq_jax.numerics.xla import Build, on_cpu

# An optimised build takes some seconds longer to compile. That pays once a program has had this many contracts, or is
# evidently in a loop. So many evaluations of one figure count as a contract.
OPTIMISED_FROM, EVALUATIONS_PER_CONTRACT = 256, 40_000

_FEW = 4  # Up to this many contracts cost less one by one than in a padded block.
_LARGE_JOB = 20_000  # The prices from which optimised builds repay their compiling in one run.
_SMALL_GPU_BLOCK = 256


class Pace(NamedTuple):
    """How many rows a program takes at a time, and whether it is optimised."""

    size: int
    optimised: bool


def pace_for(program: Program, count: int, block: int) -> Pace:
    """For `count` rows now. It depends on this process's earlier calls, and never on the clock or on the store."""
    program.work += count
    if not on_cpu():
        return Pace(block if count > _SMALL_GPU_BLOCK else min(block, _SMALL_GPU_BLOCK), True)
    return Pace(1 if count <= _FEW else block, program.work >= OPTIMISED_FROM)


def pace_of_job(total: int, block: int) -> Pace:
    """For every program of a job that runs once, and has this `total` number of prices."""
    if not on_cpu():
        return Pace(min(block, _SMALL_GPU_BLOCK), True)
    return Pace(block, total >= _LARGE_JOB)


def over_rows(program: Program, pace: Pace, common: Sequence[Array], tables: Sequence[Array], budgets: Array) -> Array:
    """`program(*common, *tables, budgets)`, a block of rows at a time. The padding of the last block has no budget."""
    count, build = len(budgets), Build(pace.optimised, whole=pace.optimised and pace.size == 1)
    if count == pace.size:
        return program(build, *common, *tables, budgets)
    results = []
    for start in range(0, count, pace.size):
        wanted = np.arange(start, start + pace.size)
        rows = np.minimum(wanted, count - 1)
        block = [table[rows] for table in tables]
        results.append(program.start(build, *common, *block, np.where(wanted < count, budgets[rows], 0.0)))
    return np.concatenate(results)[:count]
