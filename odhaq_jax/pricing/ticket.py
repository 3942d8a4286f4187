"""What one price needs besides its model and its market, and the contract that the three make together."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from odhaq_jax.arrays import Array, PerAsset, Scalar
from odhaq_jax.contracts.asian import schedule
from odhaq_jax.contracts.options import Payoff
from odhaq_jax.engine.figures import Risk
from odhaq_jax.engine.path_problem import PathProblem
from odhaq_jax.engine.problem import NO_VARIANCE, Problem
from odhaq_jax.market import Market
from odhaq_jax.methods.asian_routes import check_greeks
from odhaq_jax.models.base import Law, Model, law_at
from odhaq_jax.models.paths import path_law
from odhaq_jax.numerics.packing import pack
from odhaq_jax.numerics.pytree import Pytree, static

_SMALLEST_MOVE = 0.25  # of a model parameter, in judging whether the error of its sensitivity matters

STRIKE, MATURITY, RTOL, ATOL, RELATIVE_ATOL, BUDGET = range(6)
"""Where the first fields of a packed ticket stand."""


class Ticket(Pytree):
    """`relative_atol` is in units of the price level, and adds to `atol`. `assets` is `None` for all of the model's."""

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


def problem_of(model: Model, market: Market, ticket: Ticket, greeks: bool) -> Problem:
    assets = None if ticket.assets is None else ticket.assets.astype(int)
    law, strike = _law(model, market, ticket, assets), ticket.strike
    kind: type[Problem] = Problem if ticket.fixings is None else PathProblem
    if ticket.fixings is not None:
        check_greeks(law.returns, ticket.payoff, greeks)
        strike = strike - schedule(ticket.fixings)[0]
    problem = kind(law, ticket.payoff, strike, ticket.rtol, ticket.atol, ticket.budget, ticket.damping)
    atol = jax.lax.stop_gradient(ticket.atol + ticket.relative_atol * problem.notional)
    return problem.replace(atol=atol, risk=_risk(model, market, ticket, assets, law) if greeks else None)


def parameter_groups(model: Model) -> Array:
    """Number the entries of the flattened model. Mirror images in a symmetric matrix share a number."""
    groups, count = [], 0
    for path, leaf in jax.tree.leaves_with_path(model):
        numbers = np.arange(np.size(leaf)).reshape(np.shape(leaf))
        name = getattr(path[-1], "name", "")
        if (name.endswith("corr") or name == "Delta") and numbers.ndim == 2 and numbers.shape == numbers.T.shape:
            numbers = np.unique(np.minimum(numbers, numbers.T), return_inverse=True)[1]
        groups.append(count + numbers.ravel())
        count += numbers.max(initial=-1) + 1
    return np.concatenate(groups)


def _law(model: Model, market: Market, ticket: Ticket, assets: Array, elapsed: Array = 0.0) -> Law:
    if ticket.fixings is not None:
        return path_law(model, market, ticket.maturity, ticket.fixings, elapsed).take(assets)
    law = law_at(model, market, ticket.maturity - elapsed).take(assets)
    return law if ticket.variant is None else law.replace(returns=law.returns.narrowed(ticket.variant))


def _risk(model: Model, market: Market, ticket: Ticket, assets: Array, law: Law) -> Risk:
    """The first derivatives are by time, the rate, each of the option's spots and each of the model's parameters."""
    (parameters, unravel), groups = ravel_pytree(model), parameter_groups(model)
    held = slice(None) if assets is None else assets
    spots, ones = market.spot[held], jnp.ones_like(market.spot)
    dates = ticket.maturity if ticket.fixings is None else schedule(ticket.fixings)[1]

    def packed_law(moves: Array) -> Array:
        time, rate, by_spot, by_group = jnp.split(moves, np.cumsum([1, 1, len(spots)]))
        moved = market.moved(jnp.asarray(market.spot).at[held].add(by_spot), rate[0], time[0])
        return pack(_law(unravel(parameters + by_group[groups]), moved, ticket, assets, time[0]))

    def slopes(spot: Array) -> Array:
        return jax.jvp(lambda at: jnp.log(market.replace(spot=at).forward(dates))[..., held], (spot,), (ones,))[1]

    deviations, time = jnp.sqrt(jnp.maximum(law.variance, NO_VARIANCE)), jnp.maximum(ticket.maturity, 1e-30)
    sizes = jnp.maximum(jnp.abs(parameters[np.unique(groups, return_index=True)[1]]), _SMALLEST_MOVE)
    steps, (first, second) = spots * deviations, np.triu_indices(len(spots))
    moves = jnp.hstack([time, deviations.mean() / time, steps, sizes, steps[first] * steps[second]])
    tangents = jax.jacfwd(packed_law)(jnp.zeros(2 + len(spots) + len(sizes))).T
    return Risk(tangents, jnp.stack(jax.jvp(slopes, (market.spot,), (ones,))), jax.lax.stop_gradient(moves))
