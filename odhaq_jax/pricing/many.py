"""A list of any trades. Their options are sorted by kind, and each kind goes through the engine as one batch."""

import collections
import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.contracts.claim import Claim
from odhaq_jax.contracts.options import Option
from odhaq_jax.engine.estimate import CERTAIN, Estimate
from odhaq_jax.market import Market
from odhaq_jax.methods.formula import Method
from odhaq_jax.methods.montecarlo.monte_carlo import MonteCarlo
from odhaq_jax.models.base import Model
from odhaq_jax.numerics.precision import in_float64
from odhaq_jax.numerics.pytree import is_traced, require
from odhaq_jax.pricing.api import Plan, price
from odhaq_jax.pricing.finding import FIRST_SHARE, needed_share
from odhaq_jax.pricing.plain import PlainPricer, pricer_for
from odhaq_jax.pricing.request import MAX_PRICES, Accuracy, accuracy_of, concrete
from odhaq_jax.pricing.result import Result, joined, warn_unless
from odhaq_jax.pricing.ticket import BUDGET, RTOL
from odhaq_jax.progress import task

_SLICE = 8192  # options that are packed at once, and between reports of progress

Trade = tuple[Model, Claim, Market]


class Batch(NamedTuple):
    """Options of one kind, a row for each. The trades `owners` hold these `amounts` of them.

    `held` counts the `assets` that have a weight. `places` are rows of `settings`, the packed models and markets.
    """

    pricer: PlainPricer
    settings: Array
    places: Array
    owners: Array
    amounts: Array
    held: Array
    assets: Array
    tickets: Array

    def take(self, rows: Array) -> "Batch":
        return Batch(self.pricer, self.settings, *(field[rows] for field in self[2:]))


@in_float64
def price_many(
    trades: Iterable[Trade],
    *,
    rtol: Array = None,
    atol: Array = None,
    method: Method | MonteCarlo | Plan | None = None,
    max_evaluations: int | None = None,
    progress: bool = True,
) -> Result:
    """Price `(model, option, market)` triples of any kinds. The result has an entry for each, in the order given.

    The arguments are those of `price`, for each trade. `rtol` and `atol` may also list a number for each.
    `progress=False` hides the line that a long wait shows. For arrays of one kind, `jit(vmap(price))` is faster still.

    >>> trades = [(oj.GBM(0.2), option, oj.Market(100)) for option in (oj.Call(90, 1.0), oj.Put(100, 1.0))]
    >>> oj.price_many(trades, rtol=[1e-4, 1e-8]).value.round(4)
    array([13.5891,  7.9656])
    """
    trades = list(trades)
    require(len(trades) <= MAX_PRICES, f"one call has a limit of {MAX_PRICES:,} trades")
    accuracy = accuracy_of(rtol, atol, max_evaluations, len(trades))
    with task("Pricing", len(trades), "trades", quiet=not progress) as pricing:
        if trades and isinstance(method, MonteCarlo | Plan):
            return _one_by_one(trades, accuracy, method)
        if (legs := legs_of_trades(trades, accuracy, method)) is None:
            return _one_by_one(trades, accuracy, method)
        total, rtols, methods = legs.totals(pricing.advance)
    with np.errstate(all="ignore"):
        shortfall = total.shortfall(rtols, np)
    advice = f"The first is trade {np.argmax(np.append(shortfall > 1, True))}; `price` on it alone says what to change."
    warn_unless(shortfall <= 1, shortfall, "price", advice)
    evaluations = int(total.evaluations.sum())
    return Result(total.value[:, 0], total.error[:, 0], shortfall <= 1, evaluations, None, joined(set(methods)))


