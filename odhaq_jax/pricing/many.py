"""A list of any trades. Their options are sorted by kind, and each kind goes through the engine as one batch."""

import collections
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.contracts.claim import Claim
from odhaq_jax.contracts.options import Option
from odhaq_jax.formula.base import Method
from odhaq_jax.market import Market
from odhaq_jax.models.base import Model
from odhaq_jax.numerics.precision import in_float64
from odhaq_jax.numerics.pytree import Array, is_traced, require
from odhaq_jax.pricing.api import Plan, price
from odhaq_jax.pricing.estimate import CERTAIN, Estimate
from odhaq_jax.pricing.finding import FIRST_SHARE, needed_share
from odhaq_jax.pricing.plain import PlainPricer, pricer_for
from odhaq_jax.pricing.request import MAX_PRICES, Accuracy, accuracy_of, concrete
from odhaq_jax.pricing.result import Result, joined, warn_unless
from odhaq_jax.pricing.ticket import BUDGET, RTOL
from odhaq_jax.progress import progress_bar
from odhaq_jax.simulation.monte_carlo import MonteCarlo

_SLICE = 8192  # options that are packed at once, and between steps of the progress bar

Trade = tuple[Model, Claim, Market]


class Batch(NamedTuple):
    """Options of one kind. The trades `owners` hold these `amounts` of them, and each is on a row of `assets`."""

    owners: Array
    amounts: Array
    assets: Array
    methods: Array
    estimate: Estimate


@in_float64
def price_many(
    trades: Iterable[Trade],
    *,
    rtol: Array = None,
    atol: Array = None,
    method: Method | MonteCarlo | Plan | None = None,
    max_evaluations: int | None = None,
    progress: bool = False,
) -> Result:
    """Price `(model, option, market)` triples of any kinds. The result has an entry for each, in the order given.

    The arguments are those of `price`, for each trade. `rtol` and `atol` may also list a number for each. `progress`
    shows a bar, if standard error is a terminal. For arrays of one kind, `jit(vmap(price))` is faster still.
    """
    trades = list(trades)
    require(len(trades) <= MAX_PRICES, f"one call has a limit of {MAX_PRICES:,} trades")
    accuracy = accuracy_of(rtol, atol, max_evaluations, len(trades))
    if trades and isinstance(method, MonteCarlo | Plan):
        return _one_by_one(trades, accuracy, method)
    if (legs := Legs.of(trades, accuracy, method)) is None:
        return _one_by_one(trades, accuracy, method)
    with progress_bar(len(trades), progress) as advance:
        total, rtols, methods = legs.totals(advance)
    with np.errstate(all="ignore"):
        shortfall = total.shortfall(rtols, np)
    advice = f"The first is trade {np.argmax(np.append(shortfall > 1, True))}; `price` on it alone says what to change."
    warn_unless(shortfall <= 1, shortfall, "price", advice)
    evaluations = int(total.evaluations.sum())
    return Result(total.value[:, 0], total.error[:, 0], shortfall <= 1, evaluations, None, joined(set(methods)))


