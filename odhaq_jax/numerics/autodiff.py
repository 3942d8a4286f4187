"""Derivatives that may not exist. They are NaN where they are used, and harmless where they are not."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import ad, mlir

from odhaq_jax.arrays import Array
from odhaq_jax.numerics.xla import elementwise


def product(first: Array, second: Array) -> Array:
    """`first * second`, except that zero times NaN is zero, in both modes of autodiff too.

    A caller who masks a price gives it a cotangent of zero. With a plain product, that price's NaN would still reach
    every parameter that it shares with the others.
    """
    return _product.bind(*jnp.broadcast_arrays(jnp.asarray(first, float), jnp.asarray(second, float)))


def _masked(first: Array, second: Array) -> Array:
    return jnp.where((first == 0) | (second == 0), 0.0, first * second)


_product = elementwise("product", _masked, product)
ad.defbilinear(_product, lambda by, _, second: product(by, second), lambda by, first, _: product(first, by))
mlir.register_lowering(_product, mlir.lower_fun(_masked, multiple_results=False))


def frozen_unless(moving: Array, tree: Any) -> Any:
    """The same numbers. Where `moving` is false, no derivative passes through them, not even a NaN."""
    return jax.tree.map(lambda leaf: jnp.where(moving, leaf, jax.lax.stop_gradient(leaf)), tree)


@jax.custom_jvp
def undefined_where_nan(value: Array, source: Array) -> Array:
    """The same `value`. Where it is NaN, so is its derivative by `source`, and by all that `source` is made from."""
    return value


undefined_where_nan.defjvps(
    lambda tangent, _, value, source: tangent,
    lambda tangent, _, value, source: product(tangent, jnp.where(jnp.isnan(value), jnp.nan, 0.0)),
)


def no_derivative(tree: Any) -> Array:
    """Zero, whose derivative by anything in `tree` is NaN."""
    return _zero(sum(leaf.sum() for leaf in jax.tree.leaves(tree)))


@jax.custom_jvp
def _zero(source: Array) -> Array:
    return jnp.zeros_like(source)


_zero.defjvps(lambda tangent, _, source: product(tangent, jnp.nan))