@dataclasses.dataclass
class Legs:
    """The options that some trades hold. `accuracy` has one number for all the trades, or one for each.

    `view` turns a batch's estimates into the figures that are summed, the price first. `padded` is as in `Programs`.
    """

    batches: list[Batch]
    is_sum: Array
    accuracy: Accuracy
    padded: bool = False
    view: Callable[[Batch, Estimate], Estimate] = lambda batch, estimate: estimate

    def __post_init__(self) -> None:
        self._counts, self._held = np.zeros((2, len(self.is_sum)), int)
        for batch in self.batches:
            np.add.at(self._counts, batch.owners, 1)
            np.maximum.at(self._held, batch.owners, batch.held)

    def totals(self, advance: Callable[[float], None] = lambda count: None) -> tuple[Estimate, Array, Array]:
        """Each trade's figures, its `rtol` and its method. A sum that misses is priced again, with tighter legs."""
        with np.errstate(all="ignore"):
            best, gross, methods = self._summed(self._counts > 0, np.where(self.is_sum, FIRST_SHARE, 1.0), advance)
            rtol = self.accuracy.numbers(self._held)[0] + np.zeros(len(gross))
            shares = np.where(self.is_sum, needed_share(best, gross, rtol, np), 1.0)
            if np.any(shares < 1):
                best = best.or_better(self._summed(shares < 1, shares, lambda count: None)[0], rtol, np)
        return best, rtol, methods

    def _summed(self, wanted: Array, shares: Array, advance: Callable[[float], None]) -> tuple[Estimate, Array, Array]:
        sums, methods = np.zeros((len(wanted), 4, 1)), np.full(len(wanted), "exact", object)
        evaluations, none = np.zeros((2, len(wanted)))
        for whole in self.batches:
            rows = np.flatnonzero(wanted[whole.owners])
            for batch in (whole.take(rows[start : start + _SLICE]) for start in range(0, len(rows), _SLICE)):
                found = self.view(batch, self._estimates(batch, shares))
                own = batch.amounts[:, None, None] * np.stack([*found[:3], found.value], axis=1)
                own[:, 1:] = np.abs(own[:, 1:])
                sums = sums if sums.shape[2] == own.shape[2] else np.zeros((len(wanted), *own.shape[1:]))
                np.add.at(sums, batch.owners, own)
                np.add.at(evaluations, batch.owners, found.evaluations)
                names, random = np.array([stage.name for stage in batch.pricer.route], object), found.stage != CERTAIN
                methods[batch.owners[random]] = names[found.stage[random].astype(int).clip(0)]
                advance(np.sum(1 / self._counts[batch.owners]))
        value, error, slack, gross = sums.swapaxes(0, 1)
        error = np.where(wanted[:, None], error, np.inf)
        return Estimate(value, error, slack / shares[:, None], evaluations, none, none), gross[:, 0], methods

    def _estimates(self, batch: Batch, shares: Array) -> Estimate:
        """The legs of a sum get their trade's share of its tolerance."""
        rows, tickets = batch.owners, batch.tickets
        accuracy = Accuracy(*(each[rows] if np.ndim(each) else each for each in self.accuracy))
        accuracy = accuracy.for_sum(self._held[rows], self._counts[rows], 1 + self.is_sum[rows])
        accuracy = accuracy.for_leg(batch.amounts, shares[rows])
        tickets[:, RTOL : BUDGET + 1] = np.column_stack(np.broadcast_arrays(*accuracy.numbers(self._held[rows])))
        settings = batch.settings if len(batch.settings) == 1 else batch.settings[batch.places]
        return batch.pricer.follow(settings, tickets, accuracy.budget, self.padded).at_least_zero(np)


def legs_of_trades(trades: Sequence[Trade], accuracy: Accuracy, method: Any, greeks: bool = False) -> Legs | None:
    """`None` if anything is traced."""
    kinds, is_sum = collections.defaultdict(list), np.zeros(len(trades), bool)
    for owner, trade in enumerate(trades):
        try:
            require(isinstance(trade, Sequence) and len(trade) == 3, "it must be (model, option, market)")
            if (inputs := concrete(*trade, accuracy, method)) is None:
                return None
            model, claim, market = inputs
            is_sum[owner] = not isinstance(claim, Option)
            for amount, option in claim.parts():
                single = type(option.strike) is type(option.maturity) is np.float64 and isinstance(amount, float)
                require(single, "it must have one strike and one maturity; give a ladder to price")
                pricer = pricer_for(model, option, market, method, greeks)
                setting = model._numbers, market._numbers
                kinds[pricer.kind].append((pricer, setting, owner, amount, pricer.ticket(option)))
        except ValueError as error:
            raise ValueError(f"trade {owner}: {error}") from error
    return Legs([_batch(*zip(*listed, strict=True)) for listed in kinds.values()], is_sum, accuracy)


def _batch(pricers: Sequence[PlainPricer], settings: Any, owners: Any, amounts: Any, tickets: Any) -> Batch:
    known: dict[tuple[bytes, bytes], int] = {}
    places = [known.setdefault(setting, len(known)) for setting in settings]
    held, assets = [each.request.held for each in pricers], [each.request.assets for each in pricers]
    columns = places, owners, amounts, held, assets, _table(tickets)
    return Batch(pricers[0], _table(list(map(b"".join, known))), *map(np.asarray, columns))


def _table(rows: Sequence[bytes]) -> Array:
    return np.frombuffer(b"".join(rows)).reshape(len(rows), -1)


def _one_by_one(trades: Sequence[Trade], accuracy: Accuracy, method: Any) -> Result:
    results = []
    for position, trade in enumerate(trades):
        rtol, atol = (each[position] if np.ndim(each) else each for each in accuracy[:2])
        results.append(price(*trade, rtol=rtol, atol=atol, method=method, max_evaluations=accuracy.budget))
    fields = [(each.value, each.error, each.converged, each.evaluations) for each in results]
    value, error, converged, evaluations = jax.tree.map(
        lambda *each: (jnp if is_traced(fields) else np).stack(each), *fields
    )
    return Result(value, error, converged, evaluations.sum(), None, joined({each.method for each in results}))
