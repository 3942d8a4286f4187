"""A chunk of paths, from today to the maturity. Each is taken once, or twice if its steps are also halved."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, AssetMatrix, PerAsset, Scalar
from odhaq_jax.methods.montecarlo.stepping.bridge import Bridge, Needs, PathNoise, StepDraws
from odhaq_jax.methods.montecarlo.stepping.grid import StepGrid
from odhaq_jax.methods.montecarlo.stepping.line import loadings_of
from odhaq_jax.methods.montecarlo.stepping.payer import BlockSteps, Moved, Payer
from odhaq_jax.models.paths import PathLaw
from odhaq_jax.models.process import Move, Process
from odhaq_jax.numerics.reductions import mix_rows
from odhaq_jax.numerics.xla import kept

_FEW_BLOCKS = 40  # Up to so many, groups of blocks would cost more to compile and to take again than they save.


class PathCourse(NamedTuple):
    """All that one version of the paths reads, and so all by which they have derivatives.

    `loadings` turn independent normals into the shocks of the `process`. The paths leave out a `blur` of the lead's
    deviation, for the `payer` to integrate over. `steps` has a row for each block.
    """

    process: Process
    loadings: AssetMatrix
    payer: Payer
    log_spots: PerAsset
    steps: BlockSteps
    blur: Scalar

    @classmethod
    def of(
        cls, law: PathLaw, process: Process, payer: Payer, grid: StepGrid, bridge: Bridge, parts: int, blur: Array
    ) -> Self:
        starts, ends = grid.times(payer.years, parts)
        arrives = (grid.arrives[..., None] & (np.arange(parts) == parts - 1)).reshape(starts.shape)
        years = jnp.where((grid.ends > grid.begins).repeat(parts, axis=1), ends - starts, 0.0)
        shares = bridge.drifts[:, None] * jnp.sqrt(bridge.years.reshape(*starts.shape, -1).sum(axis=-1))
        market = jnp.log(law.forwards(ends)), law.discounts(ends)
        steps = BlockSteps(starts, years, grid.dates.repeat(parts, axis=1), arrives, *market, shares)
        loadings = loadings_of(process.corr, payer.payoff.weights)
        return cls(process, loadings, payer, jnp.log(law.forwards(jnp.zeros(()))), steps, blur)


class _Walker(NamedTuple):
    """The `logs` of prices over forwards, their `slopes` in the lead, the process's `state` and a `ledger`."""

    logs: Array
    slopes: Array
    state: Any
    log_weight: Array
    ledger: Any


class _Rows:
    """The noise of one step, which hands out the rows of two arrays in turn, and counts them."""

    def __init__(self, normals: Array, uniforms: Array) -> None:
        self._normals, self._uniforms, self.used = normals, uniforms, Needs(0, 0)

    def normal(self) -> Array:
        self.used = self.used._replace(normals=self.used.normals + 1)
        return self._normals[self.used.normals - 1]

    def uniform(self) -> Array:
        self.used = self.used._replace(uniforms=self.used.uniforms + 1)
        return self._uniforms[self.used.uniforms - 1]


class Habits(NamedTuple):
    """What is static in a process. It `needs` noise of its own. Its shocks' scale may be `shared` by all paths."""

    needs: Needs
    shared: bool
    exact: bool
    is_local: bool

    @classmethod
    def of(cls, process: Process) -> Self:
        """The `process` may have shapes for leaves."""
        blank = np.broadcast_to(0.5, (1 << 20, 2))
        noise = _Rows(blank, blank)

        def move(process: Process) -> Move:
            row = jax.tree.map(lambda rows: rows[0], process.timetable(jnp.zeros(1), jnp.ones(1)))
            return process.move(process.start(2), jnp.zeros((len(process.corr), 2)), row, jnp.ones(()), noise)

        shapes = jax.eval_shape(move, process)
        shared = (2,) not in (shapes.scale.shape[-1:], shapes.variance.shape[-1:])
        return cls(noise.used, shared, process.exact, process.is_local)


