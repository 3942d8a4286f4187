"""Hints to XLA's compiler."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

# For kernels that read their parameters from one packed vector, the classic CPU emitters compile in half the time
# and run three times faster. Other devices ignore both options.
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}


def compile_for_host(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """Compile `function` for arguments shaped like `examples`. It runs at once, even inside a user's `jit`."""
    lowered = jax.jit(function).lower(*examples)
    try:
        return lowered.compile(_QUICK)
    except jax.errors.JaxRuntimeError as error:
        if "compile option" not in str(error):
            raise
        return lowered.compile()  # this release of XLA has dropped an option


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
