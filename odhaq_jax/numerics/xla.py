"""Every hint that this package gives to XLA's compiler. None changes a result by more than rounding.

`python -m benchmarks hints` measures what each is worth, and the tests fail if XLA stops taking one.
"""

import contextvars
import functools
import re
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

from odhaq_jax.arrays import Array
from odhaq_jax.numerics.precision import with_usual_settings

CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,  # The classic emitters compile in half the time. JAX 0.11 removed them.
    "xla_cpu_parallel_codegen_split_count": 1,  # Splitting a program of small kernels costs more than it saves.
    "xla_cpu_experimental_ynn_fusion_type": "",  # A call into that library costs more than our small sums do.
}
QUICK_OPTIONS: dict[str, Any] = {"xla_backend_optimization_level": 0}

_LIBRARY_CALL = re.compile(r"stablehlo\.(custom_call|sort|fft|convolution|triangular_solve|cholesky|rng)")
_is_optimising = contextvars.ContextVar("is_optimising", default=True)
_MAPPINGS_SHARE = 0.75  # of the limit; the largest traced price takes a tenth


def current_device() -> Any:
    """Where a plain call runs: the device of an enclosing `jax.default_device`, or else the first."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else _first_device(chosen)


@functools.cache
def _first_device(platform: str | None) -> Any:
    return jax.local_devices(backend=platform)[0]


def on_cpu() -> bool:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(chosen, "platform", chosen or jax.default_backend()) == "cpu"


class Build(NamedTuple):
    """How a program is compiled for the CPU.

    One that is not `optimised` compiles in under half the time, and runs a few times slower. XLA launches each small
    step of a program on its own, which for one price costs twice as much as the arithmetic. A `whole` program is one
    routine instead, as XLA makes of its own small loops.
    """

    optimised: bool
    whole: bool = False

    def lower(self, function: Callable[..., Array], examples: Sequence[Any]) -> jax.stages.Lowered:
        """`function`, traced for arguments like `examples`."""
        function = jax.jit(function)

        def in_steps(*arguments: Array) -> Array:  # JAX would reuse the other build's lowering of `function` itself.
            return function(*arguments)

        def as_one_routine(*arguments: Array) -> Array:
            # Without `kept`, XLA would split the last loop over threads, which such a routine cannot do.
            result = jax.jit(lambda *each: kept(function(*each)))(*arguments)
            return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

        token = _is_optimising.set(self.optimised)
        try:
            if self.whole and on_cpu():
                lowered = jax.jit(as_one_routine).lower(*examples)
                if not _LIBRARY_CALL.search(lowered.as_text()):  # One routine cannot call a library.
                    return lowered
            return jax.jit(in_steps).lower(*examples)
        finally:
            _is_optimising.reset(token)

    def compile(self, lowered: jax.stages.Lowered) -> jax.stages.Compiled:
        wanted = (CPU_OPTIONS if self.optimised else CPU_OPTIONS | QUICK_OPTIONS) if on_cpu() else {}
        return lowered.compile({name: value for name, value in wanted.items() if has_option(name, value)})


@functools.cache
def has_option(name: str, value: Any) -> bool:
    """XLA's options come and go. Each is tried alone, so that the loss of one does not take the others with it."""
    try:
        jax.jit(lambda: ()).lower().compile({name: value})
    except jax.errors.JaxRuntimeError as error:
        if name not in str(error):
            raise
        return False
    return True


