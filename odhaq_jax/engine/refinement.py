"""The engine's two loops: over the levels of a stage, and over the stages of a route.

Each is written once, for NumPy on the host and for JAX under a trace. `xp` is the one in use.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, PerContract
from odhaq_jax.engine import figures
from odhaq_jax.engine.estimate import CERTAIN, POSTPONED, UNPRICED, Estimate, shortfall, unpriced
from odhaq_jax.engine.problem import Problem
from odhaq_jax.engine.stage import DONE, Route, Stage
from odhaq_jax.numerics.batching import choose

_STAGE_SHARE = 0.9  # of what is left of the budget, for any stage but the last

_Progress = tuple[Estimate, PerContract]


def refine(stage: Stage, problems: Problem, patience: Array = None) -> tuple[Estimate, Any]:
    """Each contract's estimate from the first level that meets its tolerance, or the last within its budget.

    The stage's states come back too, for derivatives and plans. Given `patience`, the loop stops before a level that
    would take more evaluations than that, and marks the contracts that are left as postponed.
    """
    xp: Any = np if stage.on_host else jnp
    states, first_levels = stage.prepare(problems)

    def evaluate_lowest(progress: _Progress) -> _Progress:
        old, levels = progress
        level = levels.min().astype(int)
        chosen = levels == level
        value, error, lasting, cost, choose_onward = stage.evaluate(states, problems, level, chosen)
        spent = old.evaluations + cost
        new = Estimate(value, error, figures.slack(problems, value, xp), spent, xp.zeros_like(levels), levels)
        # Refinement is pointless once most of the error is of a kind that no level removes.
        short = shortfall(error, xp.maximum(figures.allowed(problems, value, xp), 2 * lasting), xp)
        left = problems.budget - spent
        onward = choose_onward(left) if choose_onward else stage.next_levels(states, level, short, left)
        return choose(chosen, (new, xp.where((short > 1) & (short < np.inf), onward, DONE)), progress, xp)

    def is_open(progress: _Progress) -> Any:
        lowest = progress[1].min()
        if patience is None:
            return lowest < DONE
        cost = jnp.asarray(stage.costs, float).take(lowest.astype(int), mode="clip")
        return (lowest < DONE) & (cost * (progress[1] == lowest).sum() <= patience)

    start = unpriced(first_levels.shape, figures.count_of(problems), xp), first_levels
    loop = _while_on_host if stage.on_host else jax.lax.while_loop
    found, left = loop(is_open, evaluate_lowest, start)
    return found._replace(stage=xp.where(left < DONE, POSTPONED, found.stage)), states


def follow(
    route: Route,
    attempt: Callable[[int, PerContract], Estimate],
    best: Estimate,
    rtol: PerContract,
    budgets: PerContract,
    xp: Any,
) -> Estimate:
    """Improve the `best` estimates so far, stage by stage, until each has converged or has spent its budget.

    `attempt` refines the stage at a position of the route, within some budgets. A contract with none is passed over.
    """
    missed = best.stage != CERTAIN
    for position, stage in enumerate(route):
        wanted = missed & (best.stage == UNPRICED) if stage.stand_in else missed
        left = xp.where(wanted, budgets - best.evaluations, 0.0)
        if xp is np and not left.max() > 0:
            continue
        share = left if position == len(route) - 1 else xp.ceil(_STAGE_SHARE * left)
        found = attempt(position, xp.minimum(share, stage.cap))
        best = best.or_better(found._replace(stage=xp.where(found.stage == UNPRICED, UNPRICED, position)), rtol, xp)
        missed &= best.shortfall(rtol, xp) > 1
    return best


def _while_on_host(condition: Callable[[Any], Any], body: Callable[[Any], Any], state: Any) -> Any:
    while condition(state):
        state = body(state)
    return state
