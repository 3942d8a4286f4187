"""What one price needs besides its model and its market, and the problem that the three make together."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from odhaq_jax.arrays import Array, PerAsset, Scalar
from odhaq_jax.contracts.asian import schedule
from odhaq_jax.contracts.options import Payoff
from odhaq_jax.engine.average_problem import AverageProblem
from odhaq_jax.engine.exercise_problem import ExerciseProblem
from odhaq_jax.engine.figures import Risk
from odhaq_jax.engine.path_problem import EuropeanPathProblem, problem_class
from odhaq_jax.engine.problem import NO_VARIANCE, Problem
from odhaq_jax.market import Market
from odhaq_jax.models.averages import average_law
from odhaq_jax.models.base import Law, Model, law_at
from odhaq_jax.models.exercise import exercise_law, has_exercise_law, timeline
from odhaq_jax.models.local_vol import LocalVol
from odhaq_jax.models.paths import path_law
from odhaq_jax.models.quanto import following
from odhaq_jax.models.surface.model import held_leaves
from odhaq_jax.numerics.packing import pack
from odhaq_jax.numerics.pytree import Pytree, static

_SMALLEST_MOVE = 0.25  # of a model parameter, in judging whether the error of its sensitivity matters


class Leg(Pytree):
    """One option's terms, with the accuracy that is asked of it. In a batch, each field has a row for each leg.

    `relative_atol` is in units of the price level, and adds to `atol`. `budget` is in evaluations. `assets` are the
    option's positions in the model, or `None` for all. `fixings` is an Asian's schedule, and `path` has the terms of
    any other contract with dates. See `Model.variant` and `Problem.sampling`. Gamma's error is judged over a move
    of each spot by `gamma_move` of its deviation.
    """

    strike: Scalar
    maturity: Scalar
    rtol: Scalar
    atol: Scalar
    relative_atol: Scalar
    budget: Scalar
    payoff: Payoff
    assets: Array
    damping: PerAsset
    fixings: Array = None
    variant: int | None = static(default=None)
    sampling: Any = None
    path: Any = None
    gamma_move: float = static(default=1.0)

    def tightened(self, share: Array) -> Self:
        """With this `share` of the tolerance."""
        return self.replace(rtol=share * self.rtol, atol=share * self.atol, relative_atol=share * self.relative_atol)


def problem_of(model: Model, market: Market, leg: Leg, greeks: bool) -> Problem:
    assets = None if leg.assets is None else leg.assets.astype(int)
    law, strike = _law(model, market, leg, assets), leg.strike
    kind: Callable[..., Problem] = ExerciseProblem if leg.payoff.american else Problem
    if leg.fixings is not None:
        kind, strike = AverageProblem, strike - schedule(leg.fixings)[0]
    if is_stepped_european(model, leg):
        kind = EuropeanPathProblem
    elif _is_on_a_path(model, leg):
        kind = functools.partial(problem_class(leg.path), terms=leg.path)
    problem = kind(law, leg.payoff, strike, leg.rtol, leg.atol, leg.budget, leg.damping, sampling=leg.sampling)
    atol = jax.lax.stop_gradient(leg.atol + leg.relative_atol * problem.notional)
    return problem.replace(atol=atol, risk=_risk(model, market, leg, assets, law) if greeks else None)


def parameter_groups(model: Model) -> Array:
    """Number the entries of the flattened model. Mirror images in a symmetric matrix share a number.

    Entries that Greeks hold fixed have -1.
    """
    groups, count = [], 0
    for (path, leaf), held in zip(jax.tree.leaves_with_path(model), held_leaves(model), strict=True):
        if held:
            groups.append(np.full(np.size(leaf), -1))
            continue
        numbers = np.arange(np.size(leaf)).reshape(np.shape(leaf))
        name = getattr(path[-1], "name", "")
        if (name.endswith("corr") or name == "Delta") and numbers.ndim == 2 and numbers.shape == numbers.T.shape:
            numbers = np.unique(np.minimum(numbers, numbers.T), return_inverse=True)[1]
        groups.append(count + numbers.ravel())
        count += numbers.max(initial=-1) + 1
    return np.concatenate(groups)


def first_entries(groups: Array) -> Array:
    """Where each group first stands in the flattened model."""
    numbers, places = np.unique(groups, return_index=True)
    return places[numbers >= 0]


def is_stepped_european(model: Model, leg: Leg) -> bool:
    """Only its paths give the law of a `LocalVol`, unless the leg has been narrowed to one of its margins."""
    is_european = leg.path is None and leg.fixings is None and not leg.payoff.american
    return is_european and isinstance(model, LocalVol) and leg.variant is None


def _is_on_a_path(model: Model, leg: Leg) -> bool:
    has_no_formula = leg.payoff.american and not has_exercise_law(model)
    return leg.path is not None or has_no_formula or is_stepped_european(model, leg)


def _law(model: Model, market: Market, leg: Leg, assets: Array, elapsed: Array = 0.0) -> Law:
    if _is_on_a_path(model, leg):
        return path_law(model, market, leg.maturity, elapsed).take(assets)
    if leg.fixings is not None:
        return average_law(model, market, leg.maturity, leg.fixings, elapsed).take(assets)
    if leg.payoff.american:
        return exercise_law(model, market, leg.maturity - elapsed).take(assets)
    law = law_at(model, market, leg.maturity - elapsed).take(assets)
    return law if leg.variant is None else law.replace(returns=law.returns.narrowed(leg.variant))


def _risk(model: Model, market: Market, leg: Leg, assets: Array, law: Law) -> Risk:
    """The first derivatives are by time, the rate, each of the option's spots and each of the model's parameters."""
    (parameters, unravel), groups = ravel_pytree(model), parameter_groups(model)
    held = slice(None) if assets is None else assets
    spots, ones = market.spot[held], jnp.ones_like(market.spot)
    dates = leg.maturity if leg.fixings is None else schedule(leg.fixings)[1]

    def packed_law(moves: Array) -> Array:
        time, rate, by_spot, by_group = jnp.split(moves, np.cumsum([1, 1, len(spots)]))
        moved = market.moved(jnp.asarray(market.spot).at[held].add(by_spot), rate[0], time[0])
        other = unravel(parameters + jnp.append(by_group, 0.0)[groups])
        return pack(_law(other, following(moved, model, other), leg, assets, time[0]))

    def log_forwards(spot: Array) -> Array:
        moved = market.replace(spot=spot)
        forwards = timeline(moved, leg.maturity, jnp).forward if leg.payoff.american else moved.forward(dates)
        return jnp.log(forwards)[..., held]

    def slopes(spot: Array) -> Array:
        return jax.jvp(log_forwards, (spot,), (ones,))[1]

    deviations, time = jnp.sqrt(jnp.maximum(law.variance, NO_VARIANCE)), jnp.maximum(leg.maturity, 1e-30)
    sizes = jnp.maximum(jnp.abs(parameters[first_entries(groups)]), _SMALLEST_MOVE)
    steps, (first, second) = spots * deviations, np.triu_indices(len(spots))
    for_gamma = leg.gamma_move**2 * steps[first] * steps[second]
    moves = jnp.hstack([time, deviations.mean() / time, steps, sizes, for_gamma])
    tangents = jax.jacfwd(packed_law)(jnp.zeros(2 + len(spots) + len(sizes))).T
    return Risk(tangents, jnp.stack(jax.jvp(slopes, (market.spot,), (ones,))), jax.lax.stop_gradient(moves))
