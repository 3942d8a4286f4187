"""A pytree as one vector. A jitted call costs microseconds for each array, which a small kernel would notice."""

import math
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from odhaq_jax.numerics.pytree import Array, Pytree, static


class Packed(Pytree):
    vector: Array
    layout: Hashable = static()

    def unpack(self) -> Any:
        structure, shapes = self.layout  # type: ignore[misc]
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        pieces = zip(ends, shapes, strict=True)
        return structure.unflatten([self.vector[end - math.prod(shape) : end].reshape(shape) for end, shape in pieces])


def pack(tree: Any) -> Packed:
    """Pack a pytree of host floats."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = list(map(np.asarray, leaves))
    vector = np.concatenate(arrays, axis=None, dtype=np.float64)
    return Packed(vector, (structure, tuple([array.shape for array in arrays])))
