"""Price a part of a book again in each of some scenarios. The shocks come first, and then the days go by."""

import contextlib
import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from odhaq_jax.books.ageing import Ageing, Europeans, europeans_of
from odhaq_jax.books.exercise import with_exercise
from odhaq_jax.books.parts import Floats, Part, Rows, StructuredTrades, exposures
from odhaq_jax.books.shocks import shift_correlation, shift_market
from odhaq_jax.books.smile_shocks import poorly_followed, shift_smiles, with_turns
from odhaq_jax.books.valuation import FAILED, LOOSEN, NOT_CONVERGED, Fault, Figures, Job, judged
from odhaq_jax.contracts.claim import Claim
from odhaq_jax.engine.sums import Batch, Holdings
from odhaq_jax.files.scenarios.reader import ShockGrid
from odhaq_jax.files.scenarios.shocks import Scenario, ShockReader
from odhaq_jax.market import Market
from odhaq_jax.models.base import Model

WORST_ERROR = "scenario_error"
_GRID = ShockGrid((-0.3, -0.2, -0.1, 0.0, 0.1, 0.2, 0.3), (-0.05, 0.0, 0.05, 0.1))


class Shocked(NamedTuple):
    """The model and the market on a scenario's date, and the `ageing` that takes a trade there."""

    model: Model
    market: Market
    ageing: Ageing


def shocked(job: Job, scenario: Scenario) -> Shocked:
    """A `ValueError` names the scenario, if the model cannot take its shocks or they make the inputs impossible."""
    size = job.model.n_assets
    shifts = scenario.correlation * (1 - np.eye(size))
    for (first, second), shift in scenario.pairs.items():
        shifts[first, second] = shifts[second, first] = shift
    try:
        model = shift_correlation(shift_smiles(job.model, scenario), shifts)
        ageing = Ageing(shift_market(job.market, scenario.spot, scenario.rate), scenario.years)
        currencies = job.currencies.shocked(scenario.rate, scenario.fx)
        return Shocked(model, job.market_for(model, ageing.later_market(), currencies), ageing)
    except ValueError as error:
        raise ValueError(f"scenario {scenario.name!r}: {error}") from None


def standard_grid(model: Model) -> ShockGrid:
    """For a plot that has no grid of the user's. It leaves out the volatilities that the model cannot take."""
    volatilities, names = [], list(map(str, range(model.n_assets)))
    for shift in _GRID.volatilities:
        with contextlib.suppress(ValueError):
            scenario = ShockReader(names, None).scenario("", {"volatility": shift})
            shift_smiles(model, *with_turns(model, [scenario], names))
            volatilities.append(shift)
    return _GRID._replace(volatilities=volatilities)


def revalue(scenarios: Sequence[Scenario], job: Job, part: Part) -> tuple[Figures, list[Fault]]:
    """The prices by the scenario's name, with what was paid on the way, and each trade's largest error."""
    figures: Figures = {WORST_ERROR: np.zeros(len(part.rows))}
    faults, trades = [], _AgedTrades(job, part)
    for scenario in scenarios:
        world = shocked(job, scenario)
        held = trades.after_exercise(world)
        figures["pnl", scenario.name] = prices = held.paid(world.ageing)
        alive, holdings = held.remaining(world)
        if holdings is None:
            continue
        found, missed, _ = judged(job, holdings, (world.model, world.market))
        prices[alive] += found.value[:, 0]
        figures[WORST_ERROR][alive] = np.maximum(figures[WORST_ERROR][alive], found.error[:, 0])
        if missed.any():
            where = f"in the scenario {scenario.name!r}"
            faults.append(Fault(alive[missed], NOT_CONVERGED, f"the price {where} misses the tolerance. {LOOSEN}"))
            faults.append(Fault(~np.isfinite(prices), FAILED, f"no method reached a price {where}"))
    return figures, faults + _unfollowed(scenarios, job, part)


