"""The simulation of contracts with dates: its levels, its error, and the choice between more paths and more steps."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import stdtrit

from odhaq_jax.arrays import Array, Figures, PerContract
from odhaq_jax.engine import figures
from odhaq_jax.engine.jets import Jet
from odhaq_jax.engine.path_problem import EuropeanPathProblem, NoteProblem, PathProblem, RuleProblem
from odhaq_jax.engine.problem import Problem
from odhaq_jax.engine.stage import DONE, Outcome
from odhaq_jax.methods.montecarlo.draws import PATH_CHUNK, Randomness
from odhaq_jax.methods.montecarlo.monte_carlo import SCRAMBLINGS
from odhaq_jax.methods.montecarlo.simulation import LEVELS, UNSEEN, Simulation, chunks_in_a_step
from odhaq_jax.methods.montecarlo.stepping.bridge import Bridge, Needs, PathNoise
from odhaq_jax.methods.montecarlo.stepping.greeks import with_greeks
from odhaq_jax.methods.montecarlo.stepping.grid import GridLayout, StepGrid, fewest_steps
from odhaq_jax.methods.montecarlo.stepping.notes import NotePayer
from odhaq_jax.methods.montecarlo.stepping.payer import Payer
from odhaq_jax.methods.montecarlo.stepping.rules import RulePayer
from odhaq_jax.methods.montecarlo.stepping.sums import PathCourses, Sums, add_up
from odhaq_jax.methods.montecarlo.stepping.walk import Habits, PathCourse, walk
from odhaq_jax.methods.processes import process_of
from odhaq_jax.models.paths import PathLaw
from odhaq_jax.models.process import Process
from odhaq_jax.numerics import single
from odhaq_jax.numerics.autodiff import frozen_unless, no_derivative
from odhaq_jax.numerics.batching import each
from odhaq_jax.numerics.xla import kept
from odhaq_jax.quadrature import sobol

_GRIDS = 5  # for each number of paths. Each has twice the steps of the last.
_ENOUGH_STEPS = 64  # for the fewest paths, if a user has chosen their number

# A path counts as one evaluation, or as one for so many draws if it takes more. A budget then bounds the time.
_DRAWS_PER_EVALUATION = 300

# The error falls as a power of the paths between a half and one. A price is hopeless if even the second would not do.
_USUAL_RATE, _BEST_RATE = 0.6, 0.8
_HOPELESS_SHARE = 1 / 16  # of the budget, for such a price
_LONGEST_STRIDE = 4
_AIM, _AIM_OF_STEPS = 0.9, 0.4  # shares of the tolerance

# The error of a bridge can fall as slowly as the root of the step. Extrapolation then leaves this multiple of the gap.
_BRIDGE_CAUTION = 1.5

# A local volatility cannot see the part of the lead that is integrated out. So that part has the variance of only so
# many steps, and its error is one more error of the step. Derivatives need more smoothing than a price does.
_BLURRED_STEPS, _BLURRED_STEPS_FOR_SLOPES = 1.0, 6.0

_STORED_STEPS = 16  # Up to so many, reverse mode keeps the work of each step, which saves a third of its time.
_BUMP = 0.6  # of the distance over which a price is smooth, for gamma on the fewest paths


class _Errors(NamedTuple):
    """What more `paths` would remove, what more `steps` would, and how much of the latter may be mere `noise`."""

    paths: Figures
    steps: Figures
    noise: Figures


class _Run:
    """One problem at one `level`: what is held fixed, and the means on its paths for any law and terms near its own."""

    def __init__(self, stage: "SteppedSimulation", problem: PathProblem, level: Array, for_slopes: bool) -> None:
        self.stage, self.problem, habits = stage, problem, stage.habits
        payer = self.payer = payer_of(problem, problem)
        layout = self.layout = GridLayout.of(len(payer.years), payer.n_events, payer.n_normals > 0 or not habits.exact)
        self.needs = Needs(problem.n_assets + habits.needs.normals + payer.n_normals, habits.needs.uniforms)

        self.draws = stage.draws_in_a_replicate(problem, level // _GRIDS)
        self.n_paths = self.draws * stage.replicates * (1 + stage.antithetic)
        fewest = fewest_steps(layout, payer.years, payer.count, payer.events)
        self.finest = (fewest.sum() << np.arange(1, _GRIDS) <= layout.most_steps).sum() * layout.halved
        wanted = level % _GRIDS
        if stage.fixed:
            # The steps grow as the root of the paths, so that both errors fall alike. Many dates are steps already.
            enough = jnp.sqrt(self.n_paths / stage.first_paths) * jnp.minimum(_ENOUGH_STEPS / fewest.sum(), 1.0)
            wanted = jnp.log2(enough + 1e-9).clip(0)
        steps = fewest << jnp.minimum(wanted.astype(int), self.finest)
        self.n_steps = steps.sum()
        self.grid = kept(StepGrid.of(layout, payer.years, payer.events, steps))
        self.bridge = kept(Bridge.of(layout, self.grid, payer.years))
        seed = problem.sampling.seed if stage.fixed else None
        ranks = self.needs.ranks(layout)
        self.randomness = Randomness.of(len(ranks), PATH_CHUNK, seed, stage.replicates, stage.sobol).in_order(ranks)
        self.blurred_steps = _BLURRED_STEPS_FOR_SLOPES if for_slopes else _BLURRED_STEPS

    @property
    def extrapolation(self) -> Array:
        """The weight of each course. An error that falls as the step does cancels."""
        return np.array([-1.0, 2.0] if self.layout.halved else [1.0])

    def cost(self, more_paths: Array = 0, more_steps: Array = 0) -> Array:
        """In evaluations, after doubling the paths and the steps so many times."""
        draws = self.n_steps * 2.0**more_steps * sum(self.layout.parts) * sum(self.needs)
        passes = 1 if self.problem.risk is None else 4 + 2 * self.problem.n_assets
        return self.n_paths * 2.0**more_paths * jnp.maximum(passes * draws / _DRAWS_PER_EVALUATION, 1.0)

    def means(
        self, problem: PathProblem, process: Process | None = None, in_reverse: bool = True
    ) -> tuple[Array, tuple[Sums, Process]]:
        """The means as `[replicate, course]`. A `process` that is known need not be built again."""
        law, payer = problem.law, payer_of(problem, self.problem)
        if process is None:
            process = process_of(law.model, None if law.assets is None else law.assets.astype(int), law.maturity)
        on_grid = functools.partial(PathCourse.of, law, process, payer, self.grid, self.bridge)
        courses = tuple(on_grid(parts, self._blur(parts)) for parts in self.layout.parts)
        lanes = chunks_in_a_step(PATH_CHUNK * sum(self.needs) * self.layout.size)
        on_chunks = functools.partial(self._on_chunks, lanes)
        turns = -(-self.draws // (lanes * PATH_CHUNK))
        sums = add_up(on_chunks, courses, self.stage.replicates, turns, in_reverse)
        is_faint = sums.faintly.sum() > payer.most_faint * self.draws * self.stage.replicates
        return sums.totals / self.draws + no_derivative(frozen_unless(is_faint, (law, problem.terms))), (sums, process)

    def _blur(self, parts: int) -> Array:
        if not (self.payer.integrates and self.stage.habits.is_local):
            return jnp.array(1.0 * self.payer.integrates)
        return jnp.sqrt(self.blurred_steps / (parts * self.n_steps))

    def _on_chunks(self, lanes: int, courses: PathCourses, replicate: Array, turn: Array, reversible: bool) -> Sums:
        # Gamma's bumps would each store a copy of the work.
        stores = self.problem.risk is None and self.layout.n_blocks * self.layout.size <= _STORED_STEPS

        def on_chunk(number: Array) -> Sums:
            chunk = self.randomness.chunk(replicate, number)
            noise = PathNoise(self.layout, self.needs, self.bridge, chunk, self.stage.antithetic)
            values, is_faint = walk(courses, self.stage.habits, self.grid, noise, reversible, stores)
            counted = np.arange(PATH_CHUNK) < self.draws - number * PATH_CHUNK
            values = jnp.where(counted, values.reshape(len(courses), -1, PATH_CHUNK).mean(axis=1), 0.0)
            faintly = (counted & is_faint[:PATH_CHUNK]).sum(dtype=float)
            return Sums(values.sum(axis=1), jnp.abs(values).max(), faintly)

        found = each(on_chunk, turn * lanes + jnp.arange(lanes))
        return jax.tree.map(lambda leaf: leaf.sum(axis=0), found)._replace(largest=found.largest.max())


@dataclasses.dataclass(frozen=True, kw_only=True)
class SteppedSimulation(Simulation):
    """The mean of what a contract with dates pays, on the paths of a process with these `habits`.

    A level has a number of paths and a grid of steps. Where a step has an error, each path is also taken in steps of
    half the length. The value is extrapolated from the two, and their gap is part of the error.
    """

    habits: Habits

    @property
    def costs(self) -> Array:
        return super().costs.repeat(1 if self.fixed else _GRIDS)

    @property
    def first_paths(self) -> int:
        return sobol.REPLICATES * int(LEVELS[0])

    @property
    def replicates(self) -> int:
        """Pseudo-random paths come in replicates too, whose spread gives the error of each Greek."""
        return SCRAMBLINGS if self.fixed else sobol.REPLICATES

    def draws_in_a_replicate(self, problem: Problem, level: Array) -> Array:
        draws = super().draws_in_a_replicate(problem, level)
        return draws if self.sobol else -(-draws // self.replicates)

    def width(self, problem: Problem) -> Array:
        return stdtrit(self.replicates - 1, 0.975) if self.fixed else sobol.STANDARD_ERRORS

    def prepare(self, problems: PathProblem) -> tuple[None, PerContract]:  # type: ignore[override]
        return None, self.starts(problems)

    def evaluate(self, states: None, problems: PathProblem, level: Array, chosen: PerContract) -> Outcome:  # type: ignore[override]
        count = figures.count_of(problems)
        blank = *jnp.zeros((3, count)), jnp.zeros(()), jnp.zeros((len(LEVELS), 2))
        found = _one_by_one(lambda row, problem: self._outcome(problem, level), blank, chosen, problems)
        value, error, lasting, cost, options = found

        def onward(budgets: PerContract) -> PerContract:
            affordable = options[..., 1] <= budgets[:, None]
            return jnp.where(affordable.any(axis=1), jnp.where(affordable, options[..., 0], 0.0).max(axis=1), DONE)

        return Outcome(value, error, lasting, cost, onward)

    def differentiate(self, states: None, problems: PathProblem, levels: PerContract, jet: Jet) -> Array:  # type: ignore[override]
        def of_one(row: Array, problem: PathProblem) -> Array:
            run = _Run(self, problem, levels[row].astype(int), for_slopes=True)

            def value(moved: Any) -> Figures:
                return (run.means(moved)[0] @ run.extrapolation).mean(keepdims=True)

            return jet.of(value, problem)

        if problems.risk is not None:
            return jnp.where(levels[:, None] < DONE, jnp.nan, jnp.zeros(jet.width(problems)))
        return _one_by_one(of_one, jnp.zeros(jet.width(problems)), levels < DONE, problems)

    def _outcome(self, problem: PathProblem, level: Array) -> tuple[Array, ...]:
        """The value, error, lasting error and cost of one problem, and its options for the next level."""
        run = _Run(self, problem, level, for_slopes=problem.risk is not None)
        if problem.risk is None:
            means, (sums, process) = run.means(problem)
            means, bias, moves = means[..., None], jnp.zeros(1), jnp.ones(1)
        else:

            def means_of(law: PathLaw, process: Any, in_reverse: bool) -> tuple[Array, Any]:
                return run.means(problem.replace(law=law), process, in_reverse)

            # A bump's bias falls as its square, and its noise rises as its root falls.
            bumps = _BUMP * (run.n_paths / self.first_paths) ** -0.2 * run.payer.smooth_distances(problem.law)
            means, bias, (sums, process) = with_greeks(means_of, problem, bumps)
            moves = jnp.append(1.0, problem.risk.moves)

        value, errors = self._errors(run, means, sums, moves)
        errors = errors._replace(paths=errors.paths + bias)
        doubt = figures.price_only(problem, (process.doubt + single.ERROR) * problem.notional)
        spread = errors.paths + errors.steps
        if self.fixed:
            found = value, spread + doubt, doubt
        else:
            found = figures.assess(problem, 0 * value, value, spread, abs(value), doubt)
        value, error, lasting = found
        options = _options(run, level, errors, jnp.maximum(figures.allowed(problem, value) - lasting, lasting))
        cost = run.n_paths.astype(float) if self.fixed else run.cost()
        return value, jnp.where(jnp.isnan(error), jnp.inf, error), lasting, cost, options

    def _errors(self, run: _Run, means: Array, sums: Sums, moves: Figures) -> tuple[Figures, _Errors]:
        """The value and its errors, from the `means` as `[replicate, course, figure]`."""
        problem, count = run.problem, run.draws * self.replicates
        best = (means * run.extrapolation[:, None]).sum(axis=1)
        gaps = (means[:, -1] - means[:, 0]) * (_BRIDGE_CAUTION if run.payer.n_normals else 1.0)
        deviation, noise = (each.std(axis=0) / np.sqrt(self.replicates - 1) for each in (best, gaps))
        unseen = UNSEEN * run.payer.stake(problem.notional, sums.largest.max()) / (count * moves)
        paths = jnp.hypot(self.width(problem) * deviation, unseen)
        return best.mean(axis=0), _Errors(paths, jnp.abs(gaps.mean(axis=0)), noise)


def payer_of(problem: PathProblem, origin: PathProblem) -> Payer:
    """For a derivative, `problem` is its `origin` with some of the numbers replaced."""
    if isinstance(problem, RuleProblem):
        return RulePayer.of(problem)
    note = problem.as_note() if isinstance(problem, EuropeanPathProblem) else problem
    assert isinstance(note, NoteProblem)
    return NotePayer.of(note, moves_rebate=origin.terms is not None and note.terms.rebate is not origin.terms.rebate)


def _options(run: _Run, level: Array, errors: _Errors, allowed: Figures) -> Array:
    """Levels on the way to one that should meet the tolerance, each with its cost. The highest affordable is taken."""
    paths, steps, noise = (part / (allowed + 1e-300) for part in errors)
    of_steps, room = jnp.maximum(steps - 2 * noise, 0.0), run.finest - level % _GRIDS
    more_steps = jnp.clip(jnp.ceil(jnp.log2(of_steps.max() / _AIM_OF_STEPS + 1e-300)), 0, room)
    left = of_steps / 2**more_steps
    excess = jnp.log2((paths + steps - of_steps) / jnp.maximum(_AIM - left, 0.1 * _AIM)).max()
    more_paths = jnp.clip(jnp.ceil(excess / _USUAL_RATE), more_steps == 0, _LONGEST_STRIDE)

    budget = run.problem.budget
    is_hopeless = (left.max() > 1) | (run.cost(jnp.maximum(excess, 0.0) / _BEST_RATE, more_steps) > budget)
    doublings = np.arange(len(LEVELS))
    costs = run.cost(doublings, more_steps)
    is_open = (doublings <= more_paths) & (doublings + more_steps > 0) & (level // _GRIDS + doublings < len(LEVELS))
    is_open &= (~is_hopeless | (costs <= _HOPELESS_SHARE * budget)) & (not run.stage.fixed)
    return jnp.column_stack([level + _GRIDS * doublings + more_steps, jnp.where(is_open, costs, jnp.inf)])


def _one_by_one(function: Any, blank: Any, chosen: PerContract, problems: PathProblem) -> Any:
    """`function(row, problem)` for each `chosen` problem, which is long work by itself. The others get the `blank`."""
    rows = jnp.argsort(~chosen)

    def do_next(rank: Array, found: Any) -> Any:
        own = function(rows[rank], kept(jax.tree.map(lambda leaf: leaf[rows[rank]], problems)))
        return jax.tree.map(lambda table, new: table.at[rows[rank]].set(new), found, own)

    start = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(chosen), *leaf.shape)), blank)
    return jax.lax.fori_loop(0, chosen.sum(), do_next, start)
