"""Interpolation between evenly spaced values, with a continuous slope (Catmull and Rom 1974)."""

import jax.numpy as jnp

from odhaq_jax.arrays import Array
from odhaq_jax.numerics.xla import kept


def interpolate(values: Array, position: Array) -> Array:
    """`position` counts along the last axis of `values`, and is held between the second and the last but one.

    Any other axes of `values` must be the first ones of `position`.
    """
    size = values.shape[-1]
    position = jnp.clip(position, 1.0, size - 2.0)
    cell = jnp.minimum(jnp.floor(position), size - 3.0)
    rows = size * jnp.arange(values.size // size).reshape(*values.shape[:-1], *[1] * (position.ndim - values.ndim + 1))
    index = kept(jnp.clip(cell.astype(jnp.int32), 1, size - 3) + rows.astype(jnp.int32))
    before, low, high, after = (values.ravel().at[index + k].get(mode="promise_in_bounds") for k in range(-1, 3))
    share, cubic = position - cell, after - before + 3 * (low - high)
    return low + 0.5 * share * (high - before + share * (before - 2 * low + high + (share - 1) * cubic))


def position_of(values: Array, wanted: Array) -> Array:
    """About the inverse of `interpolate`, for one row of increasing `values`."""
    cell = jnp.clip(jnp.searchsorted(values, wanted, method="compare_all") - 1, 1, len(values) - 3)
    rise = jnp.maximum(values[cell + 1] - values[cell], 1e-30)
    share = jnp.clip((wanted - values[cell]) / rise, 0.0, 1.0)
    return cell + jnp.clip(share + (wanted - interpolate(values, cell + share)) / rise, 0.0, 1.0)
