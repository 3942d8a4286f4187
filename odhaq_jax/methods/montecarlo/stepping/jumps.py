"""Whether a rule may jump as the prices move. The derivatives of its paths would not see that."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from odhaq_jax.arrays import Array
from odhaq_jax.contracts.rule import PathRule

_JUMPING = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem"}


def hides_jumps(rule: PathRule, n_assets: int) -> bool:
    """Whether it declares no barrier, although it compares or rounds a number that depends on the path."""
    prices, date = jax.ShapeDtypeStruct((n_assets,), float), jax.ShapeDtypeStruct((), int)
    state = jax.eval_shape(type(rule).first_state, rule, prices)
    if jax.eval_shape(levels_of, rule, state, date).size:
        return False
    program = jax.make_jaxpr(type(rule).next_state)(rule, state, prices, date).jaxpr
    is_random = [False] * len(jax.tree.leaves(rule)) + [True] * (len(jax.tree.leaves(state)) + 1) + [False]
    return _jumps(program, is_random)


def levels_of(rule: PathRule, state: Any, date: Array) -> Array:
    """The rule's barriers, as one vector."""
    return jnp.ravel(jnp.asarray(rule.barriers(state, date), float))


def _jumps(program: Any, is_random: Sequence[bool]) -> bool:
    """Whether a `program` of JAX jumps as its random arguments move."""
    random = {id(variable) for variable, flag in zip(program.invars, is_random, strict=True) if flag}
    for equation in program.eqns:
        flags, name = [id(variable) in random for variable in equation.invars], equation.primitive.name
        if not any(flags):
            continue
        # An order of the prices, or one of them made whole, comes out as integers.
        if name in _JUMPING or any(jnp.issubdtype(each.aval.dtype, jnp.integer) for each in equation.outvars):
            return True
        for inner in _programs_in(equation):
            # A loop or a branch hands its arguments on in another order, so there any real number counts as random.
            are_real = [jnp.issubdtype(each.aval.dtype, jnp.floating) for each in inner.invars]
            if _jumps(inner, flags if name in ("jit", "pjit") else are_real):
                return True
        random.update(map(id, equation.outvars))
    return False


def _programs_in(equation: Any) -> list[Any]:
    held = (getattr(value, "jaxpr", value) for value in jax.tree.leaves(equation.params))
    return [each for each in held if hasattr(each, "eqns")]
