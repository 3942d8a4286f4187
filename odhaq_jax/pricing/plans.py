"""Plans: a route that has been tried on one option, and that starts where that option needed it to."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.contracts.claim import Claim
from odhaq_jax.contracts.options import Option, Payoff
from odhaq_jax.engine.plain import Settings, pricer_of
from odhaq_jax.engine.stage import Route
from odhaq_jax.market import Market
from odhaq_jax.methods.integral import Integral
from odhaq_jax.methods.method import Method
from odhaq_jax.methods.routes import as_run
from odhaq_jax.models.base import Model
from odhaq_jax.numerics.packing import packing_of
from odhaq_jax.pricing.accuracy import Accuracy
from odhaq_jax.pricing.holdings import Position, batch_of, holdings_of
from odhaq_jax.pricing.inputs import check_terms, legs_of
from odhaq_jax.pricing.template import template_of

_MARGIN = 0.25  # of the tolerance: the rest is room for the inputs to move


def planned_routes(model: Model, claim: Claim, market: Market, method: Any, accuracy: Accuracy) -> tuple[Route, ...]:
    """A route for each of the claim's parts."""
    return tuple(_planned_route(model, part, market, method, accuracy) for _, part in claim.parts())


def _planned_route(model: Model, option: Option, market: Market, method: Method | None, accuracy: Accuracy) -> Route:
    """The stages that priced the option, each from the level that it took, and then the rest of a traced route."""
    check_terms(option)
    others = template_of(model, option, market, method, traced=True).route  # It refuses what cannot be traced.
    template = template_of(model, option, market, method, traced=False, keep_assets=True)
    template.check_transform(model, option, market)
    route = as_run(tuple(stage for stage in template.route if stage.differentiable), traced=False)
    pricer = pricer_of(route, packing_of((model, market)), packing_of(template.leg), False)
    states: list[tuple[int, Any]] = []
    batch = batch_of(
        pricer, Settings.of(model, market, states=states), [Position(template, option, 1.0)], len(option.shape)
    )
    rtol = accuracy.tolerances(template.held)[0]
    tighter = Accuracy(_MARGIN * rtol, accuracy.atol and _MARGIN * accuracy.atol, accuracy.budget)
    found = holdings_of([batch], np.array([False]), tighter).totals().legs[0]
    used = [
        route[position].for_plan(found.level[found.stage == position], [own for at, own in states if at == position])
        for position in np.unique(found.stage[found.stage >= 0]).astype(int).tolist()
    ]
    known = [dataclasses.replace(each, first=0) for each in used]
    # Behind a stage that has priced the option, a stand-in would only add to the compilation.
    return *used, *(stage for stage in others if stage not in known and not (used and stage.stand_in))


def purpose_of(model: Model, claim: Claim, market: Market) -> tuple[str, ...]:
    """What a model and a claim must have in common with those that a plan was built for."""

    def described(payoff: Payoff, option: Option) -> str:
        fixings = option.fixings
        underlying = "basket" if not payoff.rainbow else "min" if payoff.flip > 0 else "max"
        kind = f"{'digital ' * payoff.digital}{'call' if payoff.side > 0 else 'put'} on the {underlying}"
        averaged = "" if fixings is None else f", with room for {len(fixings) // 2} fixings"
        if option.path is not None:
            shapes = jax.tree.map(lambda leaf: leaf.shape[len(option.shape) :], option.path)
            return f"a path on the {underlying} of {len(payoff.weights)} assets, with terms shaped as {shapes}"
        return f"a {kind} of {len(payoff.weights)} assets{averaged}{', with early exercise' * payoff.american}"

    parts = " and ".join(described(legs_of(model, part, market)[1], part) for _, part in claim.parts())
    margins = " and ".join(str(model.variant(legs_of(model, part, market)[0])) for _, part in claim.parts())
    return f"a {_classes(model)} model", parts, f"an asset whose margin is of kind {margins}"


def _classes(model: Model) -> str:
    """With those of the models inside it, on which its route depends too."""
    inner = jax.tree.leaves(model, lambda node: isinstance(node, Model) and node is not model)
    names = [_classes(each) for each in inner if isinstance(each, Model)]
    return type(model).__name__ + f"({', '.join(names)})" * bool(names)


def first_tiers(routes: tuple[Route, ...]) -> Iterator[tuple[Array, Array]]:
    """The points and the weights that each integral starts with, a chunk to a row."""
    for stage in itertools.chain(*routes):
        if isinstance(stage, Integral):
            chunks = np.arange(-(-int(stage.costs[stage.first]) // stage.tiers.length))
            points, weights = jax.jit(jax.vmap(stage.tiers.chunk, (None, 0)))(stage.first, chunks)
            yield points, weights[:, 0]
