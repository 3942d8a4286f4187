"""Frozen integrals. Those of one form are stacked in chunks of equal size, so that one compiled loop sums them all."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.formula.terms import Integral, Term
from odhaq_jax.models.base import Law
from odhaq_jax.numerics.compiling import host_jit
from odhaq_jax.numerics.packing import Packed, pack
from odhaq_jax.numerics.pytree import Array, Pytree
from odhaq_jax.numerics.reductions import weighted_sum
from odhaq_jax.options import Payoff
from odhaq_jax.pricing.measures import in_batches
from odhaq_jax.quadrature.base import Quadrature

_SMALLEST_CHUNK, _LARGEST_CHUNK = 16, 2048
_FREEZING_BATCH = 1024


class Frozen(Pytree):
    """One integral of the given `band`, with its nodes on the last axis."""

    band: int
    term: Term
    nodes: Any
    weights: Array


def freeze(band: int, integral: Integral, quadrature: Quadrature) -> Frozen:
    points, weights = quadrature.nodes()
    chart, points = integral.locate(points)
    packed = pack(chart) if jax.tree.leaves(chart) else None
    nodes = points if packed is None else in_batches(lambda batch: _nodes(packed, batch), points, _FREEZING_BATCH)
    return Frozen(band, integral.term, nodes, integral.factor * weights)


class Stack(Pytree):
    """`terms` and `bands` have an entry for each integral; `nodes`, `weights` and `owners` one for each chunk."""

    terms: Term
    bands: Array
    nodes: Any
    weights: Array
    owners: Array

    def sums(self, laws: Law, payoff: Payoff, strikes: Array) -> tuple[Array, Array]:
        """The discounted sums, and their validity, for `laws` and `strikes` with a row for each band."""
        n_bands = len(strikes)
        laws, strikes = _rows((laws, strikes), self.bands)
        terms = jax.vmap(lambda term, law: term.moved(law))(self.terms, laws)
        validity = jax.vmap(lambda term, law, row: term.validity(law, payoff, row) + 0 * row)(terms, laws, strikes)

        def chunk_sum(chunk: tuple[Array, Any, Array]) -> Array:
            owner, nodes, weights = chunk
            term, law, row = jax.tree.map(lambda leaf: leaf[owner if len(leaf) > 1 else 0], (terms, laws, strikes))
            return law.discount * weighted_sum(term.values(law, payoff, row, nodes), weights)

        chunks = self.owners, self.nodes, self.weights
        if len(self.owners) == 1:
            sums = chunk_sum(jax.tree.map(lambda leaf: leaf[0], chunks))[None]
        else:
            sums = jax.lax.map(jax.checkpoint(chunk_sum, prevent_cse=False), chunks)
        return add_by(sums, self.bands[self.owners], n_bands), add_by(validity, self.bands, n_bands)


def stack(integrals: Sequence[Frozen]) -> tuple[Stack, ...]:
    alike = defaultdict(list)
    for each in integrals:
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves(each.term)]
        shapes += [leaf.shape[:-1] for leaf in jax.tree.leaves(each.nodes)]
        alike[str(jax.tree.structure(each)), tuple(shapes)].append(each)
    return tuple(_stack(alike[form]) for form in sorted(alike))


def stack_rows(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.array(leaves, dtype=float), *trees)


def add_by(rows: Array, labels: Array, count: int) -> Array:
    """Add up the `rows` that share a label."""
    return rows.sum(axis=0, keepdims=True) if count == 1 else jax.ops.segment_sum(rows, labels, count)


def _rows(tree: Any, index: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf if len(leaf) == len(index) == 1 else leaf[index], tree)


def _stack(integrals: list[Frozen]) -> Stack:
    counts = np.array([len(each.weights) for each in integrals])
    size = min(_rounded_up(max(int(np.median(counts)), _SMALLEST_CHUNK)), _LARGEST_CHUNK)
    chunks = -(-counts // size)
    chunks[-1] += _rounded_up(chunks.sum()) - chunks.sum()

    def cut(mode: Any, *leaves: Array) -> Array:
        padding = zip(leaves, chunks * size - counts, strict=True)
        joined = np.concatenate([np.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, n)], mode) for a, n in padding], axis=-1)
        return np.moveaxis(joined.reshape(*joined.shape[:-1], -1, size), -2, 0).copy()

    return Stack(
        stack_rows([each.term for each in integrals]),
        np.array([each.band for each in integrals]),
        jax.tree.map(lambda *leaves: cut("edge", *leaves), *[each.nodes for each in integrals]),
        cut("constant", *[each.weights for each in integrals]),
        np.repeat(np.arange(len(integrals)), chunks),
    )


def _rounded_up(count: int) -> int:
    """The next of 1, 2, 3, 4, 6, 8, 12...: with few distinct shapes, a new plan seldom compiles."""
    power = 1 << int(count - 1).bit_length()
    return 3 * power // 4 if 4 * count <= 3 * power else power


@host_jit
def _nodes(chart: Packed, points: Array) -> Any:
    return jax.tree.map(jnp.asarray, chart.unpack().nodes(points))
