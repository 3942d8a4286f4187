"""From the prices of legs to those of the trades that hold them. A contract, a list and a book are all summed here."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.engine.estimate import CERTAIN, Estimate
from odhaq_jax.engine.ladder import price_legs
from odhaq_jax.engine.leg import Leg
from odhaq_jax.engine.plain import PlainPricer
from odhaq_jax.engine.threads import side_by_side
from odhaq_jax.engine.traced import TracedPricer
from odhaq_jax.numerics.autodiff import product
from odhaq_jax.numerics.loops import in_turns

TRIES = 2
"""A sum whose legs cancel so far that it misses its tolerance is priced once more, with tighter legs."""

# Tuned: see `python -m benchmarks.constants engine.sums`.
_FIRST_SHARE = 0.5  # of the tolerance, for a leg's first try. Errors are seldom near it, so legs may cancel in part.
_LEAST_SHARE = 1e-7


class Batch(NamedTuple):
    """Legs of one kind, with a row for each. The trades `owners` hold these `amounts` of them.

    `settings` are the model and the market, as the `pricer` takes them. `assets` has each leg's positions in the model,
    and `held` how many of them count in choosing its default tolerance.
    """

    pricer: PlainPricer | TracedPricer
    settings: Any
    legs: Leg
    owners: Array
    amounts: Array
    assets: Array
    held: Array


class Totals(NamedTuple):
    """`estimate` has a row for each trade. `legs` has the first estimates of each batch, which say how they fared."""

    estimate: Estimate
    shortfall: Array
    legs: list[Estimate]


@dataclasses.dataclass(frozen=True)
class Holdings:
    """The legs of some trades. `rtol` and `is_sum` have an entry for each trade. See `price_legs` for `shared`.

    The legs' strikes, maturities and amounts may have further axes, which broadcast to those of the totals. `view`
    turns a batch's estimates into the figures that are summed, the price first.
    """

    batches: Sequence[Batch]
    rtol: Array
    is_sum: Array
    shared: bool
    view: Callable[[Batch, Estimate], Estimate] = lambda batch, estimate: estimate

    def totals(self, xp: Any = np, advance: Callable[[float], None] = lambda count: None) -> Totals:
        """`advance` hears of the trades that are done. A trace has only one trade."""
        rtol = self.rtol.reshape(-1, *[1] * (self.batches[0].legs.strike.ndim - 1))
        shares: Array = np.where(self.is_sum, _FIRST_SHARE, 1.0)
        with np.errstate(all="ignore"):
            if xp is jnp and self.is_sum.any():
                # A loop compiles both tries once. A second that is not needed has no budget, and costs nothing.
                (best, legs), (second, _) = in_turns(
                    lambda own: self._attempt(rtol, own, jnp), jnp.full(1, _FIRST_SHARE), TRIES
                )
                best = best.or_better(second, rtol, jnp)
            else:
                shares, (best, legs) = self._attempt(rtol, shares, xp, advance)
                if self._is_fixed:  # All of a trade's prices come from the same paths, which count once.
                    paths = max(found.evaluations.max() for found in legs)
                    best = best._replace(evaluations=np.full(best.evaluations.shape, paths / best.evaluations[0].size))
                elif self.is_sum.any() and shares.any():
                    best = best.or_better(self._attempt(rtol, shares, np)[1][0], rtol, np)
            return Totals(best, best.shortfall(rtol, xp), legs)

    def methods(self, totals: Totals) -> list[tuple[str, Array]]:
        """The name of each stage that priced a leg on the host, with the trades that hold those legs."""
        found = []
        for batch, estimate in zip(self.batches, totals.legs, strict=True):
            stages = estimate.stage.reshape(len(batch.owners), -1)
            stages = np.where(stages == CERTAIN, CERTAIN, stages.clip(0))  # What has no price counts for the first.
            for position, stage in enumerate(batch.pricer.route):
                if (used := (stages == position).any(axis=1)).any():
                    found.append((stage.name, batch.owners[used]))
        return found

    @property
    def _is_fixed(self) -> bool:
        return any(stage.fixed for batch in self.batches for stage in batch.pricer.route)

    def _attempt(
        self, rtol: Array, shares: Array, xp: Any, advance: Callable[[float], None] = lambda count: None
    ) -> tuple[Array, tuple[Estimate, list[Estimate]]]:
        """Price each trade's legs at its share of the tolerance. The shares for a further try come back first."""
        counts, by_position = np.bincount(np.concatenate([batch.owners for batch in self.batches])), {}
        calls = [functools.partial(self._estimates, batch, shares[batch.owners], xp) for batch in self.batches]
        # Kinds that have yet to be compiled do that side by side. Once they are warm, threads would only cost time.
        is_cold = sum(batch.pricer.is_cold for batch in self.batches) > 1
        for position, found in side_by_side(calls) if is_cold else enumerate(call() for call in calls):
            by_position[position] = found
            advance(np.sum(1 / counts[self.batches[position].owners]))
        legs = [by_position[position] for position in range(len(calls))]
        if xp is jnp and not self.is_sum[0]:
            return 0 * shares, (legs[0], legs)  # A traced option is its own total, which keeps its program short.

        parts = (self._by_trade(batch, found, xp) for batch, found in zip(self.batches, legs, strict=True))
        value, error, slack, gross, evaluations = (
            functools.reduce(operator.add, own) for own in zip(*parts, strict=True)
        )
        none, own = xp.zeros(value.shape[:-1]), shares.reshape(*rtol.shape, 1)
        spent = none + evaluations.reshape(rtol.shape) / none[0].size
        # The slack is that of the legs at their full tolerance. A trade with no share was passed over.
        total = Estimate(value, xp.where(own > 0, error, np.inf), slack / (own + 1e-300), spent, none, none)
        needed = _needed_share(total, gross[..., 0], rtol, xp).reshape(len(shares), -1).min(axis=1)
        onward = xp.where(self.is_sum & (needed < 1), needed, 0.0)
        return onward, (total, legs)

    def _estimates(self, batch: Batch, shares: Array, xp: Any) -> Estimate:
        legs = batch.legs.tightened(shares).replace(budget=xp.where(shares > 0, batch.legs.budget, 0.0))
        pricer = functools.partial(batch.pricer.estimate, batch.settings)
        with np.errstate(all="ignore"):  # A missing price is NaN, with an infinite error.
            found = price_legs(pricer, legs, self.shared, xp, not any(stage.fixed for stage in batch.pricer.route))
        return self.view(batch, found if legs.payoff.signed else found.at_least_zero(xp))

    def _by_trade(self, batch: Batch, found: Estimate, xp: Any) -> list[Array]:
        """What a batch adds to each trade's value, error, slack, gross value and evaluations."""
        amounts, evaluations = batch.amounts[..., None], found.evaluations.reshape(len(batch.owners), -1).sum(axis=1)
        value = amounts * found.value if xp is np else product(amounts, found.value)
        parts = [value, abs(amounts) * found.error, abs(amounts) * found.slack, abs(value), evaluations]
        if len(self.is_sum) == 1:
            return [part.sum(axis=0, keepdims=True) for part in parts]
        sums: list[Any] = [np.zeros((len(self.is_sum), *part.shape[1:])) for part in parts]
        for total, part in zip(sums, parts, strict=True):
            np.add.at(total, batch.owners, part)
        return sums


def _needed_share(total: Estimate, gross: Array, rtol: Array, xp: Any) -> Array:
    """The share of the tolerance at which legs worth `gross` in all meet that of their `total`; one if they do."""
    value, error, slack = (field[..., 0] for field in total[:3])
    short = total.shortfall(rtol, xp)
    share = _FIRST_SHARE * (slack + rtol * xp.maximum(abs(value) - error, 0.0)) / (slack + rtol * gross + 1e-300)
    share = xp.clip(xp.minimum(share, _FIRST_SHARE / short), _LEAST_SHARE, _FIRST_SHARE)
    # Legs that miss even their own tolerance would only miss a tighter one.
    return xp.where((short > 1) & (error < slack + rtol * gross), share, 1.0)