def _unfollowed(scenarios: Sequence[Scenario], job: Job, part: Part) -> list[Fault]:
    """The trades at whose expiries the model's implied volatility does not move as a scenario asks."""
    turned = np.array([scenario.turns != 0 for scenario in scenarios])
    if not turned.any():
        return []
    owners, assets, maturities = exposures(part, job.model.n_assets)
    shares = poorly_followed(job.model, assets, maturities * np.isin(assets, turned.nonzero()[1]))
    faults = []
    for at in np.flatnonzero(np.isfinite(shares)).tolist():
        name, days = scenarios[int(turned[:, assets[at]].argmax())].name, 365 * maturities[at]
        move = f"in {days:.4g} days, the implied volatility moves by {shares[at]:.0%} of it"
        reason = f"the model cannot follow the shock to volatility of the scenario {name!r}: {move}. Fit a Surface"
        faults.append(Fault(owners[[at]], NOT_CONVERGED, reason))
    return faults


class _AgedTrades:
    """The trades of a part on the dates of its scenarios. Its options are sorted into batches only once."""

    def __init__(self, job: Job, part: Part) -> None:
        self._job, self._part = job, part
        self._holdings: dict[Hashable, Holdings] = {}

    def after_exercise(self, world: Shocked) -> "_AgedTrades":
        """The same trades, with cash for the Americans that are exercised on the way."""
        part = self._part
        if not (world.ageing.years and isinstance(part, StructuredTrades) and part.follow_path):
            return self

        def value(claims: list[Claim]) -> Floats:
            holdings = self._holdings_of(StructuredTrades(np.arange(len(claims)), claims), world)
            return np.asarray(judged(self._job, holdings, (world.model, world.market))[0].value[:, 0])

        contracts = with_exercise(part.contracts, world.ageing, value)
        return _AgedTrades(self._job, dataclasses.replace(part, contracts=contracts))

    def paid(self, ageing: Ageing) -> Floats:
        part = self._part
        if not ageing.years:
            return np.zeros(len(part.rows))
        if isinstance(part, StructuredTrades) and part.follow_path:
            return np.array([ageing.paid(claim) for claim in part.contracts])
        return ageing.paid_by_trade(self._europeans, len(part.rows))

    def remaining(self, world: Shocked) -> tuple[Rows, Holdings | None]:
        """The positions of the trades that are priced on the scenario's date, and their legs if there are any."""
        part, ageing = self._part, world.ageing
        if ageing.years and isinstance(part, StructuredTrades) and part.follow_path:
            # The fixings on the way depend on the scenario's spots, so each contract is aged anew.
            claims = [ageing.remaining(claim) for claim in part.contracts]
            alive = np.flatnonzero([claim is not None for claim in claims])
            aged = StructuredTrades(part.rows[alive], list(filter(None, claims)), part.follow_path)
            return alive, self._holdings_of(aged, world) if alive.size else None
        if (form := (world.model._form, world.market._form)) not in self._holdings:
            self._holdings[form] = self._holdings_of(part, world)
        holdings = self._holdings[form]
        batches = [_aged(batch, ageing) for batch in holdings.batches] if ageing.years else holdings.batches
        return np.arange(len(part.rows)), dataclasses.replace(holdings, batches=batches)

    def _holdings_of(self, part: Part, world: Shocked) -> Holdings:
        return part.holdings(world.model, world.market, self._job.accuracy, greeks=False)

    @functools.cached_property
    def _europeans(self) -> list[Europeans]:
        part, n_assets = self._part, self._job.model.n_assets
        if isinstance(part, StructuredTrades):
            return europeans_of(part.contracts, n_assets)
        _, first = next(part.take(slice(1)).claims())
        payoff = europeans_of([first], n_assets)[0].payoff.replace(weights=part.weights)
        count = len(part.rows)
        return [Europeans(payoff, np.arange(count), np.ones(count), part.assets, part.strikes, part.maturities)]


def _aged(batch: Batch, ageing: Ageing) -> Batch:
    """An option that has expired keeps its row, but none of it is held any more."""
    maturity = batch.legs.maturity
    amounts = np.where(ageing.has_passed(maturity), 0.0, batch.amounts)
    return batch._replace(legs=batch.legs.replace(maturity=ageing.time_left(maturity)), amounts=amounts)
