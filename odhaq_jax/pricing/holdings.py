"""From trades to the engine's batches: their options are sorted by kind, and each gets its share of the tolerance."""

import collections
import math
import operator
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.contracts.claim import Claim
from odhaq_jax.contracts.options import Option
from odhaq_jax.engine.plain import Settings
from odhaq_jax.engine.stage import margin_of
from odhaq_jax.engine.sums import TRIES, Batch, Holdings
from odhaq_jax.market import Market
from odhaq_jax.models.base import Model
from odhaq_jax.numerics.pytree import require
from odhaq_jax.pricing.accuracy import Accuracy
from odhaq_jax.pricing.inputs import concrete
from odhaq_jax.pricing.template import Template, plain_pricer

Trade = tuple[Model, Claim, Market]


class Position(NamedTuple):
    """The trade `owner` holds this `amount` of an `option`."""

    template: Template
    option: Option
    amount: Array
    owner: int = 0


def batch_of(pricer: Any, settings: Any, positions: Sequence[Position], ndim: int = 0, xp: Any = np) -> Batch:
    """Of options of one kind and one shape, in trades whose prices have `ndim` axes. The accuracy is left blank."""
    templates, options, amounts, owners = zip(*positions, strict=True)
    distinct: dict[Template, int] = {}
    which = np.array([distinct.setdefault(template, len(distinct)) for template in templates])
    legs = jax.tree.map(lambda *leaves: xp.asarray(leaves, float)[which], *(template.leg for template in distinct))

    def column(terms: Sequence[Array]) -> Array:
        stacked = xp.asarray(xp.broadcast_arrays(*terms) if ndim else terms, float)
        return stacked.reshape(len(terms), *[1] * (1 + ndim - stacked.ndim), *stacked.shape[1:])

    def by_price(blank: Array, *terms: Array) -> Array:
        return xp.asarray(terms, float).reshape(len(terms), math.prod(options[0].shape), *blank.shape[1:])

    legs = legs.replace(
        strike=column([option.strike for option in options]),
        maturity=column([option.maturity for option in options]),
        payoff=legs.payoff.replace(weights=xp.asarray(list(map(Template.weights_of, templates, options)), float)),
        fixings=None if legs.fixings is None else xp.asarray([option.fixings for option in options], float),
        path=jax.tree.map(by_price, legs.path, *(option.path for option in options)),
    )
    assets, held = (np.array(list(map(operator.attrgetter(name), distinct)))[which] for name in ("assets", "held"))
    return Batch(pricer, settings, legs, np.array(owners), column(amounts), assets, held)


def holdings_of(batches: Sequence[Batch], is_sum: Array, accuracy: Accuracy, xp: Any = np) -> Holdings:
    """`accuracy` has one number for all the trades, or one for each.

    Each leg has its trade's `rtol`, and an equal part of its `atol` and of a budget that is given.
    """
    counts, held = np.zeros((2, len(is_sum)), int)
    for batch in batches:
        np.add.at(counts, batch.owners, 1)
        np.maximum.at(held, batch.owners, batch.held)
    margin = max(margin_of(batch.pricer.route) for batch in batches)
    rtol, atol, relative_atol = (each / margin + xp.zeros(len(is_sum)) for each in accuracy.tolerances(held))
    claims_on_budget = np.ones(len(is_sum)) if accuracy.budget is None else counts * np.where(is_sum, TRIES, 1)

    def with_accuracy(batch: Batch) -> Batch:
        rows, largest = batch.owners, abs(batch.amounts).reshape(len(batch.owners), -1).max(axis=1)
        largest = largest if xp is np else jax.lax.stop_gradient(largest)
        legs = batch.legs.replace(
            rtol=rtol[rows],
            atol=atol[rows] / (counts[rows] * xp.where(largest > 0, largest, 1.0)),
            relative_atol=relative_atol[rows] / counts[rows],
            budget=accuracy.budget_on(batch.pricer.route) / xp.asarray(claims_on_budget[rows]),
        )
        return batch._replace(legs=legs)

    return Holdings(list(map(with_accuracy, batches)), rtol, is_sum, shared=accuracy.budget is not None)


def by_kind(kinds: Sequence[Hashable], positions: Sequence[Position]) -> list[tuple[Any, list[Position]]]:
    """Each of the `kinds`, with those of its `positions` that have one shape."""
    groups = collections.defaultdict(list)
    for kind, position in zip(kinds, positions, strict=True):
        groups[kind, np.shape(position.option.strike), np.shape(position.option.maturity)].append(position)
    return [(key[0], group) for key, group in groups.items()]


def holdings_of_trades(
    trades: Sequence[Trade], accuracy: Accuracy, method: Any, greeks: bool = False
) -> Holdings | None:
    """Of trades with one price each. It is `None` if anything is traced."""
    kinds, is_sum = collections.defaultdict(list), np.zeros(len(trades), bool)
    for owner, trade in enumerate(trades):
        try:
            require(isinstance(trade, Sequence) and len(trade) == 3, "it must be (model, option, market)")
            if (inputs := concrete(*trade, accuracy, method)) is None:
                return None
            model, claim, market = inputs
            is_sum[owner] = claim.is_sum
            for amount, option in claim.parts():
                single = type(option.strike) is type(option.maturity) is np.float64 and isinstance(amount, float)
                require(single, "it must have one strike and one maturity; give a ladder to price")
                template, pricer = plain_pricer(model, option, market, method, greeks)
                kinds[pricer].append(((model, market), (template, option, amount, owner)))
        except ValueError as error:
            raise ValueError(f"trade {owner}: {error}") from error

    batches = []
    for pricer, listed in kinds.items():
        pairs, positions = zip(*listed, strict=True)
        batches.append(batch_of(pricer, Settings.of_each(pairs), positions))
    return holdings_of(batches, is_sum, accuracy)
