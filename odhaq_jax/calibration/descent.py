"""From one start to an optimum with accurate prices."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.calibration.objective import Objective
from odhaq_jax.calibration.optimisers import INACCURATE, Iterate, Trials, by_optax, levenberg_marquardt
from odhaq_jax.models.base import Model

_ROUND = 50
_NOISE = 0.1  # Of the tolerance on prices, which their errors seldom come near.
_LEAST_PROGRESS = 1e-4  # Of the cost, in a whole round.
_MOST_PLANS = 3  # Each may compile.


class Descended(NamedTuple):
    """Where a descent ended. `complaint` is "" if that is an optimum. It `is_cut_short` by a limit on steps or time."""

    objective: Objective
    iterate: Iterate
    complaint: str
    is_cut_short: bool

    @property
    def model(self) -> Model:
        return self.objective.space.coordinates.model(self.iterate.point).replace()

    @property
    def accurate(self) -> Array:
        return self.objective.accurate(self.iterate.prices, self.iterate.errors)


def descend(objective: Objective, point: Array, trials: Trials, optimiser: Any, max_steps: int) -> Descended:
    """Where the prices miss their tolerance, it goes on by plans. Raises `ValueError` if `point` has no prices."""
    limit, outcome = trials.count + max_steps, None
    moving = f"it is still moving after {max_steps} steps. Raise max_steps"
    for _ in range(1 + _MOST_PLANS):
        if here := trials.at(objective, point):
            there, complaint = _to_rest(objective, here, trials, optimiser, limit)
            limited = trials.clock.complaint if trials.clock.is_up else moving
            outcome = Descended(objective, there, limited if complaint is None else complaint, complaint is None)
            point = there.point
            if trials.clock.is_up:
                break
            if outcome.accurate.all() and not (complaint and trials.refusal == INACCURATE):
                break
        if np.array_equal(objective.planned_at, point):
            break
        objective = replace(objective, planned_at=point)
    if outcome is None:
        raise ValueError(f"the fit cannot start from this model: {trials.refusal}")
    return outcome


def _to_rest(
    objective: Objective, here: Iterate, trials: Trials, optimiser: Any, limit: int
) -> tuple[Iterate, str | None]:
    """Rounds of steps, until they stop gaining. The text says why that is no optimum; it is None at a limit."""
    creeping = False
    while (steps := limit - trials.count) > 0 and not trials.clock.is_up:
        trials.refusal = ""
        if optimiser is None:
            there = levenberg_marquardt(creeping, objective, trials, here, min(steps, _ROUND))
            creeping = trials.count - (limit - steps) >= _ROUND
        else:
            there = by_optax(optimiser, _noise(objective, here), objective, trials, here, steps)
        if there.is_settled(objective.space, _noise(objective, there)):
            return there, ""
        if there.cost > (1 - _LEAST_PROGRESS) * here.cost and trials.count < limit and not trials.clock.is_up:
            # In a valley that falls towards a limiting model, the fit is as good as it gets long before its end.
            level = there.is_settled(objective.space, _noise(objective, there), _LEAST_PROGRESS)
            return there, "" if level else _why_stalled(trials.refusal)
        here = there
    return here, None


def _why_stalled(refusal: str) -> str:
    if refusal:
        return f"it presses against the edge of the valid models, where {refusal}. Set bounds, or try more starts"
    return "it creeps along a valley, as when parameters run off towards a limiting model. Set bounds, or fix one"


def _noise(objective: Objective, iterate: Iterate) -> float:
    allowed = np.fmax(objective.allowed(iterate.prices), iterate.errors)
    return float(np.sum((_NOISE * objective.weights * allowed) ** 2))
