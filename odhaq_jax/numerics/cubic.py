"""Interpolation between evenly spaced values, with a continuous slope (Catmull and Rom 1974)."""

import jax
import jax.numpy as jnp

from odhaq_jax.arrays import Array
from odhaq_jax.numerics.xla import kept

_WINDOWS = jax.lax.GatherDimensionNumbers(offset_dims=(1,), collapsed_slice_dims=(), start_index_map=(0,))


def interpolate(values: Array, position: Array) -> Array:
    """`position` counts along the last axis of `values`, and is held between the second and the last but one.

    Any other axes of `values` must be the first ones of `position`.
    """
    size = values.shape[-1]
    position = jnp.clip(position, 1.0, size - 2.0)
    cell = jnp.minimum(jnp.floor(position), size - 3.0)
    rows = size * jnp.arange(values.size // size).reshape(*values.shape[:-1], *[1] * (position.ndim - values.ndim + 1))
    first = kept(jnp.clip(cell.astype(jnp.int32), 1, size - 3) + (rows - 1).astype(jnp.int32))
    # One gather of four neighbours takes a third of the time of four gathers, and so does its derivative.
    found = jax.lax.gather(values.ravel(), first.reshape(-1, 1), _WINDOWS, (4,), mode="promise_in_bounds")
    found = kept(found)
    before, low, high, after = (found[:, k].reshape(first.shape) for k in range(4))
    share, cubic = position - cell, after - before + 3 * (low - high)
    return low + 0.5 * share * (high - before + share * (before - 2 * low + high + (share - 1) * cubic))


def position_of(values: Array, wanted: Array) -> Array:
    """About the inverse of `interpolate`, for one row of increasing `values`."""
    cell = jnp.clip(jnp.searchsorted(values, wanted, method="compare_all") - 1, 1, len(values) - 3)
    rise = jnp.maximum(values[cell + 1] - values[cell], 1e-30)
    share = jnp.clip((wanted - values[cell]) / rise, 0.0, 1.0)
    return cell + jnp.clip(share + (wanted - interpolate(values, cell + share)) / rise, 0.0, 1.0)
