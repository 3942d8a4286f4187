"""A compiled program on any number of contracts, each a row of numbers, and the choice of its build."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.engine.programs import Program, pinned_build
from odhaq_jax.numerics.xla import Build, on_cpu

# Work is counted as evaluations, times the figures and the prices that each involves. A quick build takes about as long
# over this much work as the optimised one takes to compile, so changing then at most doubles the least possible wait.
_QUICK_WORK = 2.5e7

# A program that has had so many contracts is taken to be in a loop, and is optimised too.
_OPTIMISED_FROM = 256
WORK_PER_CONTRACT = _QUICK_WORK / _OPTIMISED_FROM

_FEW = 4  # Up to this many contracts cost less one by one than in a padded block.
_LARGE_JOB = 20_000  # The figures from which optimised builds repay their compiling in one run.
_HARD_BLOCKS = 8  # About one block in so many holds a contract that is far harder than the rest.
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
    return Pace(1 if count <= _FEW else block, bool(program.work >= _OPTIMISED_FROM))


def is_in_a_loop(program: Program) -> bool:
    """Whether one more contract would take the optimised build."""
    return program.work + 1 >= _OPTIMISED_FROM


def pace_of_job(total: int, block: int) -> Pace:
    """For every program of a job that runs once, and has this `total` number of figures."""
    if not on_cpu():
        return Pace(min(block, _SMALL_GPU_BLOCK), True)
    return Pace(block, total >= _LARGE_JOB)


def patience_of(pace: Pace, total: int | None) -> float:
    """The most work that one block may give to one level. A job of `total` prices shares it among its blocks."""
    if pace.optimised or pinned_build() is not None:
        return np.inf
    return _QUICK_WORK / max((total or 0) / (_HARD_BLOCKS * pace.size), 1)


def pace_of_shared_work(block: int) -> Pace:
    """For a stage that `shares_work`. A quick build would not pay, and one build always gives a seed the same bits."""
    return Pace(block if on_cpu() else min(block, _SMALL_GPU_BLOCK), True)


def alike_together(table: Array) -> Array:
    """An order of the rows in which those that begin with the same numbers are neighbours."""
    return np.argsort(np.ascontiguousarray(table).view(f"V{table[0].nbytes}")[:, 0], kind="stable")


def over_rows(program: Program, pace: Pace, common: Sequence[Array], tables: Sequence[Array], budgets: Array) -> Array:
    """`program(*common, *tables, budgets)`, a block of rows at a time. The padding of the last block has no budget."""
    count, build = len(budgets), Build(pace.optimised)
    if count == pace.size:
        return program(build, *common, *tables, budgets)
    results = []
    for start in range(0, count, pace.size):
        wanted = np.arange(start, start + pace.size)
        rows = np.minimum(wanted, count - 1)
        block = [table[rows] for table in tables]
        results.append(program.start(build, *common, *block, np.where(wanted < count, budgets[rows], 0.0)))
    # Ctrl-C can end this wait, but not NumPy's.
    return np.concatenate([result.block_until_ready() for result in results])[:count]
