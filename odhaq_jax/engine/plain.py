"""The engine in a plain call. The host follows the route, so a stage is compiled only when a contract needs it.

One program turns legs into problems, and each stage has a program that refines them. A stage's program thus serves
every form of market, and every choice of assets. Between programs, a batch is a table with a row for each contract.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax import progress
from odhaq_jax.arrays import Array, PerContract
from odhaq_jax.engine import blocks, figures
from odhaq_jax.engine.estimate import POSTPONED, UNPRICED, Estimate, unpriced
from odhaq_jax.engine.jets import Jet
from odhaq_jax.engine.leg import Leg, problem_of
from odhaq_jax.engine.programs import Program, program_of
from odhaq_jax.engine.refinement import follow, refine
from odhaq_jax.engine.rows import (
    WORK_PER_CONTRACT,
    Pace,
    alike_together,
    is_in_a_loop,
    over_rows,
    pace_for,
    pace_of_job,
    pace_of_shared_work,
    patience_of,
)
from odhaq_jax.engine.stage import Route, Stage, margin_of
from odhaq_jax.engine.traced import price_block
from odhaq_jax.market import Market
from odhaq_jax.models.base import Model
from odhaq_jax.numerics.batching import each
from odhaq_jax.numerics.packing import Packing, pack_rows, packing_of
from odhaq_jax.numerics.xla import Build, kept, on_cpu

_AT_ONCE = Build(optimised=True, whole=True)
_GREEKS_SHARE = 8  # A block with Greeks has so many times fewer contracts, as each takes far longer.
_BLOCKS_IN_A_SLICE = 16  # On a CPU, they go along the route together, between two reports of progress.


class Settings(NamedTuple):
    """The numbers of some models and markets, with a row for each pair. `places` has each leg's row, if they differ.

    A job that is cut into pieces gives its `total` number of prices. That alone then chooses the builds, so the last
    digits do not depend on the cut. If there is a list of `states`, each stage on the host adds to it how it ended.
    """

    rows: Array
    places: Array = None
    total: int | None = None
    states: list[tuple[int, Any]] | None = None

    @classmethod
    def of(cls, model: Model, market: Market, **options: Any) -> Self:
        return cls(np.frombuffer(model._numbers + market._numbers)[None], **options)

    @classmethod
    def of_each(cls, pairs: Sequence[tuple[Model, Market]]) -> Self:
        known: dict[tuple[bytes, bytes], int] = {}
        places = [known.setdefault((model._numbers, market._numbers), len(known)) for model, market in pairs]
        rows = np.frombuffer(b"".join(map(b"".join, known))).reshape(len(known), -1)
        return cls(rows, np.array(places) if len(known) > 1 else None)


class PlainPricer:
    """Prices the legs of one kind: one route, one form of `leg`, and one of `setting`, a model with its market."""

    def __init__(self, route: Route, setting: Packing, leg: Packing, greeks: bool) -> None:
        self.route, self.setting, self.leg = route, setting, leg
        examples = (jax.ShapeDtypeStruct((packing.size,), float) for packing in (setting, leg))
        example = _problem.eval_shape(setting, leg, greeks, *examples)
        self.problem, self._n_figures = packing_of(example), figures.count_of(example)
        self._leg_size, self._problem_size = leg.size, self.problem.size
        self._heaviness = self._n_figures * example.law.forward.size
        self._leg_columns = _columns(leg)

        self._bulk = max((stage.bulk for stage in route), default=1)
        self.margin, self._is_fixed = margin_of(route), any(stage.fixed for stage in route)
        self._share = _GREEKS_SHARE if greeks else 1
        assets = f"{example.n_assets} asset{'s' * (example.n_assets > 1)}"
        what = f"{'the Greeks' if greeks else 'a price'} on {assets}"
        self._activity = f"Finding {what}"
        self._posing = program_of(_posed, setting, leg, greeks, label=f"the model and the market for {what}")
        self._programs = [self._program_of(stage, what) for stage in route]
        self._at_once = program_of(_posed_and_refined, setting, leg, greeks, route[:1], label=what)

    def _program_of(self, stage: Stage, what: str) -> Program | None:
        if stage.on_host:
            return None
        in_use = dataclasses.replace(stage, reserve=False)
        return program_of(_refined, in_use, self.problem, label=f"{what} ({stage.name})")

    def __reduce__(self) -> tuple[Any, ...]:
        return pricer_of, (self.route, self.setting, self.leg, self._share > 1)

    @property
    def is_cold(self) -> bool:
        """Whether its first price will wait for a program."""
        return any(program and not program.is_compiled for program in self._programs[:1])

    @property
    def block(self) -> int:
        return max(blocks.block_size(self._problem_size, self._bulk) // self._share, 1)

    def estimate(self, settings: Settings, legs: Leg) -> Estimate:
        """`strike` and `budget` have a row for each of the `legs`. Where there is no budget, there is no price."""
        which, columns = np.nonzero(legs.budget > 0)
        found, count = unpriced(legs.budget.shape, self._n_figures, np), len(which)
        terms = legs.replace(strike=None, budget=None)
        n_slices = max(count // (self.block * (_BLOCKS_IN_A_SLICE if on_cpu() else 1)), 1)
        with progress.task(self._activity, count, "contracts") as task:
            for some in np.array_split(np.arange(count), n_slices) if count else ():
                at = which[some], columns[some]
                chosen = jax.tree.map(lambda leaf, rows=at[0]: leaf[rows], terms)
                chosen = chosen.replace(strike=legs.strike[at], budget=legs.budget[at])
                own = settings if settings.places is None else settings._replace(places=settings.places[at[0]])
                priced = self._follow(own, self.table(chosen, some.shape), chosen.rtol, chosen.budget)
                for field, known in zip(found, priced, strict=True):
                    field[at] = known
                task.advance(len(some))
        return found

    def estimate_one(self, settings: Settings, leg: Array, rtol: Array, budget: Array) -> list[float]:
        """The fields of the `Estimate` of one price, from a table with one `leg`.

        In a loop of such calls each microsecond shows. There, one program poses the problem and tries the first stage.
        """
        with progress.task(self._activity):
            if self._programs and (first := self._programs[0]) and is_in_a_loop(first):
                fields = self._at_once(_AT_ONCE, settings.rows, leg)[0].tolist()
                if fields[1] <= fields[2] + rtol * abs(fields[0]) < np.inf:
                    return fields
            found = self._follow(settings, leg, np.array([rtol]), np.array([budget], float))
        return [field.item() for field in found]

    def table(self, legs: Leg, shape: tuple[int, ...]) -> Array:
        """Legs of this `shape`, each as a vector on a last axis. Their fields broadcast."""
        table = np.empty((*shape, self._leg_size))
        for columns, leaf in zip(self._leg_columns, jax.tree.leaves(legs), strict=True):
            table[..., columns] = leaf if np.ndim(leaf) <= len(shape) + 1 else leaf.reshape(*shape, -1)
        return table

    def pose(self, settings: Settings, legs: Array, budgets: PerContract) -> tuple[Array, Estimate]:
        """The table of the problems that a table of `legs` poses, and the estimates of those that are certain."""
        pace = self._pace(self._posing, settings, len(legs))
        if settings.places is None:
            table = over_rows(self._posing, pace, [settings.rows], [legs], budgets)
        else:
            table = over_rows(self._posing, pace, [], [settings.rows[settings.places], legs], budgets)
        return table[:, : self._problem_size], self._estimates(table[:, self._problem_size :])

    def _follow(self, settings: Settings, legs: Array, rtol: PerContract, budgets: PerContract) -> Estimate:
        problems, certain = self.pose(settings, legs, budgets)
        with np.errstate(all="ignore"):  # A stage that fails shows it by NaN, with an infinite error.
            return follow(self.route, functools.partial(self._attempt, settings, problems), certain, rtol, budgets, np)

    def _attempt(self, settings: Settings, problems: Array, position: int, budgets: PerContract) -> Estimate:
        run = self._on_host if self._programs[position] is None else self._on_device
        if budgets.min() > 0:
            return run(settings, position, problems, budgets)
        found, wanted = unpriced(budgets.shape, self._n_figures, np), budgets > 0
        for field, known in zip(found, run(settings, position, problems[wanted], budgets[wanted]), strict=True):
            field[wanted] = known
        return found

    def _on_device(self, settings: Settings, position: int, problems: Array, budgets: PerContract) -> Estimate:
        program: Any = self._programs[position]
        if self.route[position].shares_work:
            order = alike_together(problems)  # A problem's row begins with its law.
            pace = pace_of_shared_work(self.block)
            table = over_rows(program, pace, [np.array(np.inf)], [problems[order]], budgets[order])
            return self._estimates(table[np.argsort(order)])
        pace = self._pace(program, settings, len(budgets))
        patience = np.array(patience_of(pace, settings.total) / self._heaviness)
        table = over_rows(program, pace, [patience], [problems], budgets)
        if not pace.optimised and (late := self._estimates(table).stage == POSTPONED).any():
            table, pace = table.copy(), pace._replace(optimised=True)
            table[late] = over_rows(program, pace, [np.array(np.inf)], [problems[late]], budgets[late])
        found = self._estimates(table)
        program.work += found.evaluations.sum() * self._heaviness / WORK_PER_CONTRACT
        return found

    def _on_host(self, settings: Settings, position: int, problems: Array, budgets: PerContract) -> Estimate:
        estimates = []
        for row, budget in zip(problems, budgets, strict=True):
            found, state = refine(self.route[position], self.problem.unpack(row[None]).replace(budget=budget[None]))
            if settings.states is not None and found.stage[0] != UNPRICED:
                settings.states.append((position, state))
            estimates.append(found)
        return Estimate(*map(np.concatenate, zip(*estimates, strict=True)))

    def _pace(self, program: Program, settings: Settings, count: int) -> Pace:
        if self._is_fixed:
            return pace_of_shared_work(self.block)
        if settings.total is None:
            return pace_for(program, count, self.block)
        return pace_of_job(settings.total * self._n_figures, self.block)

    def _estimates(self, table: Array) -> Estimate:
        count = self._n_figures
        by_figure = table[:, :count], table[:, count : 2 * count], table[:, 2 * count : -3]
        return Estimate(*by_figure, table[:, -3], table[:, -2], table[:, -1])


pricer_of = functools.lru_cache(512)(PlainPricer)


def _columns(packing: Packing) -> list[int | slice]:
    """Where each leaf stands in a table."""
    ends = np.cumsum(list(map(math.prod, packing.shapes))).tolist()
    pairs = zip(ends, packing.shapes, strict=True)
    return [slice(end - math.prod(shape), end) if shape else end - 1 for end, shape in pairs]


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _problem(setting: Packing, leg: Packing, greeks: bool, setting_row: Array, leg_row: Array) -> Any:
    model, market = setting.unpack(setting_row)
    return problem_of(model, market, leg.unpack(leg_row), greeks)


def _posed(setting: Packing, leg: Packing, greeks: bool, settings: Array, legs: Array, budgets: Array) -> Array:
    problem = functools.partial(_problem, setting, leg, greeks)
    if len(settings) == 1:
        problems = kept(each(functools.partial(problem, settings[0]), legs))
    else:
        problems = kept(each(problem, settings, legs))
    return jnp.concatenate([pack_rows(problems), pack_rows(each(figures.if_certain, problems))], axis=1)


def _posed_and_refined(
    setting: Packing, leg: Packing, greeks: bool, route: Route, settings: Array, legs: Array
) -> Array:
    problems = kept(each(functools.partial(_problem, setting, leg, greeks), settings, legs))
    return pack_rows(price_block(route, Jet(), problems)[0])


def _refined(stage: Stage, problem: Packing, patience: Array, problems: Array, budgets: Array) -> Array:
    return pack_rows(refine(stage, problem.unpack(problems).replace(budget=budgets), patience)[0])
