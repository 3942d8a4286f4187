"""From one start to an optimum: descend, renew the nodes, and go on until fresh prices confirm the result."""

from typing import Any, NamedTuple

import numpy as np

from odhaq_jax.calibration.coordinates import typical_size
from odhaq_jax.calibration.objective import Fresh, Objective
from odhaq_jax.calibration.optimisers import Box, Iterate, Trials, by_optax, levenberg_marquardt
from odhaq_jax.models.base import Model
from odhaq_jax.numerics.pytree import Array

_ROUND = 50
_NOISE = 0.1  # Of the tolerance on prices, which their errors seldom come near.
_LEAST_PROGRESS = 1e-4  # Of the cost, in a whole round.
_LEAST_MOVE = 1e-7


class Outcome(NamedTuple):
    """Where a descent ended. `complaint` is "" if that is an optimum."""

    objective: Objective
    iterate: Iterate
    fresh: Fresh
    complaint: str

    @property
    def model(self) -> Model:
        return self.objective.space.coordinates.model(self.iterate.point).replace()

    @property
    def cost(self) -> float:
        return _cost(self.objective, self.fresh)


def descend(objective: Objective, point: Array, trials: Trials, optimiser: Any, max_steps: int) -> Outcome:
    """Raises `ValueError` if the quotes cannot be priced at `point`."""
    limit, whole, reach = trials.count + max_steps, Box(objective.space.lower, objective.space.upper), np.inf
    objective, fresh = objective.renewed(point)
    if (here := trials.at(objective, point)) is None:
        raise ValueError(f"the fit cannot start from this model: {trials.refusal}")

    creeping = False
    while (steps := limit - trials.count) > 0:
        trials.refusal, size = "", typical_size(here.point)
        box = Box(
            np.maximum(whole.lower, here.point - reach * size), np.minimum(whole.upper, here.point + reach * size)
        )
        if optimiser is None:
            there = levenberg_marquardt(creeping, objective, trials, here, box, min(steps, _ROUND))
            creeping = trials.count - (limit - steps) >= _ROUND
        else:
            there = by_optax(optimiser, _noise(objective, fresh), objective, trials, here, box, steps)

        renewal, prices = objective.renewed(there.point)
        stale = not np.all(np.abs(there.prices - prices.prices) <= 2 * prices.allowed)
        if not stale and there.is_settled(whole, _noise(objective, prices)):
            return Outcome(objective, there, prices, "")
        if not stale and there.cost > (1 - _LEAST_PROGRESS) * here.cost and trials.count < limit:
            # In a valley that falls towards a limiting model, the fit is as good as it gets long before its end.
            level = there.is_settled(whole, _noise(objective, prices), _LEAST_PROGRESS)
            return Outcome(objective, there, prices, "" if level else _why_stalled(trials.refusal))

        moved = np.abs((there.point - here.point) / size).max()
        worse = stale and not _cost(objective, prices) < _cost(objective, fresh)
        if not worse and (onward := trials.at(renewal, there.point)):
            objective, fresh, here, reach = renewal, prices, onward, 2 * reach
        elif moved < _LEAST_MOVE:
            return Outcome(objective, here, fresh, "the prices are too rough to improve on. Lower rtol")
        else:  # The descent went where its nodes were no longer right.
            reach = moved / 4
    return Outcome(objective, here, fresh, f"it is still moving after {max_steps} steps. Raise max_steps")


def _why_stalled(refusal: str) -> str:
    if refusal:
        return f"it presses against the edge of the valid models, where {refusal}. Set bounds, or try more starts"
    return "it creeps along a valley, as when parameters run off towards a limiting model. Set bounds, or fix one"


def _cost(objective: Objective, fresh: Fresh) -> float:
    return float(np.sum(objective.residuals(fresh.prices) ** 2))


def _noise(objective: Objective, fresh: Fresh) -> float:
    return float(np.sum((_NOISE * objective.weights * fresh.allowed) ** 2))
