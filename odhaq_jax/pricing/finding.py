"""The estimates for any contract: each of its options by its route, and then their sum."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.contracts.claim import Claim, Parts
from odhaq_jax.contracts.options import Option
from odhaq_jax.engine.estimate import CERTAIN, Estimate
from odhaq_jax.market import Market
from odhaq_jax.models.base import Model
from odhaq_jax.numerics.pytree import is_valid
from odhaq_jax.pricing import verdict
from odhaq_jax.pricing.greeks import widened
from odhaq_jax.pricing.plain import pricer_for
from odhaq_jax.pricing.request import Accuracy, held_by, request_of
from odhaq_jax.pricing.traced import price_traced

FIRST_SHARE = 0.5
"""Of a sum's tolerance, for each leg's first try. Errors are seldom near it, so legs may cancel in part."""

_LEAST_SHARE = 1e-7


class Found(NamedTuple):
    """The figures are of these `assets`. `advise` says what to do where a method missed; a trace has no advice."""

    estimate: Estimate
    rtol: Array
    assets: tuple[int, ...]
    methods: frozenset[str]
    advise: Callable[[Array, Any], str] | None

    @property
    def shortfall(self) -> Array:
        with np.errstate(all="ignore"):
            return self.estimate.shortfall(self.rtol, np if self.advise else jnp)


def find(
    model: Model, claim: Claim, market: Market, accuracy: Accuracy, methods: list[Any], greeks: bool, traced: bool
) -> Found:
    """`methods` has a method, or a plan's route, for each of the claim's parts."""
    one = functools.partial(_traced if traced else _plain, model, market, greeks)
    if isinstance(claim, Option):
        return one(claim, accuracy, methods[0])
    xp, parts = jnp if traced else np, claim.parts()
    accuracy = accuracy.for_sum(max(held_by(part, model) for _, part in parts), len(parts), 2)
    rtol, latest = xp.asarray(accuracy.rtol), list[Found]()

    def attempt(share: Array) -> tuple[Array, Estimate]:
        pairs = zip(parts, methods, strict=True)
        legs = [one(part, accuracy.for_leg(amount, share), how) for (amount, part), how in pairs]
        latest[:] = [_added(parts, legs, rtol, share, xp)]
        gross = sum(abs(amount * leg.estimate.value[..., 0]) for (amount, _), leg in zip(parts, legs, strict=True))
        return needed_share(latest[0].estimate, gross, rtol, xp).min(), latest[0].estimate

    if not traced:
        with np.errstate(all="ignore"):
            share, first = attempt(FIRST_SHARE)
            best = first.or_better(attempt(share)[1], rtol, np) if share < 1 else first
        return latest[0]._replace(estimate=best)
    # A loop compiles both tries once. A second that is not needed has no budget, and costs nothing.
    both = jax.lax.scan(lambda share, _: attempt(jax.lax.stop_gradient(share % 1)), jnp.array(FIRST_SHARE), length=2)[1]
    first, second = (Estimate(*(field[k] for field in both)) for k in range(2))
    best = first.or_better(second, rtol, jnp)
    best = best._replace(value=best.value * jnp.where(is_valid(claim), 1.0, jnp.nan))
    return latest[0]._replace(estimate=best)


def needed_share(total: Estimate, gross: Array, rtol: Array, xp: Any) -> Array:
    """The share of the tolerance at which legs worth `gross` in all meet that of their `total`; one if they do."""
    value, error, slack = (field[..., 0] for field in total[:3])
    share = FIRST_SHARE * (slack + rtol * xp.maximum(xp.abs(value) - error, 0.0)) / (slack + rtol * gross + 1e-300)
    share = xp.clip(xp.minimum(share, FIRST_SHARE / total.shortfall(rtol, xp)), _LEAST_SHARE, FIRST_SHARE)
    # Legs that miss even their own tolerance would only miss a tighter one.
    return xp.where((total.shortfall(rtol, xp) > 1) & (error < slack + rtol * gross), share, 1.0)


def _plain(model: Model, market: Market, greeks: bool, option: Option, accuracy: Accuracy, method: Any) -> Found:
    pricer = pricer_for(model, option, market, method, greeks)
    estimate, request = pricer.surface(model, option, market, accuracy).at_least_zero(np), pricer.request
    advise = functools.partial(verdict.advice, model, option, market, accuracy, estimate)
    names = frozenset(request.route[max(int(at), 0)].name for at in np.unique(estimate.stage) if at != CERTAIN)
    return Found(estimate, np.float64(accuracy.numbers(request.held)[0]), request.assets, names, advise)


def _traced(model: Model, market: Market, greeks: bool, option: Option, accuracy: Accuracy, method: Any) -> Found:
    request = request_of(model, option, market, method, traced=True)
    estimate = price_traced(request, model, option, market, accuracy, greeks).at_least_zero(jnp)
    rtol = jnp.asarray(accuracy.numbers(request.held)[0])
    return Found(estimate, rtol, request.assets, frozenset([request.route[0].name]), None)


def _added(parts: Parts, legs: list[Found], rtol: Array, share: Array, xp: Any) -> Found:
    """Errors add up. The slack is that of the legs at their full tolerance, of which each had this `share`."""
    assets = tuple(sorted({asset for leg in legs for asset in leg.assets}))
    value = error = slack = evaluations = xp.zeros(())
    for (amount, _), leg in zip(parts, legs, strict=True):
        # A try that is passed over has NaN for values, which would spoil the derivative by `amount`.
        figures = xp.where(share > 0, leg.estimate.value, 0.0), *leg.estimate[1:3]
        own = [xp.asarray(amount)[..., None] * widened(each, leg.assets, assets, xp) for each in figures]
        value, error, slack = value + own[0], error + xp.abs(own[1]), slack + xp.abs(own[2])
        evaluations = evaluations + leg.estimate.evaluations.sum()
    none = xp.zeros(xp.shape(value)[:-1])
    slack = slack / (share + 1e-300) + 0 * none[..., None]
    total = Estimate(value, error, slack, none + evaluations / none.size, none, none)

    def advise(missed: Array, method: Any) -> str:
        own = [leg.advise(leg.shortfall > 1, method) for leg in legs if leg.advise and np.any(leg.shortfall > 1)]
        return own[0] if own and share == FIRST_SHARE else "Its legs nearly cancel: give an atol, or loosen rtol."

    return Found(total, rtol, assets, frozenset().union(*(leg.methods for leg in legs)), legs[0].advise and advise)
