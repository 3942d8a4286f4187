"""Hints to XLA's compiler."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

# For kernels that read their parameters from one packed vector, the classic CPU emitters compile in half the time
# and run three times faster. Other devices ignore both options.
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
_BOOKKEEPING = {"xla_backend_optimization_level": 1}


def host_jit(function: Callable[..., Any], hot: bool = True) -> Callable[..., Any]:
    """`jax.jit` for a function that only the host calls. If it is not `hot`, it works on a few numbers."""
    compiled = jax.jit(function, compiler_options=_QUICK if hot else _QUICK | _BOOKKEEPING)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        try:
            return compiled(*arguments)
        except jax.errors.JaxRuntimeError as error:
            if "compile option" not in str(error):
                raise
            compiled = jax.jit(function)  # this release of XLA has dropped an option
            return compiled(*arguments)

    return call


def cold_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    return host_jit(function, hot=False)


def kept(tree: Any) -> Any:
    """Compute `tree` once and store it, where XLA would redo cheap work inside every loop that reads it.

    On the CPU it fuses through everything but a branch, so this takes one whose outcome is hidden from it.
    """

    def behind_branch() -> Any:
        return jax.lax.cond(
            jax.lax.optimization_barrier(True), lambda: tree, lambda: jax.tree.map(jnp.zeros_like, tree)
        )

    return jax.lax.platform_dependent(cpu=behind_branch, default=lambda: tree)


@jax.custom_jvp
def kept_for_derivatives(tree: Any) -> Any:
    """`kept`, only under autodiff, which reads a value and its cotangent in a loop for each parameter."""
    return tree


kept_for_derivatives.defjvp(lambda primals, tangents: (kept(*primals), kept(*tangents)))
