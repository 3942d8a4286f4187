"""The recursion as stages. The size of an array is static, so each grid is a stage of its own."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, Figures, PerContract, Scalar
from odhaq_jax.contracts.bermudan import ExerciseDates
from odhaq_jax.engine import figures
from odhaq_jax.engine.jets import Jet
from odhaq_jax.engine.path_problem import PathProblem
from odhaq_jax.engine.problem import Problem
from odhaq_jax.engine.stage import SimpleStage
from odhaq_jax.market.dividends import Dated
from odhaq_jax.methods.recursion import exercise, notes, schedules
from odhaq_jax.methods.recursion.grid import Grid, Window, rate_of, slowest_decay, window_of
from odhaq_jax.numerics.packing import pack, packing_of
from odhaq_jax.numerics.precision import EPSILON

# A price is checked on two grids of the same size whose nodes are further apart, and whose windows are wider. Its error
# is the larger of the two gaps, each times a weight. The first pair of weights is for a step that the grid resolves,
# where the error falls faster than any power of the spacing. The second is for one that it does not, where the error
# may fall as slowly as the spacing. Tuned: see `python -m benchmarks.constants recursion.stages`.
_STRETCHES = np.array([1.0, 1.17, 1.37])
_RESOLVED, _UNRESOLVED = np.array([2.0, 0.4]), np.array([12.0, 8.0])
# Where the characteristic function decays only as a power, as Variance Gamma's does, so does the error. It then changes
# sign from grid to grid, and near grids may agree by chance. So one check takes a far coarser grid.
_SLOW_STRETCHES, _SLOW_WEIGHTS = np.array([1.0, 1.17, 2.0]), np.array([15.0, 2.5])
_SLOW_GROWTH = 2**0.75  # of the rate of decay, as the frequency doubles. It is 4 under GBM, and 2 under NIG.
# The paths that leave the window may cost this share of the tolerance, and these shares of the notional.
_TAIL_SHARE, _TAIL_RANGE = 0.25, (1e-16, 1e-3)
_HOPELESS = 0.3  # of the characteristic function of a mean step, at the highest frequency along an axis
_NEAR_BARRIER = 0.2  # the square of the finest step's move, over that of the distance to a barrier
_ROUNDING = 16 * EPSILON


class _Placed(NamedTuple):
    """Paths leave the `windows` with the chance `tail`. `rounding` is in units of the notional.

    `unresolved` is what is left of the shortest step's characteristic function at the grid's highest frequencies.
    `decays_slowly` is one if higher frequencies would leave nearly as much, and otherwise zero.
    """

    windows: tuple[Window, ...]
    tail: Scalar
    rounding: Scalar
    unresolved: Scalar
    decays_slowly: Scalar


@dataclasses.dataclass(frozen=True)
class Recursion(SimpleStage):
    """`size` nodes for each of `n_assets`. The window suits a price down to the share `least` of the notional.

    A contract that is watched or exercised at any time takes the limit of schedules that start from so many `steps`.
    A `picky` stage passes over a contract whose steps are too short for it.
    """

    size: int
    n_assets: int
    least: float
    steps: int = 0
    picky: bool = False
    checked: bool = True

    name = "recursion"

    @property
    def costs(self) -> Array:
        """A real function needs the characteristic function at half of its frequencies."""
        return np.array([len(self._runs[0]) * self.size**self.n_assets // 2])

    def place(self, problem: PathProblem) -> tuple[_Placed, Array]:  # type: ignore[override]
        law, dates = problem.law, self._dates(problem, schedules.N_SCHEDULES - 1)
        yearly, grows, starts = law.over(1.0), _grows(problem), jnp.append(0.0, dates.times)
        logs = (exercise if _is_exercised(problem) else notes).log_forwards(problem, starts)
        tail = jnp.clip(_TAIL_SHARE * (problem.atol / _stake(problem) + problem.rtol * self.least), *_TAIL_RANGE)
        first = jnp.argmax(starts > 0)
        windows = [window_of(yearly, logs, law.maturity, tail, grows)]
        if self.n_assets > 1:
            windows.append(window_of(yearly, logs[jnp.stack([0, first])], starts[first], tail, grows))

        # The last window serves the first step, and the first serves all the others.
        grids, steps = self._grids(windows, problem, 1.0), jnp.diff(starts)
        later = jnp.where((steps > 0) & (starts[:-1] > 0), steps, law.maturity).min()
        rate, at_half = slowest_decay(grids[0], yearly, np.array([1.0, 0.5]))
        decay = jnp.minimum(later * rate, starts[first] * slowest_decay(grids[-1], yearly, np.ones(1))[0])
        along_axes = rate_of(yearly, list(jnp.diag(math.pi / grids[0].spacing))).real.max()
        is_hopeless = self.picky & (along_axes * law.maturity / dates.count > math.log(_HOPELESS))

        largest = jnp.exp(grows * (windows[0].centre + windows[0].width / 2 - logs.max(axis=0)).max())
        rounding, decays_slowly = _ROUNDING * largest * jnp.sqrt(dates.count), 1.0 * (rate < _SLOW_GROWTH * at_half)
        placed = _Placed(tuple(windows), tail, rounding, jnp.exp(-decay), decays_slowly)
        return placed, jnp.isfinite(pack(placed)).all() & ~is_hopeless

    def outcome(self, placed: _Placed, problem: PathProblem, level: Array) -> tuple[Figures, Figures, Figures]:  # type: ignore[override]
        doublings, checks = self._runs
        stretches = jnp.where(placed.decays_slowly > 0, _SLOW_STRETCHES[checks], _STRETCHES[checks])
        found = jax.lax.map(lambda run: self._figures(placed, problem, *run), (doublings, stretches))
        spread = jnp.zeros_like(found[0])
        if self.steps:
            found, spread = self._limits(problem, found.reshape(schedules.N_SCHEDULES, -1, found.shape[-1]))
        if self.checked:
            weights = _RESOLVED + (_UNRESOLVED - _RESOLVED) * jnp.sqrt(jnp.minimum(placed.unresolved, 1.0))
            weights = jnp.where(placed.decays_slowly > 0, _SLOW_WEIGHTS, weights)
            spread += (weights[:, None] * abs(found[1:] - found[0])).max(axis=0)
        floor = _stake(problem) * (placed.tail + placed.rounding)
        lasting = figures.price_only(problem, floor)
        return found[0], jax.lax.stop_gradient(spread + lasting), lasting

    def differentiate(self, states: Any, problems: Problem, levels: PerContract, jet: Jet) -> Array:
        """Derivatives have no error, so they need none of the grids that check a price."""
        return SimpleStage.differentiate(dataclasses.replace(self, checked=False), states, problems, levels, jet)

    @property
    def _runs(self) -> tuple[Array, Array]:
        """For each pass over the dates, how often its steps are doubled and which of the stretches it takes."""
        doublings = np.arange(schedules.N_SCHEDULES if self.steps else 1)
        checks = np.arange(len(_STRETCHES) if self.checked else 1)
        return doublings.repeat(len(checks)), np.tile(checks, len(doublings))

    def _dates(self, problem: PathProblem, doublings: Array) -> Any:
        """The contract's terms, with years from now for its times."""
        law, terms = problem.law, problem.terms
        if terms is None:
            return ExerciseDates(*schedules.subdivided(law, jnp.zeros(0), self.steps, doublings))
        names = ["times"] if _is_exercised(problem) else ["times", "payments", "settlement"]
        terms = terms.replace(**{name: law.years(getattr(terms, name)) for name in names})
        if not self.steps:
            return terms
        own = terms.times if terms.callable else jnp.zeros(0)
        return schedules.watched_on(terms, *schedules.subdivided(law, own, self.steps, doublings))

    def _grids(self, windows: Any, problem: PathProblem, stretch: Scalar) -> tuple[Grid, ...]:
        direction = problem.payoff.side if _is_exercised(problem) else notes.direction_of(problem)
        return tuple(Grid.over(window, self.size, stretch, direction) for window in windows)

    def _figures(self, placed: _Placed, problem: PathProblem, doublings: Array, stretch: Scalar) -> Figures:
        """All the first derivatives take one reverse pass, and the gammas come from today's spectra."""
        grids = self._grids(placed.windows, problem, stretch)
        contract: Any = exercise if _is_exercised(problem) else notes

        # With cash dividends or forwards, a spot changes how the forwards grow from date to date. Otherwise it enters
        # only today, and its derivatives need no pass back over the dates.
        is_dated = any(isinstance(own, Dated) for own in problem.law.market.by_asset())

        def rolled(moved: Any) -> Array:
            moved = moved if is_dated else _with_spots_held(moved)
            return contract.roll_back(grids, moved, self._dates(moved, doublings))

        def today(spectra: Array, moved: Any) -> Scalar:
            return contract.value_today(grids[-1], spectra, moved, self._dates(moved, doublings))

        def of_law(vector: Array) -> tuple[Scalar, Array]:
            moved = problem.replace(law=packing_of(problem.law).unpack(vector))
            spectra = rolled(moved)
            return moved.law.discount * today(spectra, moved), spectra

        if problem.risk is None:
            return figures.figures(today, rolled(problem), problem)
        tangents = problem.risk.tangents
        (value, spectra), slopes = jax.value_and_grad(of_law, has_aux=True)(pack(problem.law))
        slopes = tangents @ jnp.where(jnp.any(tangents != 0, axis=0), slopes, 0.0)
        by_spots = (lambda _, moved: today(rolled(moved), moved)) if is_dated else today
        return jnp.hstack([value, slopes, figures.gammas(by_spots, spectra, problem)])

    def _limits(self, problem: PathProblem, found: Array) -> tuple[Array, Figures]:
        """For each stretch, the limit of the schedules. Also the error of the first limit."""
        law, terms = jax.lax.stop_gradient((problem.law, problem.terms))
        yearly = law.over(1.0)
        power = schedules.roughness(yearly)
        if terms is None:
            limits, errors = schedules.limit(found, jnp.stack([1.0, 1 + power, 2.0]))
            return limits, errors[0]
        limits, errors = schedules.limit(found, jnp.stack([power, 1.0, jnp.maximum(2 * power, 1.5)]))

        # Within a step or two of a barrier, the schedules agree with each other but not with their limit.
        level = jax.lax.stop_gradient(problem.payoff).level(law.forwards(0.0))
        distance = jnp.log(jnp.minimum(level / jnp.maximum(terms.down, 1e-100), terms.up / level))
        step = law.maturity / (self.steps << (schedules.N_SCHEDULES - 1))
        is_near = step * jnp.sqrt(rate_of(yearly, [1 / distance[None]]).norm()[0]) > _NEAR_BARRIER
        return limits, errors[0] + jnp.where(is_near & (distance > 0) & (terms.touched == 0), abs(found[-1, 0]), 0.0)


def _is_exercised(problem: PathProblem) -> bool:
    """An American has no terms."""
    return isinstance(problem.terms, ExerciseDates | None)


def _with_spots_held(problem: PathProblem) -> PathProblem:
    market = problem.law.market
    return problem.replace(law=problem.law.replace(market=market.replace(spot=jax.lax.stop_gradient(market.spot))))


def _stake(problem: PathProblem) -> Scalar:
    """About the most that the contract pays, unless that grows with the price."""
    if _is_exercised(problem):
        return problem.notional + abs(problem.strike)
    terms = problem.terms
    strikes = (abs(terms.amounts) * abs(terms.strike) * (terms.digital == 0)).sum(axis=-1).max()
    return jnp.maximum(problem.notional, strikes) + abs(terms.owed)


def _grows(problem: PathProblem) -> Scalar:
    """One if what is paid has no bound, and otherwise zero."""
    if _is_exercised(problem):
        return 1.0 * (problem.payoff.side > 0)
    terms = problem.terms
    return 1.0 * ((terms.amounts != 0) & (terms.side > 0) & (terms.digital == 0)).any()
