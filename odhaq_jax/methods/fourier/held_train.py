"""A plan's tensor trains. With their fibres held fixed, a price is a chain of small solves, which JAX can trace.

The damping and the scale of the axes follow the inputs. Three sweeps are held, which disagree once the plan is stale.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, Figures, PerContract
from odhaq_jax.engine import figures
from odhaq_jax.engine.jets import Jet
from odhaq_jax.engine.problem import Problem
from odhaq_jax.engine.stage import SimpleStage
from odhaq_jax.methods.fourier.separated import Piece
from odhaq_jax.methods.integral import Integral, Placed
from odhaq_jax.quadrature.base import MAX_EVALUATIONS
from odhaq_jax.quadrature.cross import Core, Train
from odhaq_jax.quadrature.train import disagreement, drift

_TAIL_NODES = 2  # at each end of an axis. What they add to the price counts towards its error.


class HeldCore(NamedTuple):
    """A `Core`, padded, with only the coordinates of its parts. Of its `pivots`, the first `rank` are not padding.

    `spacings` are those of the nodes, in two rows: with the tails, and without them.
    """

    nodes: Array
    spacings: Array
    columns: Array
    pivots: Array
    rank: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Fibres:
    """The `cores` are stacked by sweep, by piece and by axis. `pieces` are the positions of those that have a train."""

    cores: HeldCore
    pieces: Array

    @property
    def cost(self) -> int:
        return self.cores.spacings[..., 0, :].size * self.cores.pivots.shape[-1] ** 2


def fibres_of(trains: Sequence[Sequence[Train]], pieces: Array) -> Fibres:
    """From the latest `trains` of each of these `pieces`."""
    cores = [core for sweep in zip(*trains, strict=True) for train in sweep for core in train.cores]
    rank, length = max(len(core.rows) for core in cores), max(len(core.line.nodes) for core in cores)

    def padded(parts: Array, size: int) -> Array:
        return np.pad(parts[:, :-1], [(0, size - len(parts)), (0, 0)], "edge")

    def held(core: Core) -> HeldCore:
        count, spacings = len(core.line.nodes), np.zeros((2, length))
        spacings[0, :count] = core.line.spacings
        spacings[1, _TAIL_NODES : count - _TAIL_NODES] = core.line.spacings[_TAIL_NODES:-_TAIL_NODES]
        rows, nodes = np.divmod(np.pad(core.pivots, (0, rank - len(core.pivots))), count)
        parts = padded(core.line.nodes, length), spacings, padded(core.columns, rank)
        return HeldCore(*parts, rows * length + nodes, np.array(len(core.pivots)))

    shape = len(trains[0]), len(trains), -1
    return Fibres(jax.tree.map(lambda *each: np.reshape(each, shape + each[0].shape), *map(held, cores)), pieces)


@dataclasses.dataclass(frozen=True)
class HeldTrains(SimpleStage):
    """The `placer` lays out the formula, and the trains pass through these `fibres`. It has one level."""

    placer: Integral
    fibres: Fibres

    @property
    def name(self) -> str:
        return self.placer.name

    @property
    def costs(self) -> Array:
        return np.array([self.fibres.cost])

    @property
    def default_budget(self) -> float:
        return MAX_EVALUATIONS

    def place(self, problem: Problem) -> tuple[Placed, Array]:
        placed = self.placer.place(problem)
        return placed, placed.floor[0] < jnp.inf

    def outcome(self, placed: Placed, problem: Problem, level: Array) -> tuple[Figures, Figures, Figures]:
        by_sweep = jax.lax.map(functools.partial(self._by_piece, placed.formula, problem), self.fibres.cores)
        whole, without_tails = problem.law.discount * by_sweep[..., 0], problem.law.discount * by_sweep[-1, :, 1]
        errors = disagreement(whole) + abs(whole[-1] - without_tails)
        spread = jnp.hypot(jnp.linalg.norm(errors, keepdims=True), drift(whole))
        return placed.assess(problem, whole[-1].real.sum(keepdims=True), spread, abs(whole[-1]).sum(), jnp)

    def differentiate(self, states: Placed, problems: Problem, levels: PerContract, jet: Jet) -> Array:
        """The earlier sweeps serve only the error, and are left out."""
        latest = jax.tree.map(lambda leaf: leaf[-1], self.fibres.cores)

        def price(formula: Any, problem: Problem) -> Array:
            return formula.closed(problem) + self._by_piece(formula, problem, latest)[:, 0].real.sum()

        def of_one(given: tuple[Any, Problem]) -> Array:
            return jet.of(functools.partial(figures.figures, price, given[0]), given[1])

        return jax.lax.map(of_one, (states.formula, problems))

    def _by_piece(self, formula: Any, problem: Problem, cores: HeldCore) -> Array:
        pieces = jax.tree.map(lambda leaf: leaf[self.fibres.pieces], formula.pieces)
        return pieces.factor[:, None] * jax.lax.map(lambda own: _integral(problem, *own), (pieces, cores))


def _integral(problem: Problem, piece: Piece, cores: HeldCore) -> Array:
    """With the tails, and without them."""
    rank, n_axes = cores.columns.shape[1:]

    @jax.checkpoint
    def through(carried: tuple[Array, Array], core: HeldCore) -> tuple[tuple[Array, Array], None]:
        """It carries a core's rows, and the weights that the integral over the earlier axes gives them."""
        rows, before = carried
        parts = jnp.concatenate([core.columns, core.nodes])
        logs = jnp.where(parts.T != 0, piece.log_factors(problem.log_legs, parts.T), 0.0).sum(axis=0)
        sizes = jax.lax.stop_gradient(logs.real)
        columns, nodes = jnp.split(jnp.column_stack([parts, sizes]), [rank])

        @jax.checkpoint
        def on_fibres(row: Array) -> Array:
            return piece.coupling(problem.law.returns, row + nodes, columns)

        values = jax.lax.map(on_fibres, rows).reshape(-1, rank)
        weights = before[:, :, None] * (core.spacings * jnp.exp(logs - sizes)[rank:])[:, None]
        used = np.arange(rank) < core.rank
        corner = jnp.where(used & used[:, None], values[core.pivots], np.eye(rank))
        summed = weights.reshape(2, -1) @ values * (np.arange(rank) < jnp.maximum(core.rank, 1))
        row, node = jnp.divmod(core.pivots, len(nodes))
        return (rows[row] + nodes[node], jnp.linalg.solve(corner.T, summed.T).T), None

    start = jnp.zeros((rank, n_axes + 1)), jnp.zeros((2, rank), complex).at[:, 0].set(1.0)
    return jax.lax.scan(through, start, cores)[0][1][:, 0]
