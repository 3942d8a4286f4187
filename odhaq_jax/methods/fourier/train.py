"""The Fourier integral by tensor trains, which grow on the host. Each level sweeps the trains that are furthest off."""

import dataclasses
import operator
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from odhaq_jax.arrays import Array, Figures, PerContract
from odhaq_jax.engine import figures
from odhaq_jax.engine.estimate import strictest
from odhaq_jax.engine.problem import Problem
from odhaq_jax.engine.stage import DONE, Outcome, Stage
from odhaq_jax.methods.fourier.held_train import HeldTrains, fibres_of
from odhaq_jax.methods.fourier.separated import Separated
from odhaq_jax.methods.fourier.straight import Shape
from odhaq_jax.methods.fourier.train_pieces import HostPiece
from odhaq_jax.methods.host_integral import placed_on_host
from odhaq_jax.methods.integral import Integral
from odhaq_jax.numerics.pytree import require
from odhaq_jax.quadrature.base import Rule
from odhaq_jax.quadrature.train import COMPARED, GrowingTrain, TensorTrain, disagreement, drift

# An evaluation costs a train a fraction of what it costs a grid. On a few axes it never needs so many, and
# on many each costs more.
_BUDGET, _FEW_AXES, _MANY_AXES = 5e7, 3, 10
# After this share of the budget, a contract is given up if its error would miss even by falling faster than it has:
# by so much, in the power of the evaluations.
_PATIENCE, _SPURT = 1 / 16, 1.0
_LAGGING = 0.5  # of the largest error among a contract's trains; those above it are swept


@dataclasses.dataclass(frozen=True)
class TrainIntegral(Stage):
    """A train for each transform of a payoff of this `shape`, which has `n_axes` variables."""

    shape: Shape
    n_axes: int
    rule: TensorTrain

    on_host = True

    @property
    def name(self) -> str:
        return Separated.method

    @property
    def default_budget(self) -> float:
        """With a cap, it leaves as much again for the stages that follow."""
        own = _BUDGET * min(_MANY_AXES / self.n_axes, 1) if self.n_axes > _FEW_AXES else super().default_budget
        return min(own, 2 * self.cap)

    @property
    def _placer(self) -> Integral:
        return Integral(Separated, (), Rule(), (self.shape,))

    def prepare(self, problems: Problem) -> tuple["_Trains", PerContract]:
        trains = _Trains(self._placer, jax.tree.map(lambda leaf: leaf[0], problems), self.rule.seed)
        can_start = trains.placed.floor[0] < np.inf and trains.next_cost <= trains.problem.budget
        return trains, np.array([0.0 if can_start else DONE])

    def evaluate(self, trains: "_Trains", problems: Problem, level: Array, chosen: PerContract) -> Outcome:
        before = trains.evaluations
        value, error, lasting = trains.grow()
        return Outcome(value[None], error[None], lasting[None], np.array([trains.evaluations - before], float))

    def next_levels(
        self, trains: "_Trains", level: Array, shortfalls: PerContract, budgets: PerContract
    ) -> PerContract:
        trains.history.append((trains.evaluations, float(shortfalls[0])))
        goes_on = trains.next_cost <= budgets[0] and not _is_hopeless(trains.history, float(trains.problem.budget))
        return np.array([level + 1.0 if goes_on else DONE])

    def for_plan(self, levels: Array, states: Sequence["_Trains"]) -> Stage:
        """The fibres of the contract that took the most work, among those whose trains have an error."""
        sound = [each for each in states if each.growing and all(train.error < np.inf for train in each.growing)]
        require(bool(sound), "there is no plan for this option, as its Fourier integrand is zero or is not finite")
        hardest = max(sound, key=lambda trains: trains.evaluations)
        return HeldTrains(self._placer, fibres_of([each.trains for each in hardest.growing], hardest.used))


