"""A list of any trades. Each kind of option in it goes through the engine as one batch."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.contracts.claim import MAX_PRICES
from odhaq_jax.methods.method import Method
from odhaq_jax.numerics.precision import in_float64
from odhaq_jax.numerics.pytree import is_traced, require
from odhaq_jax.pricing.accuracy import Accuracy, accuracy_of
from odhaq_jax.pricing.api import Plan, price
from odhaq_jax.pricing.holdings import Trade, holdings_of_trades
from odhaq_jax.pricing.result import Result, joined, warn_unless
from odhaq_jax.progress import task


@in_float64
def price_many(
    trades: Iterable[Trade],
    *,
    rtol: Array = None,
    atol: Array = None,
    method: Method | Plan | None = None,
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
    if not trades:
        return Result(np.zeros(0), np.zeros(0), np.zeros(0, bool), 0, None, joined([]))
    with task("Pricing", len(trades), "trades", quiet=not progress) as pricing:
        holdings = None if isinstance(method, Plan) else holdings_of_trades(trades, accuracy, method)
        if holdings is None:
            return _one_by_one(trades, accuracy, method)
        totals = holdings.totals(np, pricing.advance)
    total, converged = totals.estimate, totals.shortfall <= 1
    advice = f"The first is trade {np.argmin(converged)}; `price` on it alone says what to change."
    warn_unless(converged, totals.shortfall, "price", advice)
    methods = joined(name for name, _ in holdings.methods(totals))
    return Result(total.value[:, 0], total.error[:, 0], converged, round(float(total.evaluations.sum())), None, methods)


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