class Legs:
    """The options that some trades hold, packed and sorted by the program that prices them."""

    def __init__(self, accuracy: Accuracy, count: int) -> None:
        self._accuracy, self._counts, self._held = accuracy, np.zeros(count, int), np.zeros(count, int)
        self._is_sum = np.zeros(count, bool)
        self._kinds: dict[Any, list[tuple[Any, ...]]] = collections.defaultdict(list)

    @classmethod
    def of(cls, trades: Sequence[Trade], accuracy: Accuracy, method: Any, greeks: bool = False) -> "Legs | None":
        """`None` if anything is traced. `accuracy` has one number for all trades, or one for each."""
        legs = cls(accuracy, len(trades))
        for owner, trade in enumerate(trades):
            try:
                require(isinstance(trade, Sequence) and len(trade) == 3, "it must be (model, option, market)")
                if (inputs := concrete(*trade, accuracy, method)) is None:  # type: ignore[call-arg]
                    return None
                legs._add(owner, *inputs, method, greeks)
            except ValueError as error:
                raise ValueError(f"trade {owner}: {error}") from error
        return legs

    def _add(self, owner: int, model: Model, claim: Claim, market: Market, method: Any, greeks: bool) -> None:
        if not isinstance(claim, Option):
            self._is_sum[owner] = True
        for amount, option in claim.parts():
            single = type(option.strike) is type(option.maturity) is np.float64 and isinstance(amount, float)
            require(single, "it must have one strike and one maturity; give a ladder to price")
            pricer = pricer_for(model, option, market, method, greeks)
            packed = model._numbers, market._numbers, pricer.ticket(option)
            self._kinds[pricer.kind].append((owner, amount, *packed, pricer))

    def batches(self, wanted: Array = None, shares: Array = FIRST_SHARE) -> Iterator[Batch]:
        """The options of the trades that are `wanted`. The legs of a sum get their trade's share of its tolerance."""
        self._count()
        shares = np.broadcast_to(shares, self._counts.shape)
        for listed in self._kinds.values():
            listed = listed if wanted is None else [each for each in listed if wanted[each[0]]]
            for start in range(0, len(listed), _SLICE):
                yield self._batch(listed[start : start + _SLICE], shares)

    def totals(self, advance: Callable[[float], None] = lambda count: None) -> tuple[Estimate, Array, Array]:
        """Each trade's price, its `rtol` and its method. A sum that misses is priced again, with tighter legs."""
        best, gross, methods = self._summed(None, FIRST_SHARE, advance)
        rtol = self._accuracy.numbers(self._held)[0] + 0 * gross
        with np.errstate(all="ignore"):
            shares = np.where(self._is_sum, needed_share(best, gross, rtol, np), 1.0)
            if np.any(shares < 1):
                best = best.or_better(self._summed(shares < 1, shares, lambda count: None)[0], rtol, np)
        return best, rtol, methods

    def _summed(self, wanted: Array, shares: Array, advance: Callable[[float], None]) -> tuple[Estimate, Array, Array]:
        sums, methods = np.zeros((len(self._counts), 5)), np.full(len(self._counts), "exact", object)
        for owners, amounts, _, names, (value, error, slack, evaluations, *_) in self.batches(wanted, shares):
            sizes = np.abs(amounts[:, None] * np.column_stack([error[:, 0], slack[:, 0], value[:, 0]]))
            np.add.at(sums, owners, np.column_stack([amounts * value[:, 0], sizes, evaluations]))
            methods[owners[names != "exact"]] = names[names != "exact"]
            advance(np.sum(1 / self._counts[owners]))
        sums[:, 2] /= np.where(self._is_sum, shares, 1.0)
        sums[:, 1] += 0.0 if wanted is None else np.where(wanted, 0.0, np.inf)
        return Estimate(*sums.T[:3, :, None], sums[:, 4], *np.zeros((2, len(sums)))), sums[:, 3], methods

    def _count(self) -> None:
        if not self._counts.any():
            for listed in self._kinds.values():
                owners = np.array([each[0] for each in listed])
                np.add.at(self._counts, owners, 1)
                np.maximum.at(self._held, owners, [each[-1].request.held for each in listed])

    def _batch(self, listed: list[tuple[Any, ...]], shares: Array) -> Batch:
        owners, amounts, models, markets, tickets, pricers = zip(*listed, strict=True)
        pricer: PlainPricer = pricers[0]
        rows, sizes = np.array(owners), np.array(amounts)
        shared = len(set(models)) == len(set(markets)) == 1
        settings = np.hstack([_table(each[: 1 if shared else None]) for each in (models, markets)])
        accuracy = Accuracy(*(each[rows] if np.ndim(each) else each for each in self._accuracy))
        accuracy = accuracy.for_sum(self._held[rows], self._counts[rows])
        accuracy = accuracy.for_leg(sizes, np.where(self._is_sum[rows], shares[rows], 1.0))
        table = _table(tickets).copy()
        table[:, RTOL : BUDGET + 1] = np.column_stack(np.broadcast_arrays(*accuracy.numbers(self._held[rows])))
        with np.errstate(all="ignore"):
            estimate = pricer.follow(settings, table, accuracy.budget).at_least_zero(np)
        names = np.array([stage.name for stage in pricer.route], object)[estimate.stage.astype(int).clip(0)]
        assets = np.array([each.request.assets for each in pricers])
        return Batch(rows, sizes, assets, np.where(estimate.stage == CERTAIN, "exact", names), estimate)


def _table(rows: Sequence[bytes]) -> Array:
    return np.frombuffer(b"".join(rows)).reshape(len(rows), -1)


def _one_by_one(trades: Sequence[Trade], accuracy: Accuracy, method: Any) -> Result:
    results = []
    for position, trade in enumerate(trades):
        rtol, atol = (each[position] if np.ndim(each) else each for each in accuracy[:2])
        results.append(price(*trade, rtol=rtol, atol=atol, method=method, max_evaluations=accuracy.budget))
    fields = [(each.value, each.error, each.converged, each.evaluations) for each in results]
    *entries, evaluations = jax.tree.map(lambda *each: (jnp if is_traced(fields) else np).stack(each), *fields)
    return Result(*entries, evaluations.sum(), None, joined({each.method for each in results}))
