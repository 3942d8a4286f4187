"""Float64 arithmetic under JAX's usual rules, without touching the user's settings."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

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

# A user sets these to check code of their own. Ours broadcasts, mixes types, compiles, marks a missing price by NaN
# with an infinite error, and passes NumPy's arrays to programs.
_USUAL: tuple[tuple[Any, Any], ...] = (
    (jax.numpy_rank_promotion, "allow"),
    (jax.numpy_dtype_promotion, "standard"),
    (jax.disable_jit, False),
    (jax.debug_nans, False),
    (jax.debug_infs, False),
    (jax.transfer_guard, "allow"),
)
_NO_CHANGE = contextlib.nullcontext()


class PrecisionError(ValueError, RuntimeError):
    """A price was asked for under a float32 trace."""


def with_usual_settings(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` without the strict checks that the user may have switched on."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        with _usual_settings():
            return function(*args, **kwargs)

    return wrapper


def _usual_settings() -> contextlib.AbstractContextManager[Any]:
    if not _is_strict():
        return _NO_CHANGE
    stack = contextlib.ExitStack()
    for setting, value in _USUAL:
        stack.enter_context(setting(value))
    return stack


def _is_strict() -> bool:
    config: Any = jax.config
    return (
        config.jax_numpy_rank_promotion != "allow"
        or config.jax_numpy_dtype_promotion != "standard"
        or config.jax_disable_jit
        or config.jax_debug_nans
        or config.jax_debug_infs
        or config.jax_transfer_guard_host_to_device not in (None, "allow")
        or config.jax_transfer_guard_device_to_host not in (None, "allow")
    )


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` in float64, and with the usual settings.

    With x64 off, arrays come back as NumPy's, since JAX would round them on first use.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        if jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            with _usual_settings():
                return function(*args, **kwargs)
        if is_traced((args, kwargs)):
            raise PrecisionError(_NEEDS_X64)
        with jax.enable_x64(True), _usual_settings():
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
