"""The tables of all the laws that a contract needs: each distinct one made once, and with its derivatives."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from odhaq_jax.arrays import Array
from odhaq_jax.methods.marginals.table import Doubt, MarginTable, Piecewise, tabulate
from odhaq_jax.models.stack import Stack
from odhaq_jax.numerics.packing import Packing
from odhaq_jax.numerics.pytree import Pytree, static
from odhaq_jax.numerics.xla import kept


class Scores(Pytree):
    """A `table` for each law of a stack, made at these `numbers`. `slopes` has its derivatives of rising order."""

    table: MarginTable
    doubt: Doubt
    numbers: Array
    slopes: tuple[Array, ...]
    size: int = static()

    @classmethod
    def of(cls, stack: Stack, tolerance: Array, size: int, order: int = 0) -> Self:
        """The tables, on at most `size` panels. With a `tolerance` of zero, no work is done."""
        stack = jax.lax.stop_gradient(stack)
        others = stack.kinds, stack.variances(), stack.log_growth(), tolerance + 0 * stack.kinds
        doubt, panels, *slopes = _once_for_each(stack.forms, size, order)(jnp.column_stack([stack.numbers, *others]))
        return cls(
            MarginTable(Piecewise(panels[:, 0]), Piecewise(panels[:, 1])), doubt, stack.numbers, tuple(slopes), size
        )

    def moved(self, stack: Stack) -> Self:
        """The table's Taylor polynomial in the laws' numbers, which has the derivatives that were prepared."""
        if not self.slopes:
            return self
        change, total = stack.numbers - self.numbers, jnp.zeros(())
        for order, slope in reversed(list(enumerate(self.slopes, 1))):
            total = ((slope + total) * change.reshape(len(change), *[1] * (slope.ndim - 2), -1)).sum(axis=-1) / order
        score, quantile = kept((self.table.score.panels + total[:, 0], self.table.quantile.panels + total[:, 1]))
        return self.replace(table=MarginTable(Piecewise(score), Piecewise(quantile)), slopes=())


@functools.lru_cache(64)
def _once_for_each(forms: tuple[Packing, ...], size: int, order: int) -> Callable[[Array], tuple[Any, ...]]:
    """From rows of laws to their tables. Under `vmap`, contracts that share a law and a maturity share the work."""

    def jet(order: int, numbers: Array, others: Array) -> tuple[Array, ...]:
        if order:
            slope, lower = jax.jacfwd(lambda at: ((found := jet(order - 1, at, others))[-1], found), has_aux=True)(
                numbers
            )
            return *lower, slope
        table, doubt = tabulate(Stack(numbers, others[0], forms), others[1], others[2], others[3], size)
        return doubt, jnp.stack([table.score.panels, table.quantile.panels])

    one = jax.jit(lambda row: jet(order, row[:-4], row[-4:]))

    @jax.custom_batching.custom_vmap
    def of_rows(rows: Array) -> tuple[Array, ...]:
        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            sources, results = state
            first = jnp.argmin(sources)
            same = (rows == rows[first]).all(axis=1) | (jnp.arange(len(rows)) == first)
            found = one(kept(rows[first]))
            return jnp.where(same, first, sources), jax.tree.map(
                lambda old, new: old.at[first].set(new), results, found
            )

        blank = jax.tree.map(lambda leaf: jnp.zeros((len(rows), *leaf.shape)), one.eval_shape(rows[0]))
        start: tuple[Array, ...] = jnp.full(len(rows), -1), blank
        sources, results = jax.lax.while_loop(lambda state: state[0].min() < 0, step, start)
        return jax.tree.map(lambda leaf: leaf[sources], results)

    @of_rows.def_vmap
    def _(count: int, mapped: list[bool], rows: Array) -> tuple[tuple[Array, ...], tuple[bool, ...]]:
        found = of_rows(rows.reshape(-1, rows.shape[-1]))
        return jax.tree.map(lambda leaf: leaf.reshape(count, -1, *leaf.shape[1:]), found), jax.tree.map(
            lambda _: True, found
        )

    return of_rows
