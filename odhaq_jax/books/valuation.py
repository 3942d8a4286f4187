"""Price one part of a book, with its risk and its Monte Carlo check."""

import dataclasses
import functools
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.books.parts import Part, StructuredTrades, exposures
from odhaq_jax.books.risk import RiskColumns
from odhaq_jax.contracts.cash import Cash
from odhaq_jax.engine.estimate import Estimate
from odhaq_jax.engine.plain import Settings
from odhaq_jax.engine.sums import Holdings
from odhaq_jax.files.markets.currencies import Currencies
from odhaq_jax.market import Market
from odhaq_jax.methods.montecarlo.monte_carlo import MonteCarlo
from odhaq_jax.models.base import Model
from odhaq_jax.pricing.accuracy import Accuracy
from odhaq_jax.pricing.api import price
from odhaq_jax.pricing.verdict import check_law

STATUSES = OK, NOT_CONVERGED, CHECK_FAILED, FAILED = "ok", "not converged", "check failed", "failed"
"""The statuses of a trade, from the best to the worst."""

LOOSEN = "Loosen --rtol or --atol, or raise --max-evaluations"

_CHECK_WIDTH = 2.5
"""In 95% half-widths, so about five standard errors: a right price fails its check once in a million."""

_ANY_ERROR = 1e300  # The check is judged by its own error, so it must not warn of a tolerance.


class Fault(NamedTuple):
    """The `status` and `reason` of the trades `where`, an index into a part."""

    where: Any
    status: str
    reason: str


Figures: TypeAlias = dict[Any, Array]
"""By column, the results for one unit of each trade of a part."""


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """What is the same for every trade of a run. `risk` and `check` are `None` unless they are asked for.

    `n_prices` counts those of the whole run. It chooses the programs' build, which is thus the same on every worker.
    `market` is as the file has it. The trades of a task are paid in `currency`, and are priced in its `world`.
    """

    model: Model
    market: Market
    accuracy: Accuracy
    risk: RiskColumns | None = None
    check: MonteCarlo | None = None
    n_prices: int = 1
    currencies: Currencies = dataclasses.field(default_factory=Currencies)
    reporting: str = ""
    currency: str = ""

    @functools.cached_property
    def world(self) -> tuple[Model, Market]:
        return self.model, self.market_for(self.model, self.market, self.currencies)

    def market_for(self, model: Model, market: Market, currencies: Currencies) -> Market:
        return currencies.market_in(self.currency or currencies.home, model, market)


def value(job: Job, part: Part) -> tuple[Figures, list[Fault]]:
    found, missed, methods = judged(job, part.holdings(*job.world, job.accuracy, greeks=False))
    figures: Figures = {"price": found.value[:, 0], "error": found.error[:, 0], "method": methods}
    faults = [Fault(missed, NOT_CONVERGED, f"the price misses the tolerance. {LOOSEN}")]
    faults += [_unpriced(job, part, at) for at in np.flatnonzero(~np.isfinite(figures["price"])).tolist()]
    if job.check is not None:
        faults += _check(job, part, figures)
    return figures, faults


def value_risk(job: Job, part: Part) -> tuple[Figures, list[Fault]]:
    """The Greeks have programs of their own. As a task of their own, they compile and run beside the prices."""
    assert job.risk is not None
    holdings = part.holdings(*job.world, job.accuracy, greeks=True)
    sets = (tuple(own) for batch in holdings.batches for own in batch.assets.tolist())
    risk = job.risk.for_options(sets, *exposures(part, job.model.n_assets)[1:])
    found, missed, _ = judged(job, dataclasses.replace(holdings, view=risk.view))
    figures: Figures = dict(zip(risk.keys, found.value.T[1:], strict=True))
    return figures, [Fault(missed, NOT_CONVERGED, f"the Greeks miss the tolerance. {LOOSEN}")]


def compile_for_cash(job: Job, _: Part) -> tuple[Figures, list[Fault]]:
    """A history turns coupons and trades that have ended into cash. The day on which it first does should not wait."""
    cash = StructuredTrades(np.zeros(1, np.intp), [Cash(0.0, 0.0)])
    for greeks in {False, job.risk is not None}:
        judged(job, cash.holdings(*job.world, job.accuracy, greeks))
    return {}, []


def judged(job: Job, holdings: Holdings, world: tuple[Model, Market] | None = None) -> tuple[Estimate, Array, Array]:
    """Each trade's figures, whether any of them misses the tolerance, and its method.

    The `world` is the job's own by default. Another must have the form of the one that the `holdings` were made for.
    """
    settings = Settings.of(*(world or job.world), total=job.n_prices)
    holdings = dataclasses.replace(holdings, batches=[batch._replace(settings=settings) for batch in holdings.batches])
    totals = holdings.totals()
    methods = np.full(len(totals.shortfall), "exact", object)
    for name, owners in holdings.methods(totals):
        methods[owners] = name
    return totals.estimate, totals.shortfall > 1, methods


def _unpriced(job: Job, part: Part, at: int) -> Fault:
    _, claim = next(part.take(slice(at, at + 1)).claims())
    try:
        for _, option in claim.parts():
            check_law(*job.world, option.maturity.item())
    except ValueError as error:
        return Fault([at], FAILED, str(error))
    return Fault([at], FAILED, f"no method reached a price. {LOOSEN}")


def _check(job: Job, part: Part, figures: Figures) -> list[Fault]:
    """Compares each price with Monte Carlo, and adds the check's columns to `figures`."""
    simulated, error, level = np.full((3, len(part.rows)), np.nan)
    faults = []
    for members, claim in part.claims():
        try:
            result = price(job.model, claim, job.world[1], method=job.check, atol=_ANY_ERROR)
        except ValueError as refusal:
            faults.append(Fault(members, FAILED, str(refusal)))
            continue
        simulated[members], error[members] = result.value, result.error
        level[members] = sum(np.abs(amount * option.strike) for amount, option in claim.parts())

    figures |= {"check_price": simulated, "check_error": error}
    rounding = 1e-12 * (np.abs(figures["price"]) + level)  # Where nothing is random, both errors are 0.
    agrees = np.abs(figures["price"] - simulated) <= figures["error"] + _CHECK_WIDTH * error + rounding
    return [*faults, Fault(~agrees, CHECK_FAILED, "Monte Carlo disagrees by more than the two errors allow")]
