"""JAX's loops, in forms that its transformations treat better."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from odhaq_jax.numerics.precision import with_usual_settings


def while_loop(goes_on: Callable[[Any], Any], step: Callable[[Any], Any], start: Any) -> Any:
    """`lax.while_loop`, which `vmap` traces once. Otherwise it would do so again for each part that it finds mapped."""
    step = jax.jit(step)
    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), start)
    return jax.lax.while_loop(goes_on, step, _mapped_like(start, jax.make_jaxpr(step)(start).consts))


@jax.custom_batching.custom_vmap
def _mapped_like(tree: Any, others: Any) -> Any:
    """The same `tree`. Under `vmap`, all of it is mapped if any part of it or of the `others` is."""
    return tree


@_mapped_like.def_vmap
def _(count: int, is_mapped: list[Any], tree: Any, others: Any) -> tuple[Any, Any]:
    def spread(leaf: Any, mapped: bool) -> Any:
        return leaf if mapped else jnp.broadcast_to(leaf, (count, *leaf.shape))

    return _mapped_like(jax.tree.map(spread, tree, is_mapped[0]), others), jax.tree.map(lambda _: True, tree)


def in_turns(step: Callable[[Any], tuple[Any, Any]], carry: Any, count: int) -> list[Any]:
    """The output of each of `count` turns of `carry, output = step(carry)`. No derivative passes through `carry`.

    Reverse mode through `lax.scan` inlines every `custom_jvp` in the body, so a second derivative would reach the
    engine's own loops, and fail. Here the body is differentiated first, and the loop is put around the result.
    """
    traced, shapes = jax.make_jaxpr(step, return_shape=True)(carry)
    n_carried = len(jax.tree.leaves(carry))

    def flat_step(inputs: list[Any], carried: list[Any]) -> tuple[list[Any], list[Any]]:
        """`inputs` are what `step` closes over."""
        results = jax.core.eval_jaxpr(traced.jaxpr, inputs, *carried)
        return results[:n_carried], results[n_carried:]

    @jax.custom_jvp
    def loop(inputs: list[Any], carried: list[Any]) -> list[list[Any]]:
        stacked = jax.lax.scan(lambda now, _: flat_step(inputs, now), carried, length=count)[1]
        return [[leaf[turn] for leaf in stacked] for turn in range(count)]

    @with_usual_settings
    def loop_jvp(primals: tuple[list[Any], list[Any]], tangents: tuple[list[Any], list[Any]]) -> tuple[Any, Any]:
        inputs, carried = primals
        changes = {k: change for k, change in enumerate(tangents[0]) if not isinstance(change, SymbolicZero)}

        def linearised(now: list[Any]) -> tuple[list[Any], tuple[Any, Any]]:
            def of_moving(moving: dict[int, Any]) -> tuple[list[Any], list[Any]]:
                return flat_step([moving.get(k, each) for k, each in enumerate(inputs)], now)[::-1]

            output, linear, onward = jax.linearize(of_moving, {k: inputs[k] for k in changes}, has_aux=True)
            return onward, (output, linear)

        turns = in_turns(linearised, carried, count)
        return [output for output, _ in turns], [linear(changes) for _, linear in turns]

    loop.defjvp(loop_jvp, symbolic_zeros=True)
    outputs = loop(list(traced.consts), jax.tree.leaves(carry))
    return [jax.tree.unflatten(jax.tree.structure(shapes[1]), leaves) for leaves in outputs]
