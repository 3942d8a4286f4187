"""A price inside the user's own `jit`, `vmap` or `grad`: every stage of the route in one program."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

from odhaq_jax.arrays import Array
from odhaq_jax.contracts.options import Option
from odhaq_jax.engine.estimate import Estimate
from odhaq_jax.engine.ladder import price_surface
from odhaq_jax.market import Market
from odhaq_jax.methods.formula import Route
from odhaq_jax.methods.routes import on_device
from odhaq_jax.models.base import Model
from odhaq_jax.numerics.pytree import is_valid
from odhaq_jax.numerics.xla import make_room
from odhaq_jax.pricing import engine
from odhaq_jax.pricing.request import Accuracy, Request
from odhaq_jax.pricing.ticket import Ticket, problem_of


def price_traced(
    request: Request, model: Model, option: Option, market: Market, accuracy: Accuracy, greeks: bool
) -> Estimate:
    """Estimates in the option's shape. Invalid inputs give NaN."""
    make_room()
    rtol, atol, relative_atol, budget = jax.lax.stop_gradient(accuracy.numbers(request.held))
    ticket = request.ticket.replace(rtol=rtol, atol=atol, relative_atol=relative_atol, budget=budget)
    inputs = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), (model, option, market, ticket))
    function = functools.partial(_surface, on_device(request.route), accuracy.budget is not None, greeks)
    return _sharded_like(function, inputs[1])(*inputs)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _surface(
    route: Route, shared: bool, greeks: bool, model: Model, option: Option, market: Market, ticket: Ticket
) -> Estimate:
    valid = is_valid((model, option.bare(), market))
    valid &= (ticket.rtol >= 0) & (ticket.atol >= 0)

    def at(maturity: Array) -> object:
        return problem_of(model, market, ticket.replace(maturity=maturity), greeks)

    maturities = option.maturity.ravel()
    by_maturity = (
        jax.vmap(at)(maturities) if len(maturities) > 1 else jax.tree.map(lambda x: x[None], at(maturities[0]))
    )

    def pricer(strikes: Array, budgets: Array, share: float) -> Estimate:
        problems = jax.tree.map(lambda leaf: leaf.repeat(strikes.shape[1], 0) if len(leaf) > 1 else leaf, by_maturity)
        sound = valid & (maturities[:, None] >= 0) & jnp.isfinite(strikes + maturities[:, None])
        tolerances = {"rtol": share * problems.rtol, "atol": share * problems.atol}
        struck = problems.strike + strikes.ravel()  # an Asian's past has moved it from zero
        problems = problems.replace(strike=struck, budget=(budgets * sound).ravel(), **tolerances)
        found = jax.tree.map(
            lambda leaf: leaf.reshape(*strikes.shape, *leaf.shape[1:]), engine.estimate(route, problems)
        )
        return found._replace(value=found.value * jnp.where(sound, 1.0, jnp.nan)[..., None])

    return price_surface(pricer, option, ticket.rtol, ticket.budget, shared, jnp)


def _sharded_like(function: Callable[..., Estimate], option: Option) -> Callable[..., Estimate]:
    """On a mesh of explicit axes, let the compiler shard `function`, whose results follow the strikes."""
    sharding = jax.typeof(option.strike + option.maturity).sharding
    if not (sharding.mesh.explicit_axes and any(sharding.spec)):
        return function
    return jax.sharding.auto_axes(function, out_sharding=NamedSharding(sharding.mesh, PartitionSpec(*sharding.spec)))
