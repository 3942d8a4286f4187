"""A family of quotes as one batch of the engine."""

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.calibration.coordinates import Coordinates
from odhaq_jax.contracts.options import Option
from odhaq_jax.engine import traced
from odhaq_jax.engine.estimate import Estimate
from odhaq_jax.engine.leg import Leg, problem_of
from odhaq_jax.engine.problem import Problem
from odhaq_jax.engine.stage import Route
from odhaq_jax.market import Market
from odhaq_jax.models.base import Model
from odhaq_jax.numerics.pytree import Pytree, static
from odhaq_jax.pricing.accuracy import Accuracy
from odhaq_jax.pricing.plans import planned_routes
from odhaq_jax.pricing.template import template_of

SMALL_PRICE = 0.01
"""Of the price level. Below it, the tolerance stops shrinking with the price."""

_LEAST_PADDING = 4


class QuoteBatch(Pytree):
    """The `leg` picks its assets by an array, so families of one kind share a program, as baskets on pairs do."""

    route: Route = static()
    market: Market
    leg: Leg
    strike: Array
    maturity: Array
    budget: Array

    def linearised(self, coordinates: Coordinates, point: Array) -> Array:
        """A column of prices, one of their errors, and then their derivatives by the `point`."""

        def prices(point: Array) -> tuple[Array, Estimate]:
            model = coordinates.model(point)

            def problem(strike: Array, maturity: Array, budget: Array) -> Problem:
                leg = self.leg.replace(strike=strike, maturity=maturity, budget=budget)
                return problem_of(model, self.market, leg, greeks=False)

            found = traced.estimate(self.route, jax.vmap(problem)(self.strike, self.maturity, self.budget))
            return found.value[:, 0], found

        jacobian, found = jax.jacfwd(prices, has_aux=True)(point)
        return jnp.hstack([found.value, found.error, jacobian])


def batch_of(model: Model, option: Option, market: Market, accuracy: Accuracy, planned: bool) -> QuoteBatch:
    """For an `option` with flat arrays of terms. If `planned`, it starts with the stages that this `model` needs."""
    template = template_of(model, option, market, None, traced=True)
    route = planned_routes(model, option, market, None, accuracy)[0] if planned else template.route
    (rtol, atol, _), budget = accuracy.tolerances(template.held), accuracy.budget_on(route)
    leg = jax.tree.map(np.float64, template.leg.replace(rtol=rtol, atol=atol))
    rows = padding(len(option.strike), _LEAST_PADDING)
    budgets = np.where(rows == np.arange(len(rows)), float(budget), 0.0)
    return QuoteBatch(route, market, leg, option.strike[rows], option.maturity[rows], budgets)


def padding(count: int, least: int) -> Array:
    """Indices that pad `count` items to one of a few lengths, so that a few more quotes compile nothing new."""
    return np.minimum(np.arange(max(least, 1 << (count - 1).bit_length())), count - 1)
