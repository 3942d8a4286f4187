"""The estimates of one contract, in a plain call or under a trace."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from odhaq_jax import progress
from odhaq_jax.arrays import Array
from odhaq_jax.contracts.claim import Claim, check_count
from odhaq_jax.contracts.options import Option
from odhaq_jax.engine.estimate import CERTAIN, Estimate
from odhaq_jax.engine.plain import Settings
from odhaq_jax.engine.sums import Batch, Holdings
from odhaq_jax.engine.traced import TracedPricer
from odhaq_jax.market import Market
from odhaq_jax.models.base import Model
from odhaq_jax.numerics.autodiff import frozen_unless, undefined_where_nan
from odhaq_jax.numerics.batching import mesh_of
from odhaq_jax.numerics.packing import packing_of
from odhaq_jax.numerics.pytree import is_valid
from odhaq_jax.numerics.xla import make_room
from odhaq_jax.pricing import verdict
from odhaq_jax.pricing.accuracy import Accuracy
from odhaq_jax.pricing.best_damping import DeferredDamping, deferred_damping
from odhaq_jax.pricing.greeks import on_all_assets
from odhaq_jax.pricing.holdings import Position, batch_of, by_kind, holdings_of
from odhaq_jax.pricing.inputs import check_terms
from odhaq_jax.pricing.template import Template, plain_pricer, template_of


class Priced(NamedTuple):
    """A contract's figures and their errors, on a last axis, and by what factor each price misses its tolerance.

    `advise` says what to change after a miss, given the user's method. A trace has no advice. One price has the
    inputs of its `damping` at hand.
    """

    value: Array
    error: Array
    shortfall: Array
    evaluations: Array
    methods: Sequence[str]
    advise: Callable[[Any], str] | None = None
    damping: DeferredDamping | None = None


def price_plainly(
    model: Model, claim: Claim, market: Market, accuracy: Accuracy, methods: Sequence[Any], greeks: bool
) -> Priced:
    """`methods` has a method, or a plan's route, for each of the claim's parts."""
    if not greeks and isinstance(claim, Option) and type(claim.strike) is type(claim.maturity) is np.float64:
        return _one_price(model, claim, market, accuracy, methods[0])
    pricers, positions = [], []
    for (amount, option), method in zip(claim.parts(), methods, strict=True):
        check_terms(option)
        template, pricer = plain_pricer(model, option, market, method, greeks)
        template.check_transform(model, option, market)
        pricers.append(pricer)
        positions.append(Position(template, option, amount))
    kinds, settings = by_kind(pricers, positions), Settings.of(model, market)
    batches = [batch_of(pricer, settings, group, len(claim.shape)) for pricer, group in kinds]
    holdings = _holdings(model, claim, batches, accuracy, greeks, np)
    totals = holdings.totals()

    def advise(method: Any) -> str:
        """The advice for the first leg that missed its own tolerance."""
        for (_, group), batch, found in zip(kinds, holdings.batches, totals.legs, strict=True):
            for row, position in enumerate(group):
                own = Estimate(
                    *(field[row].reshape(position.option.shape + field.shape[found.stage.ndim :]) for field in found)
                )
                if np.any(missed := own.shortfall(batch.legs.rtol[row], np) > 1):
                    return verdict.advice(model, position.option, market, accuracy, own, missed, method)
        return "Its legs nearly cancel: give an atol, or loosen rtol."

    total, names = totals.estimate, [name for name, _ in holdings.methods(totals)]
    return Priced(total.value[0], total.error[0], totals.shortfall[0], total.evaluations.sum(), names, advise)


def _one_price(model: Model, option: Option, market: Market, accuracy: Accuracy, method: Any) -> Priced:
    """One option at one strike needs no sum and no ladder, whose arrays would cost more than its price."""
    template, pricer = plain_pricer(model, option, market, method, False)
    template.check_transform(model, option, market)
    leg = template.leg_of(option, *accuracy.tolerances(template.held), accuracy.budget_on(pricer.route))
    settings, table = Settings.of(model, market), pricer.table(leg, (1,))
    value, error, slack, evaluations, position, _ = fields = pricer.estimate_one(settings, table, leg.rtol, leg.budget)
    allowed = slack + leg.rtol * abs(value) + 1e-300
    shortfall = pricer.margin * error / allowed if error < np.inf and allowed < np.inf else np.inf
    names = [] if position == CERTAIN else [stage.name for stage in pricer.route[max(int(position), 0) :][:1]]

    def advise(method: Any) -> str:
        own = Estimate(*np.array(fields[:3])[:, None], *map(np.array, fields[3:]))
        return verdict.advice(model, option, market, accuracy, own, np.True_, method)

    figures = np.array([[0.0 if value < 0 else value], [error]])
    damping = deferred_damping(template, pricer, settings.rows[0], table[0])
    return Priced(figures[0], figures[1], np.float64(shortfall), evaluations, names, advise, damping)


def price_traced(
    model: Model, claim: Claim, market: Market, accuracy: Accuracy, methods: Sequence[Any], greeks: bool
) -> Priced:
    """As `price_plainly`, but invalid numbers give NaN. The method that is named is the first on each route."""
    make_room()
    check_count(claim.shape)
    pairs = zip(claim.parts(), methods, strict=True)
    templates = [template_of(model, option, market, method, True, greeks) for (_, option), method in pairs]
    inputs = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), (model, claim, market, accuracy, templates))
    with progress.task("Tracing a price"):
        value, error, shortfall, spent = _on_their_mesh(functools.partial(_traced, greeks), *inputs)
    names = [stage.name for template in templates for stage in template.route[:1]]
    return Priced(value, error, shortfall, spent.sum(), names)


@functools.partial(jax.jit, static_argnums=0)
def _traced(
    greeks: bool, model: Model, claim: Claim, market: Market, accuracy: Accuracy, templates: list[Template]
) -> tuple[Array, ...]:
    """An invalid input spoils its own prices and their derivatives, and nothing that a caller masks them from."""
    accuracy = jax.lax.stop_gradient(accuracy)
    # One option's strikes and maturities are judged one by one, below.
    valid = is_valid((model, claim.bare() if isinstance(claim, Option) else claim, market))
    for tolerance in accuracy[:2]:
        valid &= tolerance is None or tolerance >= 0
    any_input = _sum_of_inputs(model, claim, market)
    model, claim, market, templates = frozen_unless(valid, (model, claim, market, templates))

    positions = [
        Position(each, option, amount) for each, (amount, option) in zip(templates, claim.parts(), strict=True)
    ]
    kinds = by_kind([(each.route, packing_of(each.leg)) for each in templates], positions)
    batches = []
    for (route, _), group in kinds:
        batch = batch_of(TracedPricer(route, greeks), (model, market), group, len(claim.shape), jnp)
        strike, maturity = batch.legs.strike, batch.legs.maturity
        timely = (maturity >= 0) & (maturity < jnp.inf)
        strike = jnp.where(valid & timely & jnp.isfinite(strike), strike, jnp.nan)
        batches.append(
            batch._replace(legs=batch.legs.replace(strike=strike, maturity=jnp.where(timely, maturity, 0.0)))
        )

    totals = _holdings(model, claim, batches, accuracy, greeks, jnp).totals(jnp)
    value, error, _, evaluations = (field[0] for field in totals.estimate[:4])
    value = jnp.where(valid, value, jnp.nan)
    return undefined_where_nan(value, any_input[..., None]), error, totals.shortfall[0], evaluations


def _holdings(model: Model, claim: Claim, batches: list[Batch], accuracy: Accuracy, greeks: bool, xp: Any) -> Holdings:
    holdings = holdings_of(batches, np.array([claim.is_sum]), accuracy, xp)
    return (
        dataclasses.replace(holdings, view=functools.partial(on_all_assets, model.n_assets, xp)) if greeks else holdings
    )


def _sum_of_inputs(model: Model, claim: Claim, market: Market) -> Array:
    """In the claim's shape, a number that depends on every input of each price."""
    if not isinstance(claim, Option):
        return sum(leaf.sum() for leaf in jax.tree.leaves((model, claim, market)))
    return sum(leaf.sum() for leaf in jax.tree.leaves((model, claim.bare(), market))) + claim.strike + claim.maturity


def _on_their_mesh(function: Callable[..., Any], model: Model, claim: Claim, *others: Any) -> Any:
    """Call `function`. If an input lies on a mesh of explicit axes, the others join it, as JAX's `vmap` requires.

    If the claim's own terms are spread over that mesh, the compiler shards the function, and the results follow them.
    """
    inputs = model, claim, *others
    mesh = mesh_of(inputs)
    if not mesh.explicit_axes:
        return function(*inputs)
    with jax.sharding.use_abstract_mesh(mesh):
        inputs = jax.tree.map(lambda leaf: leaf if mesh_of(leaf).size else jax.reshard(leaf, PartitionSpec()), inputs)
        terms = sum(amount + option.strike + option.maturity for amount, option in inputs[1].parts())
        if any(spec := jax.typeof(terms).sharding.spec):
            function = jax.sharding.auto_axes(function, out_sharding=NamedSharding(mesh, PartitionSpec(*spec)))
        return function(*inputs)
