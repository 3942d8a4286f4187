"""Plans: a route that has been tried on one option, and that starts where that option needed it to."""

import dataclasses
from typing import Any

import jax
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.contracts.claim import Claim
from odhaq_jax.contracts.options import Option, Payoff
from odhaq_jax.market import Market
from odhaq_jax.methods.formula import Method, Route, Stage
from odhaq_jax.methods.routes import on_device
from odhaq_jax.models.base import Model
from odhaq_jax.numerics.pytree import require
from odhaq_jax.pricing.plain import PlainPricer
from odhaq_jax.pricing.request import Accuracy, legs_of, request_of
from odhaq_jax.quadrature.grids import MAX_TABLE_NODES, AdaptiveSparseGrid
from odhaq_jax.quadrature.table import tabulate

_MARGIN = 0.25  # of the tolerance: the rest is room for the inputs to move
_KEPT_GRIDS = 4  # of a ladder's adaptive grids


def planned_routes(model: Model, claim: Claim, market: Market, method: Any, accuracy: Accuracy) -> tuple[Route, ...]:
    """A route for each of the claim's parts."""
    return tuple(_planned_route(model, part, market, method, accuracy) for _, part in claim.parts())


def _planned_route(model: Model, option: Option, market: Market, method: Method | None, accuracy: Accuracy) -> Route:
    """The stages that priced the option, each from the tier that it took, and then the others that a trace would try.

    An adaptive grid is kept as a table, so that it too runs under `jit`.
    """
    request = request_of(model, option, market, method, traced=False, keep_assets=True)
    route = tuple(stage for stage in request.route if stage.formula.movable)
    pricer = PlainPricer(request._replace(route=route), model, market, greeks=False)
    pricer.grids = []
    rtol = accuracy.numbers(request.held)[0]
    tighter = Accuracy(_MARGIN * rtol, accuracy.atol and _MARGIN * accuracy.atol, accuracy.budget)
    found = pricer.surface(model, option, market, tighter)
    used: list[Stage] = []
    for position in np.unique(found.stage[found.stage >= 0]).astype(int).tolist():
        stage = dataclasses.replace(
            route[position], reserve=False, first=int(found.tier[found.stage == position].min())
        )
        if isinstance(stage.rule, AdaptiveSparseGrid):
            grids = sorted((grid for at, grid in pricer.grids if at == position), key=lambda grid: grid.evaluations)
            limit = f"a plan has a limit of {MAX_TABLE_NODES:,} nodes: loosen rtol"
            require(sum(grid.evaluations for grid in grids[-_KEPT_GRIDS:]) <= MAX_TABLE_NODES, limit)
            stage = dataclasses.replace(stage, rule=tabulate([grid.nodes() for grid in grids[-_KEPT_GRIDS:]], np.inf))
        used.append(stage)
    others = on_device(request_of(model, option, market, method, traced=True).route)
    return *used, *(stage for stage in others if stage not in [dataclasses.replace(each, first=0) for each in used])


def purpose_of(model: Model, claim: Claim, market: Market) -> tuple[str, ...]:
    """What a model and a claim must have in common with those that a plan was built for."""

    def described(payoff: Payoff, fixings: Array) -> str:
        underlying = "basket" if not payoff.rainbow else "min" if payoff.flip > 0 else "max"
        kind = f"{'digital ' * payoff.digital}{'call' if payoff.side > 0 else 'put'} on the {underlying}"
        averaged = "" if fixings is None else f", with room for {len(fixings) // 2} fixings"
        return f"a {kind} of {len(payoff.weights)} assets{averaged}"

    parts = " and ".join(described(legs_of(model, part, market)[1], part.fixings) for _, part in claim.parts())
    margins = " and ".join(str(model.variant(legs_of(model, part, market)[0])) for _, part in claim.parts())
    return f"a {_classes(model)} model", parts, f"an asset whose margin is of kind {margins}"


def _classes(model: Model) -> str:
    """With those of the models inside it, on which its route depends too."""
    inner = jax.tree.leaves(model, lambda node: isinstance(node, Model) and node is not model)
    names = [_classes(each) for each in inner if isinstance(each, Model)]
    return type(model).__name__ + f"({', '.join(names)})" * bool(names)


def first_tier(stage: Stage) -> tuple[Array, Array]:
    """The points and the weights that a stage starts with, a chunk to a row."""
    tiers: Any = stage.rule.tiers(stage.axes)
    chunks = np.arange(-(-tiers.sizes[stage.first] // tiers.length))
    points, weights = jax.vmap(tiers.chunk, (None, 0))(stage.first, chunks)
    return points, weights[:, 0]
