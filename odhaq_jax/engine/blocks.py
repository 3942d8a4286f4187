"""How work is cut to fit the device: contracts into blocks, and a block's work into steps of equal width.

Some contracts of a block need a level, and the level has some chunks of nodes. A step works on a fixed number of
*lanes*, each one contract on one chunk. So many contracts on a small level and one contract on a large level keep the
device equally busy, and the kernel is compiled once.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.engine import figures
from odhaq_jax.engine.problem import Problem
from odhaq_jax.numerics.batching import each, size_of
from odhaq_jax.numerics.packing import pack_rows, packing_of
from odhaq_jax.numerics.xla import kept, on_cpu


class DeviceSizes(NamedTuple):
    """The contracts in a `block`, the nodes in a `step`, and the most lanes in a `run` on one contract."""

    block: int
    step: int
    run: int


# A CPU's step fits in its second cache, and hides the cost of a loop's turn; `python -m benchmarks hints` varies it.
# A large GPU runs about 2^18 threads. Its block gives half of them a contract, and its step gives each eight nodes.
CPU, GPU = DeviceSizes(block=128, step=2048, run=8), DeviceSizes(block=1 << 17, step=1 << 21, run=256)

_BLOCK_NUMBERS = 1 << 24  # in all the problems of a block, which bounds its memory
_USUAL_PRICES = 4  # that one node reads. A step has fewer nodes if they read more.
_MOST_PADDING = 1.125  # of a level's chunks, when they are rounded up to whole runs


def sizes() -> DeviceSizes:
    return CPU if on_cpu() else GPU


def block_size(numbers: int, bulk: int) -> int:
    """For problems of so many `numbers` each, on stages of this `bulk`."""
    return min(sizes().block, _power_of_two_within(_BLOCK_NUMBERS // (numbers * bulk)))


class Lanes(NamedTuple):
    """A step is `width` lanes wide. Level `k` has `chunks[k]` chunks, and a contract takes `runs[k]` of them in a step.

    A run depends on the level alone. So a contract's terms are added in one order, whatever else is in its block.
    """

    width: int
    chunks: Array
    runs: Array

    def add_up(
        self,
        kernel: Callable[..., Array],
        make_chunk: Callable[[Array], Any],
        level: Array,
        shape: tuple[int, ...],
        chosen: Array,
        *batch: Any,
    ) -> Array:
        """For each `chosen` item of the `batch`, the sum over the chunks of `kernel(*item, make_chunk(index))`.

        The kernel's results have this `shape`. The other items get zeros.
        """
        size, n_chunks = len(chosen), jnp.asarray(self.chunks)[level]
        zeros = jnp.zeros((size, *shape))

        def add_to_all(index: Array, sums: Array) -> Array:
            chunk = kept(make_chunk(index))
            return sums + kept(each(lambda *item: kernel(*item, chunk), *batch))

        if size == self.width == 1:
            return jax.lax.fori_loop(0, n_chunks * chosen[0], add_to_all, zeros)
        if size <= self.width and self.chunks.max() == 1:
            return jnp.where(chosen.reshape(-1, *[1] * len(shape)), add_to_all(0, zeros), 0.0)

        rows, packing = kept(pack_rows(batch)), packing_of(batch, batch_axes=1)
        run, lanes, n_chosen = jnp.asarray(self.runs)[level], np.arange(self.width), chosen.sum()
        queue = (
            jnp.zeros(size, int).at[jnp.where(chosen, jnp.cumsum(chosen) - 1, size)].set(jnp.arange(size), mode="drop")
        )
        per_step = self.width // run

        def add_run(number: Array, sums: Array) -> Array:
            """These chunks are made once, and serve every contract."""
            indices = number * run + lanes % run
            chunks = kept(each(make_chunk, jnp.minimum(indices, n_chunks - 1)))

            def add_step(step: Array, sums: Array) -> Array:
                ranks = step * per_step + lanes // run
                owners = queue[jnp.minimum(ranks, n_chosen - 1)]
                parts = kept(each(lambda row, chunk: kernel(*packing.unpack(row), chunk), kept(rows[owners]), chunks))
                totals = self._by_run(parts, indices < n_chunks, run)
                # Only the first lane of a run writes. No two write one row, so a GPU gives the same bits on every run.
                return sums.at[jnp.where((ranks < n_chosen) & (lanes % run == 0), owners, size)].add(
                    totals, mode="drop"
                )

            return jax.lax.fori_loop(0, -(-n_chosen // per_step), add_step, sums)

        return jax.lax.fori_loop(0, -(-n_chunks // run), add_run, zeros)

    def _by_run(self, parts: Array, used: Array, run: Array) -> Array:
        """For each lane, the sum of the `used` parts in its run."""
        if (longest := int(self.runs.max())) == 1:
            return parts
        own = np.arange(longest) // run
        counted = (own[:, None] == own) & used.reshape(-1, 1, longest)
        flat = parts.reshape(-1, 1, longest, parts[0].size)
        return jnp.where(counted[..., None], flat, 0.0).sum(axis=2).reshape(parts.shape)


def lanes_for(problems: Problem, length: int, chunks: Array) -> Lanes:
    """For levels of so many `chunks`, each of `length` nodes."""
    device, size = sizes(), size_of(problems)
    heaviness = figures.count_of(problems) * max(math.prod(problems.law.forward.shape[1:]) // _USUAL_PRICES, 1)
    longest = min(device.run, _power_of_two_within(chunks.max()))
    # One contract alone runs fastest on a CPU one chunk at a time, and on a GPU across all the lanes.
    useful = size if on_cpu() and size == 1 else 2 * size * longest - 1
    width = _power_of_two_within(min(device.step // (length * heaviness), useful))
    options = 2 ** np.arange(min(longest, width).bit_length())
    fits = -(-chunks[:, None] // options) * options <= _MOST_PADDING * chunks[:, None]
    return Lanes(width, chunks, (fits * options).max(axis=1))


def _power_of_two_within(limit: Any) -> int:
    return 1 << max(int(limit), 1).bit_length() - 1
