"""Sums and products in the forms that XLA fuses into one vectorised loop."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from odhaq_jax.arrays import Array
from odhaq_jax.numerics.xla import kept_for_derivatives

UNROLLED = 8
"""Up to this many assets, loops over them are written out. Beyond it, compiling would cost more than it saves."""


def _over_rows(pairwise: Callable[[Array, Array], Array], reduce: Callable[..., Array]) -> Callable[..., Array]:
    def over_rows(*arrays: Array, of: Any = None) -> Array:
        """Reduce `of(*arrays)` along the first axis. XLA vectorises `of` only if it is applied row by row."""
        if len(arrays[0]) > UNROLLED:
            return reduce(of(*arrays) if of else arrays[0], axis=0)
        rows = kept_for_derivatives([list(array) for array in arrays]) if of else arrays
        return functools.reduce(pairwise, kept_for_derivatives(list(map(of, *rows))) if of else arrays[0])

    return over_rows


add_rows = _over_rows(operator.add, jnp.sum)
multiply_rows = _over_rows(operator.mul, jnp.prod)
largest_row = _over_rows(jnp.maximum, jnp.max)


def mix_rows(matrix: Array, rows: Array) -> Array:
    """`matrix @ rows`."""
    if not 0 < len(rows) <= UNROLLED:
        return matrix @ rows
    return functools.reduce(operator.add, [column[:, None] * row for column, row in zip(matrix.T, rows, strict=True)])