class _Trains:
    """One contract's trains. `history` has the evaluations and the shortfall after each level."""

    def __init__(self, placer: Integral, problem: Problem, seed: int) -> None:
        self.problem, self.placed = problem, placed_on_host(placer, problem)
        self.history: list[tuple[float, float]] = []
        formula: Any = self.placed.formula
        with np.errstate(all="ignore"):
            pieces = formula.pieces
        self.used = np.flatnonzero(pieces.factor * (self.placed.floor[0] < np.inf))
        used = (jax.tree.map(operator.itemgetter(k), pieces) for k in self.used)
        self._pieces = [HostPiece(piece, problem, formula.log_legs) for piece in used]
        self.growing = [GrowingTrain(piece, np.random.default_rng([seed, k])) for k, piece in enumerate(self._pieces)]
        self._scales = problem.law.discount * pieces.factor[self.used]
        self._lagging = np.arange(len(self.used))

    @property
    def evaluations(self) -> int:
        return sum(each.evaluations for each in self.growing)

    @property
    def next_cost(self) -> float:
        """The first level takes three sweeps, so that it has an error."""
        first_sweeps = 2**COMPARED if not self.evaluations else 1
        return first_sweeps * sum(self.growing[k].next_cost for k in self._lagging)

    def grow(self) -> tuple[Figures, Figures, Figures]:
        """Sweep the trains that lag. Return the value, the error and its lasting part."""
        for _ in range(1 if self.evaluations else COMPARED):
            allowed = self._allowed() / len(self.growing) ** 0.5 if self.growing else 0.0
            for k in self._lagging:
                self.growing[k].grow(allowed / abs(self._scales[k]))
        by_sweep, errors = self._figures()
        integrals = by_sweep[-1].real
        total = integrals.sum(axis=0)
        shares = (errors / (figures.allowed(self.problem, self.placed.closed + total, np) + 1e-300)).max(axis=1)
        self._lagging = np.flatnonzero(shares >= _LAGGING * shares.max(initial=0.0))
        # Errors of chance add in squares. A bias that the trains share shows in how their sum moves.
        spread = np.hypot(np.hypot.reduce(errors, axis=0, initial=0.0), drift(by_sweep))
        return self.placed.assess(self.problem, total, spread, np.abs(integrals).sum(axis=0), np)

    def _allowed(self) -> float:
        """The error that the price may have, as far as it is known yet."""
        integral = np.nansum(self._scales * [each.integral for each in self.growing])
        allowed = self.problem.atol + self.problem.rtol * abs(self.placed.closed[0] + integral)
        return strictest(allowed, integral) + 1e-300

    def _figures(self) -> tuple[Array, Array]:
        """Of shape (sweeps, trains, figures), and the errors of the last sweep. They are NaN if a train has failed."""
        by_sweep = np.full((COMPARED, len(self.growing), figures.count_of(self.problem)), np.nan, complex)
        price_errors = np.abs(self._scales) * [each.error for each in self.growing]
        for k in np.flatnonzero(price_errors < np.inf):
            for sweep, train in zip(by_sweep, self.growing[k].trains, strict=True):
                sweep[k, 0] = self._scales[k] * train.integral
                if self.problem.risk is not None:
                    sweep[k, 1:] = self._pieces[k].greeks(train)
        errors = disagreement(by_sweep)
        errors[:, 0] = price_errors
        return by_sweep, errors


def _is_hopeless(history: Sequence[tuple[float, float]], budget: float) -> bool:
    """The rate is that of the least shortfall so far, since the work was an eighth of what it is."""
    work, shortfalls = np.transpose(history)
    least = np.minimum.accumulate(shortfalls)
    earlier = np.searchsorted(work, work[-1] / 8, side="right") - 1
    if work[-1] < _PATIENCE * budget or earlier < 0:
        return False
    rate = np.log(least[earlier] / least[-1]) / np.log(work[-1] / work[earlier])
    return least[-1] * (work[-1] / budget) ** (rate + _SPURT) > 1
