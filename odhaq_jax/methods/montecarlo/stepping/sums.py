"""Sums over many chunks of paths, whose derivatives are found one chunk at a time, in reverse mode."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from odhaq_jax.arrays import Array
from odhaq_jax.methods.montecarlo.stepping.walk import PathCourse
from odhaq_jax.numerics.autodiff import no_derivative, product
from odhaq_jax.numerics.precision import with_usual_settings

PathCourses = tuple[PathCourse, ...]


class Sums(NamedTuple):
    """The `totals` of the paths on each course. The rest has no derivatives.

    That is the `largest` value of a path in size, and the number of paths that were smoothed only `faintly`.
    """

    totals: Array
    largest: Array
    faintly: Array

    def plus(self, other: "Sums") -> "Sums":
        return jax.tree.map(jnp.add, self, other)._replace(largest=jnp.maximum(self.largest, other.largest))


def add_up(
    on_chunks: Callable[[PathCourses, Array, Array, bool], Sums],
    courses: PathCourses,
    replicates: int,
    turns: Array,
    in_reverse: bool,
) -> Sums:
    """For each replicate, the sum over so many `turns` of `on_chunks(courses, replicate, turn, reversible)`.

    First derivatives are found `in_reverse`, or else are left to JAX's forward mode. The paths have kinks, so the mean
    of their second derivatives would be biased. In reverse those are NaN.
    """
    structure = jax.tree.structure(courses)

    def on_leaves(leaves: list[Array], replicate: Array, turn: Array, reversible: bool) -> Sums:
        return on_chunks(jax.tree.unflatten(structure, leaves), replicate, turn, reversible)

    def by_replicate(function: Callable[[Array, Array], tuple[Sums, Any]], blank: Any) -> tuple[Sums, Any]:
        def of_replicate(replicate: Array) -> tuple[Sums, Any]:
            def add_turn(turn: Array, old: tuple[Sums, Any]) -> tuple[Sums, Any]:
                sums, slopes = function(replicate, turn)
                return old[0].plus(sums), jax.tree.map(jnp.add, old[1], slopes)

            return jax.lax.fori_loop(0, turns, add_turn, (Sums(jnp.zeros(len(courses)), *jnp.zeros(2)), blank))

        return jax.lax.map(of_replicate, jnp.arange(replicates))

    def summed(leaves: list[Array]) -> Sums:
        return by_replicate(lambda replicate, turn: (on_leaves(leaves, replicate, turn, False), None), None)[0]

    @with_usual_settings
    def jvp(primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> tuple[Sums, Sums]:
        leaves, fixed = primals[0], jax.lax.stop_gradient(primals[0])
        changes = {k: change for k, change in enumerate(tangents[0]) if _moves(change)}

        def total(moving: dict[int, Array], replicate: Array, turn: Array) -> tuple[Array, Sums]:
            sums = on_leaves([moving.get(k, leaf) for k, leaf in enumerate(fixed)], replicate, turn, True)
            return sums.totals.sum(), sums

        def along(slopes: dict[int, Array], changes: dict[int, Array], unknown: Array) -> Array:
            """No two courses share a leaf, so one pass has given the slopes of each."""
            found = jnp.zeros((replicates, len(courses)))
            for k, change in changes.items():
                own = _applied(slopes[k].reshape(replicates, -1), change.ravel(), unknown)
                found = found.at[:, k * len(courses) // len(leaves)].add(own)
            return found

        moving = {k: fixed[k] for k in changes}
        gradient = jax.grad(total, has_aux=True)
        sums, slopes = by_replicate(lambda *place: gradient(moving, *place)[::-1], jax.tree.map(jnp.zeros_like, moving))
        # A further derivative passes through this rule: that of the totals is right, and that of their slopes is NaN.
        totals = sums.totals + along(slopes, {k: leaves[k] - fixed[k] for k in changes}, 0.0)
        unknown = no_derivative([leaf for leaf in leaves if jnp.issubdtype(jnp.result_type(leaf), float)])
        change = along(slopes, changes, unknown)
        return sums._replace(totals=totals), jax.tree.map(jnp.zeros_like, sums)._replace(totals=change)

    reversed_sum = jax.custom_jvp(summed)
    reversed_sum.defjvp(jvp, symbolic_zeros=True)
    return (reversed_sum if in_reverse else summed)(jax.tree.leaves(courses))


def _applied(slopes: Array, change: Array, unknown: Array) -> Array:
    """`(slopes + unknown) @ change`, in which a slope that is NaN counts only if its own number changes.

    A table of local variance has so many numbers that the bulk must be a plain product of matrices.
    """
    is_finite = jnp.isfinite(slopes)
    doubts = jnp.where(is_finite.all(axis=0), 0.0, jnp.nan) + unknown
    return jnp.where(is_finite, slopes, 0.0) @ change + product(doubts, change).sum()


def _moves(change: Any) -> bool:
    return not isinstance(change, SymbolicZero) and jnp.issubdtype(change.dtype, float)