def kept(tree: Any) -> Any:
    """Compute `tree` once and store it. On the CPU, XLA would redo cheap work inside every loop that reads it."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, _kept.bind(*leaves)) if leaves else tree


def _behind_branch(*leaves: Array) -> Any:
    """XLA does not fuse across a `cond`. The barriers stop it from removing this one."""
    hide = jax.lax.optimization_barrier
    return jax.lax.cond(hide(True), lambda: leaves, lambda: hide(leaves))


def _kept_unless_zero(tangents: Sequence[Any]) -> list[Any]:
    stored = iter(kept([each for each in tangents if type(each) is not ad.Zero]))
    return [each if type(each) is ad.Zero else next(stored) for each in tangents]


def _kept_if_used(used: list[bool], *others: Any) -> tuple[list[bool], Any]:
    equation = others[-1]  # Later JAX passes one more argument before it.
    inputs, outputs = (
        [each for each, flag in zip(variables, used, strict=True) if flag]
        for variables in (equation.invars, equation.outvars)
    )
    return used, equation.replace(invars=inputs, outvars=outputs) if inputs else None


# As a primitive it passes through `vmap` and autodiff at no cost, where a `cond` would be traced again for each.
_kept = Primitive("kept")
_kept.multiple_results = True
_kept.def_impl(lambda *leaves: leaves)
_kept.def_abstract_eval(lambda *leaves: leaves)
ad.primitive_jvps[_kept] = lambda primals, tangents: (_kept.bind(*primals), _kept_unless_zero(tangents))
ad.primitive_transposes[_kept] = lambda cotangents, *inputs: [
    each if ad.is_undefined_primal(given) else None
    for each, given in zip(_kept_unless_zero(cotangents), inputs, strict=True)
]
batching.primitive_batchers[_kept] = lambda leaves, axes: (_kept.bind(*leaves), axes)
partial_eval.dce_rules[_kept] = _kept_if_used
mlir.register_lowering(_kept, lambda context, *leaves: leaves)
mlir.register_lowering(_kept, mlir.lower_fun(lambda *leaves: _behind_branch(*leaves)), platform="cpu")


@jax.custom_jvp
def kept_for_derivatives(tree: Any) -> Any:
    """`kept`, only under autodiff, which reads a value and its cotangent in a loop for each parameter."""
    return tree


kept_for_derivatives.defjvp(lambda primals, tangents: (kept(*primals), kept(*tangents)))


def vectorised(
    polynomial: Callable[..., Array], native: Callable[..., Array], *slopes: Callable[..., Array] | None
) -> Callable[..., Array]:
    """An elementwise function in two forms. `slopes` map a tangent and the arguments to each argument's derivative.

    On the CPU, XLA calls the C library for the `native` form one element at a time, which stops a whole fused loop
    from vectorising. So optimised code takes the `polynomial`. A quick build and a GPU take the shorter native form.
    """

    def function(*arguments: Array) -> Array:
        arrays = [jnp.asarray(each, float) for each in arguments]
        return primitive.bind(*(jnp.broadcast_arrays(*arrays) if len(arrays) > 1 else arrays))

    @with_usual_settings
    def on_the_cpu(context: Any, *arguments: Any) -> Any:
        return mlir.lower_fun(polynomial if _is_optimising.get() else native, False)(context, *arguments)

    primitive = elementwise(polynomial.__name__.strip("_"), polynomial, function)
    ad.defjvp(primitive, *slopes)
    mlir.register_lowering(primitive, mlir.lower_fun(native, multiple_results=False))
    mlir.register_lowering(primitive, on_the_cpu, platform="cpu")
    return function


def elementwise(name: str, implementation: Callable[..., Array], broadcasting: Callable[..., Array]) -> Primitive:
    """A primitive on arrays of one shape, as yet with no derivative and no lowering. `broadcasting` binds it."""

    def batched(arrays: list[Array], axes: list[int | None]) -> tuple[Array, int | None]:
        if len(set(axes)) == 1:
            return primitive.bind(*arrays), axes[0]
        pairs = zip(arrays, axes, strict=True)
        return broadcasting(*(each[None] if axis is None else jnp.moveaxis(each, axis, 0) for each, axis in pairs)), 0

    primitive = Primitive(name)
    primitive.def_impl(implementation)
    primitive.def_abstract_eval(lambda first, *others: first)
    batching.primitive_batchers[primitive] = batched
    return primitive


def masked_sum(values: Array, weights: Array) -> Array:
    """The weighted sum over the last axis. The mask stops XLA from calling a library, which costs more than the sum."""
    return jnp.where(weights != 0, values * weights, 0.0).sum(axis=-1)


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
