"""One model fitted as a whole: a descent from each start, and the best of them as a result."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.calibration.coordinates import Bounds, Space, space_around, typical_size
from odhaq_jax.calibration.descent import Descended, descend
from odhaq_jax.calibration.objective import Objective
from odhaq_jax.calibration.optimisers import Progress, TimeLimit, Trials
from odhaq_jax.calibration.result import Calibration
from odhaq_jax.calibration.robust import made_robust
from odhaq_jax.calibration.targets import Family, Targets
from odhaq_jax.calibration.uncertainty import standard_errors
from odhaq_jax.calibration.verdict import explained_share
from odhaq_jax.market import Market
from odhaq_jax.models.base import Model
from odhaq_jax.models.diagnosis import check_model, is_users_own
from odhaq_jax.numerics.pytree import require
from odhaq_jax.progress import Activity

_SCATTER = 0.7
_DRAWS = 100
_SAME_COST = 1e-6


@dataclass(frozen=True)
class FitProblem:
    """The arguments of `calibrate` other than the model, checked."""

    targets: Targets
    market: Market
    weights: Array
    fixed: tuple[str, ...]
    bounds: Bounds
    starts: int
    optimiser: Any
    rtol: float | None
    max_steps: int
    progress: Progress | None
    activity: Activity
    loss: str
    clock: TimeLimit

    def only(self, families: Sequence[Family]) -> tuple["FitProblem", Array]:
        """The problem of some of the quotes, and their places among all."""
        rows = np.concatenate([family.rows for family in families])
        return replace(self, targets=self.targets.only(families), weights=self.weights[rows]), rows


def search(model: Model, problem: FitProblem, must_move: bool = True) -> Calibration:
    """Unless it `must_move`, a model with no free parameter is only priced."""
    targets = problem.targets
    if fault := _fault_of_users_model(model, targets):
        raise ValueError(fault)
    require(problem.weights.any(), "every quote has a weight of zero, or a price that no model can match")
    linked = targets.linked(model.n_assets)
    around = functools.partial(space_around, fixed=problem.fixed, bounds=problem.bounds, linked=linked)
    objective = Objective(around(model), targets, problem.market, problem.weights, problem.rtol)
    idle = "there is nothing to fit: every parameter is fixed, or is a correlation that no quote bears on"
    require(not must_move or objective.space.coordinates.source.min() == 0, idle)

    trials, outcomes, failure = Trials(problem.progress, problem.activity, problem.clock), list[Descended](), None
    run = functools.partial(descend, trials=trials, optimiser=problem.optimiser, max_steps=problem.max_steps)
    for point in _starts(objective.space, problem.starts):
        if outcomes and problem.clock.is_up:
            late = f"it has tried only some of its starts in {problem.clock.seconds:g} seconds. Raise max_seconds"
            outcomes = [outcome._replace(complaint=outcome.complaint or late) for outcome in outcomes]
            break
        try:
            outcomes.append(outcome := run(objective, point))
            # Correlations that move one by one can jam against the singular matrices. Partial correlations cannot.
            several = any(len(family.assets) > 1 for family in targets.families)
            jammed = outcome.complaint and trials.refusal and several and not problem.clock.is_up
            if jammed and (space := around(outcome.model, partial=True)).coordinates.partials:
                outcomes.append(run(replace(objective, space=space), space.start))
        except ValueError as error:
            failure = failure or error
    if not outcomes:
        refusal = objective.space.refusal(objective.space.start)
        raise failure or ValueError(f"the fit cannot start inside the bounds, where {refusal}")
    best = made_robust(_best(outcomes), run) if problem.loss == "robust" else _best(outcomes)
    return _report(best, trials.count)


def _best(outcomes: list[Descended]) -> Descended:
    """The least cost among those with accurate prices. A tie goes to one that converged."""
    outcomes = [outcome for outcome in outcomes if outcome.accurate.all()] or outcomes
    least = min(outcome.iterate.cost for outcome in outcomes)
    ties = [outcome for outcome in outcomes if not outcome.iterate.cost > least * (1 + _SAME_COST)]
    return min(ties, key=lambda tie: bool(tie.complaint))


def _fault_of_users_model(model: Model, targets: Targets) -> str:
    try:
        if is_users_own(model):
            check_model(model, float(targets.maturity.max()))
    except ValueError as error:
        return str(error)
    return ""


def _starts(space: Space, count: int) -> Iterator[Array]:
    """Valid points: the given one, then others about a factor of two away in each parameter."""
    if not space.refusal(space.start):
        count -= 1
        yield space.start
    random, size = np.random.default_rng(0), typical_size(space.start)
    for _ in range(count):
        for spread in np.geomspace(_SCATTER, 0.01, _DRAWS):
            move = spread * random.standard_normal(len(size))
            room = np.where(move > 0, space.upper - space.start, space.start - space.lower)
            point = space.start + move * size / np.sqrt(1 + (move * size / room) ** 2)
            if not space.refusal(point):
                yield point
                break


def _report(outcome: Descended, steps: int) -> Calibration:
    space, targets, weights = outcome.objective.space, outcome.objective.targets, outcome.objective.weights
    iterate, accurate = outcome.iterate, outcome.accurate
    prices, allowed = (
        np.maximum(iterate.prices, 0.0),
        np.fmax(outcome.objective.allowed(iterate.prices), iterate.errors),
    )
    residuals, counted = prices - targets.price, weights > 0
    errors, unidentified = standard_errors(
        space, iterate.point, (weights * residuals)[counted], iterate.jacobian[counted]
    )
    # Where the time value is within the price's error, its volatility would be made of that error.
    volatilities = targets.implied(np.where(prices - allowed > targets.bounds()[0], prices, np.nan))

    complaint = outcome.complaint
    if not (accurate.all() or outcome.is_cut_short):
        complaint = f"{np.sum(~accurate)} of the {len(prices)} prices miss their tolerance. Loosen rtol"
    if fault := _fault_of_users_model(outcome.model, targets):
        complaint = f"it has left the valid models. {fault.rstrip('.')}. Set bounds, or give the model a check method"
    return Calibration(
        model=outcome.model,
        complaint=complaint,
        standard_errors=errors,
        unidentified=unidentified,
        steps=steps,
        prices=prices,
        residuals=residuals,
        quoted_volatilities=targets.volatility,
        volatility_residuals=volatilities - targets.volatility,
        explained=explained_share(targets, weights, residuals),
        at_bounds=tuple(itertools.compress(space.names, iterate.on_bounds(space))),
    )
