"""A pytree as one vector. A jitted call costs microseconds for each array, which a small kernel would notice."""

import math
from typing import Any

import jax
import numpy as np

from odhaq_jax.numerics.pytree import Array, Pytree, static


class Packed(Pytree):
    vector: Array
    layout: Any = static()

    def unpack(self) -> Any:
        structure, shapes = self.layout
        leaves, start = [], 0
        for shape in shapes:
            leaves.append(self.vector[start : (start := start + math.prod(shape))].reshape(shape))
        return structure.unflatten(leaves)


def pack(tree: Any, xp: Any = np) -> Packed:
    """Pack a pytree of floats, on the host or with `xp=jax.numpy`."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = list(map(xp.asarray, leaves))
    vector = xp.concatenate(arrays, axis=None, dtype=np.float64)
    return Packed(vector, (structure, tuple([array.shape for array in arrays])))
