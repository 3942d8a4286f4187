"""Hints to XLA's compiler."""

import contextlib
import functools
import re
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

from odhaq_jax.arrays import Array

# The classic CPU emitters compile in half the time. Other devices ignore these options.
_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_LIBRARY_CALL = re.compile(r"stablehlo\.(custom_call|sort|fft|convolution|triangular_solve|cholesky|rng)")
_NEWEST_TESTED_JAX = 0, 12
_MAPPINGS_SHARE = 0.75  # of the limit; the largest traced price takes a tenth


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def make_room() -> None:
    """Drop JAX's programs before they take all the memory mappings that Linux allows, which would abort the process."""
    if _mappings_share(int(time.monotonic())) > _MAPPINGS_SHARE:
        warnings.warn(
            "compiled programs have nearly filled vm.max_map_count, so JAX's caches were cleared", stacklevel=2
        )
        jax.clear_caches()
        _mappings_share.cache_clear()


@functools.lru_cache(1)
def _mappings_share(second: int) -> float:
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n") / int(Path("/proc/sys/vm/max_map_count").read_text())
    except OSError:
        return 0.0


def compile_for_host(function: Callable[..., Array], *examples: Array, whole: bool = True) -> Callable[..., Array]:
    """Compile `function` for arguments shaped like `examples`. It runs at once, even inside a user's `jit`.

    On the CPU, XLA launches each small step on its own, which costs twice the arithmetic of one price. So where
    nothing calls a library, it is asked to make the whole function one routine, as it does with its own small loops.
    That takes longer to compile, so a large function may decline to be `whole`.
    """
    function = jax.jit(function)

    def as_one_routine(*arguments: Array) -> Array:
        result = jax.jit(lambda *each: kept(function(*each)))(*arguments)  # a last loop would be split over threads
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    if on_cpu() and jax.__version_info__[:2] <= _NEWEST_TESTED_JAX:
        lowered = jax.jit(as_one_routine if whole else function).lower(*examples)
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return (function.lower(*examples) if _LIBRARY_CALL.search(lowered.as_text()) else lowered).compile(_OPTIONS)
    return function.lower(*examples).compile()


def kept(tree: Any) -> Any:
    """Compute `tree` once and store it, where XLA would redo cheap work inside every loop that reads it.

    On the CPU it fuses through everything but a branch. Barriers hide from it that this one does nothing.
    """

    def behind_branch() -> Any:
        hide = jax.lax.optimization_barrier  # one for each leaf: JAX cannot transpose one that also holds a constant
        return jax.lax.cond(hide(True), lambda: tree, lambda: jax.tree.map(hide, tree))

    return jax.lax.platform_dependent(cpu=behind_branch, default=lambda: tree)


@jax.custom_jvp
def kept_for_derivatives(tree: Any) -> Any:
    """`kept`, only under autodiff, which reads a value and its cotangent in a loop for each parameter."""
    return tree


kept_for_derivatives.defjvp(lambda primals, tangents: (kept(*primals), kept(*tangents)))


def rarely(needed: Array, function: Callable[..., Any], arguments: Any, usual: Any) -> Any:
    """`where(needed, function(*arguments), usual)`, which skips `function` if no entry of a whole batch needs it.

    Under `vmap` a branch would run both sides, but a loop runs only while some item asks for it.
    """

    def chosen(needed: Array, arguments: Any, usual: Any) -> Any:
        return jax.tree.map(lambda *pair: jnp.where(needed, *pair), function(*arguments), usual)

    @jax.custom_jvp
    def skipping(needed: Array, arguments: Any, usual: Any) -> Any:
        def once(state: tuple[Array, Any]) -> tuple[Array, Any]:
            tied = jax.tree.map(lambda each: each * state[0], arguments)  # or XLA would move the work before the loop
            return jnp.zeros((), bool), chosen(needed, tied, state[1])

        return jax.lax.while_loop(lambda state: state[0], once, (needed.any(), usual))[1]

    skipping.defjvp(lambda primals, tangents: jax.jvp(functools.partial(chosen, primals[0]), primals[1:], tangents[1:]))
    return skipping(needed, arguments, usual)
