"""Packs a pytree into one vector, since each separate array adds to the cost of a compiled call and of a gather."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array


class Packing(NamedTuple):
    """Where each leaf of a pytree stands in its vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unpack(self, packed: Array) -> Any:
        """From one vector, or from a row for each item of a batch."""
        leaves, start, batch = [], 0, packed.shape[:-1]
        for shape in self.shapes:
            leaves.append(packed[..., start : (start := start + math.prod(shape))].reshape(batch + shape))
        return self.structure.unflatten(leaves)


def packing_of(tree: Any, batch_axes: int = 0) -> Packing:
    """The packing of one item of `tree`, whose leaves begin with this many `batch_axes`."""
    leaves, structure = jax.tree.flatten(tree)
    return Packing(structure, tuple(np.shape(leaf)[batch_axes:] for leaf in leaves))


def pack(tree: Any, xp: Any = jnp) -> Array:
    return xp.concatenate([xp.ravel(xp.asarray(leaf, float)) for leaf in jax.tree.leaves(tree)])


def pack_rows(batch: Any) -> Array:
    """A row for each item of a `batch`, whose leaves all have the items on their first axis."""
    return jnp.concatenate([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(batch)], axis=1, dtype=float)
