"""Float64 arithmetic without touching the user's JAX settings."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from odhaq_jax.numerics.pytree import is_traced

P = ParamSpec("P")
R = TypeVar("R")

EPSILON = float(np.finfo(np.float64).eps)

_NEEDS_X64 = (
    "odhaq_jax needs float64, and cannot switch it on inside your jit, vmap or grad. "
    'Run jax.config.update("jax_enable_x64", True) at the start of your program.'
)


class PrecisionError(ValueError, RuntimeError):
    """A price was asked for under a float32 trace."""


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` in float64. With x64 off, arrays come back as NumPy, since JAX would round them on first use."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        if jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            return function(*args, **kwargs)
        if is_traced((args, kwargs)):
            raise PrecisionError(_NEEDS_X64)
        with jax.enable_x64(True):
            try:
                result = function(*args, **kwargs)
            except jax.errors.TracerArrayConversionError:
                raise PrecisionError(_NEEDS_X64) from None
        leaves = jax.tree.leaves(result)
        if is_traced(leaves):  # a jit that closes over all the arguments
            raise PrecisionError(_NEEDS_X64)
        if any(isinstance(leaf, jax.Array) for leaf in leaves):
            return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, result)
        return result

    return wrapper
