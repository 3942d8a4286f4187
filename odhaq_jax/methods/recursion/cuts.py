"""Weights that cut a function off at a level between two nodes, and leave its sum over the nodes an exact integral.

Zeros and ones would miss the integral by a share of one spacing. These weights sample a step from which the frequencies
beyond the grid's have been taken out. So the sum is exact for any function that the grid resolves, and is smooth in the
level. A Gaussian taper of the spectrum ends the step's ripples within a few nodes.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array

_REACH = 32  # nodes on each side of a cut, beyond which the weights are zero and one
_TAPER = _REACH / 8  # The ripples fall as a Gaussian of this deviation, and so end below 1e-14.

# Within its reach the step is a straight line, plus sines of these frequencies in radians for each node.
_WAVES = np.arange(1, 2 * _REACH) * (math.pi / _REACH)
_SIZES = np.array([math.erfc((wave - math.pi) * _TAPER / math.sqrt(2)) for wave in _WAVES]) / (2 * _REACH * _WAVES)
_OFFSETS = np.arange(1 - _REACH, _REACH + 1)
_SINES, _COSINES = (_SIZES[:, None] * wave(_WAVES[:, None] * _OFFSETS) for wave in (np.sin, np.cos))


def beyond(places: Array, size: int) -> Array:
    """The weights of nodes `0` to `size - 1`, on a new last axis, that keep what lies beyond each of the `places`."""
    places = jnp.clip(places, -_REACH - 2, size + _REACH + 1)[..., None]
    cells = jnp.floor(jax.lax.stop_gradient(places))
    within = places - cells
    ripples = jnp.cos(_WAVES * within) @ _SINES - jnp.sin(_WAVES * within) @ _COSINES
    near = 0.5 + (_OFFSETS - within) / (2 * _REACH) + ripples
    table = jnp.concatenate([jnp.zeros_like(within), near, jnp.ones_like(within)], axis=-1)
    entries = jnp.clip(jnp.arange(size) - cells.astype(int) + _REACH, 0, 2 * _REACH + 1)
    return jnp.take_along_axis(table, entries, axis=-1, mode="promise_in_bounds")