def walk(
    courses: tuple[PathCourse, ...], habits: Habits, grid: StepGrid, noise: PathNoise, reversible: bool, stores: bool
) -> tuple[Array, Array]:
    """What each path is worth on each of the `courses`, and whether it was smoothed too faintly on the last.

    A `reversible` walk has derivatives in reverse mode. Unless it `stores` all its work, that takes each block again.
    """

    def through_block(carry: Any, block: Array, steps: list[BlockSteps]) -> Any:
        rest, draws = noise.of_block(carry[0], block)
        versions = (draws.paired(), draws) if len(courses) > 1 else (draws,)
        advance = functools.partial(_through_block, habits, noise.lead, grid.closes[block])
        return rest, tuple(map(advance, courses, carry[1], steps, kept(versions)))

    start = noise.start(), tuple(_start(course, habits, len(noise.lead)) for course in courses)
    tables = [course.steps for course in courses]
    _, walkers = _first_blocks(through_block, start, tables, grid.n_used, reversible, stores)
    values = []
    for course, walker in zip(courses, walkers, strict=True):
        logs = walker.logs + course.steps.log_forwards[grid.n_used - 1, -1][:, None]
        value, is_faint = course.payer.finish(walker.ledger, logs, walker.slopes, noise.last_uniform)
        values.append(value * jnp.exp(walker.log_weight))
    return jnp.stack(values), jnp.broadcast_to(is_faint, noise.lead.shape)


def _start(course: PathCourse, habits: Habits, size: int) -> _Walker:
    logs = jnp.zeros((len(course.loadings), size))
    slopes = logs[:, :1] if habits.shared else logs
    ledger = course.payer.start(logs + course.log_spots[:, None], slopes)
    return _Walker(logs, slopes, course.process.start(size), jnp.zeros(size), ledger)


def _through_block(
    habits: Habits, lead: Array, closes: Array, course: PathCourse, walker: _Walker, steps: BlockSteps, draws: StepDraws
) -> _Walker:
    process, payer, n_assets = course.process, course.payer, len(course.loadings)
    left_out = (1 - jnp.sqrt(1 - course.blur**2)) * lead

    def take_step(walker: _Walker, given: tuple[BlockSteps, StepDraws, Any]) -> tuple[_Walker, Moved]:
        step, (normals, uniforms), row = given
        noise, first = _Rows(normals[n_assets:], uniforms), normals[0] - step.share * left_out
        move = process.move(walker.state, walker.logs if habits.is_local else None, row, step.years, noise)
        scale, mean = kept((move.scale, move.mean))
        lean, others = scale * course.loadings[:, :1], mix_rows(course.loadings[:, 1:], normals[1:n_assets])
        logs = walker.logs + mean + lean * first + scale * others
        slopes = walker.slopes + course.blur * step.share * lean
        walker = _Walker(logs, slopes, move.state, walker.log_weight + move.log_weight, None)
        return walker, Moved(logs, slopes, lean, first, jnp.broadcast_to(move.variance, lean.shape), None, None)

    timetable = process.timetable(steps.start, steps.years)
    moving, moved = jax.lax.scan(take_step, walker._replace(ledger=None), (steps, draws, timetable))
    own = draws.normals[:, n_assets + habits.needs.normals :]
    moved = moved._replace(logs=moved.logs + steps.log_forwards[..., None], corr=process.corr, normals=own)
    ledger, shift = payer.after_block(walker.ledger, steps, moved, closes)
    return moving._replace(logs=moving.logs + shift, ledger=ledger)


def _first_blocks(
    advance: Callable[..., Any], carry: Any, tables: Any, count: Array, reversible: bool, stores: bool
) -> Any:
    """`carry = advance(carry, block, its rows of the tables)` for the first `count` blocks.

    Reverse mode needs a loop of a fixed length.
    """
    if not reversible:

        def by_index(block: Array, carry: Any) -> Any:
            return advance(carry, block, jax.tree.map(lambda table: table[block], tables))

        return jax.lax.fori_loop(0, count, by_index, carry)

    def if_in_use(function: Callable[..., Any]) -> Callable[..., Any]:
        def step(carry: Any, given: tuple[Array, Any]) -> tuple[Any, None]:
            return jax.lax.cond(given[0].min() < count, function, lambda carry, *_: carry, carry, *given), None

        return step if stores else jax.checkpoint(step, prevent_cse=False)

    def through(carry: Any, blocks: Array, rows: Any) -> Any:
        return jax.lax.scan(if_in_use(advance), carry, (blocks, rows))[0]

    n_blocks = len(jax.tree.leaves(tables)[0])
    if n_blocks <= _FEW_BLOCKS:
        return through(carry, np.arange(n_blocks), tables)

    # Even a block that is not in use has a carry to store and derivatives to add. So they are passed over in groups.
    size = math.isqrt(n_blocks)
    groups = np.arange(-(-n_blocks // size) * size).reshape(-1, size)
    grouped = jax.tree.map(lambda table: table[np.minimum(groups, n_blocks - 1)], tables)
    return jax.lax.scan(if_in_use(through), carry, (groups, grouped))[0]
