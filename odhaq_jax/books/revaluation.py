"""Price a part of a book again in each of some scenarios. Its options are packed once, and only the market changes."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from odhaq_jax.arrays import PerAsset
from odhaq_jax.books.parts import Part, StructuredTrades, packed
from odhaq_jax.books.shocks import shift_correlation, shift_volatility
from odhaq_jax.books.valuation import FAILED, LOOSEN, NOT_CONVERGED, Fault, Figures, Job, judged
from odhaq_jax.contracts.asian import Averaged
from odhaq_jax.contracts.claim import Claim, Portfolio
from odhaq_jax.contracts.options import Option
from odhaq_jax.files.scenarios.reader import ShockGrid
from odhaq_jax.files.scenarios.shocks import Scenario
from odhaq_jax.market import Dividends, Forwards, Market
from odhaq_jax.models.base import Model
from odhaq_jax.pricing.many import Batch, Legs
from odhaq_jax.pricing.ticket import MATURITY

WORST_ERROR = "scenario_error"
_GRID = ShockGrid((-0.3, -0.2, -0.1, 0.0, 0.1, 0.2, 0.3), (-0.05, 0.0, 0.05, 0.1))


class Shocked(NamedTuple):
    """The model and the market of a scenario, which lies so many `years` ahead."""

    model: Model
    market: Market
    years: float


def shocked(job: Job, scenario: Scenario) -> Shocked:
    """A `ValueError` names the scenario, if the model cannot take its shocks or they make the inputs impossible."""
    size = job.model.n_assets
    shifts = scenario.correlation * (1 - np.eye(size))
    for (first, second), shift in scenario.pairs.items():
        shifts[first, second] = shifts[second, first] = shift
    try:
        model = shift_correlation(shift_volatility(job.model, scenario.volatility), shifts)
        return Shocked(model, _moved(job.market, scenario), scenario.years)
    except ValueError as error:
        raise ValueError(f"scenario {scenario.name!r}: {error}") from None


def standard_grid(model: Model) -> ShockGrid:
    """For a plot that has no grid of the user's. It leaves out the volatilities that the model cannot take."""
    volatilities = []
    for shift in _GRID.volatilities:
        with contextlib.suppress(ValueError):
            shift_volatility(model, np.full(model.n_assets, shift))
            volatilities.append(shift)
    return _GRID._replace(volatilities=volatilities)


def revalue(scenarios: Sequence[Scenario], job: Job, part: Part) -> tuple[Figures, list[Fault]]:
    """The prices by the scenario's name, and each trade's largest error."""
    figures: Figures = {WORST_ERROR: np.zeros(len(part.rows))}
    faults, legs_by_form = [], {}
    for scenario in scenarios:
        model, market, years = world = shocked(job, scenario)
        if years and isinstance(part, StructuredTrades) and part.averaged:
            aged = StructuredTrades(part.rows, [_aged(claim, years, market.spot) for claim in part.contracts])
            legs = aged.legs(model, market, job.accuracy, greeks=False)
        else:
            if (form := (model._form, market._form)) not in legs_by_form:
                legs_by_form[form] = part.legs(model, market, job.accuracy, greeks=False)
            legs = _in_world(legs_by_form[form], world)
        found, missed, _ = judged(legs)
        figures["pnl", scenario.name] = prices = found.value[:, 0].copy()
        figures[WORST_ERROR] = np.maximum(figures[WORST_ERROR], found.error[:, 0])
        if missed.any():
            where = f"in the scenario {scenario.name!r}"
            faults.append(Fault(missed, NOT_CONVERGED, f"the price {where} misses the tolerance. {LOOSEN}"))
            faults.append(Fault(~np.isfinite(prices), FAILED, f"no method reached a price {where}"))
    return figures, faults


def _moved(market: Market, scenario: Scenario) -> Market:
    """Given forwards move with their spot. A spot drops by the cash dividends that it pays on the way."""
    factors, dividends = 1 + scenario.spot, market.by_asset()
    spot = market.spot * factors
    for asset, own in enumerate(dividends):
        if isinstance(own, Dividends):
            spot[asset] -= own.amounts[own.times < scenario.years].sum()
        elif isinstance(own, Forwards):
            dividends[asset] = own.replace(prices=own.prices * factors[asset])
    if any(isinstance(own, Forwards) for own in dividends) and scenario.spot.any():
        market = market.replace(dividend=dividends)
    return market.moved(spot, scenario.rate, scenario.years)


def _in_world(legs: Legs, world: Shocked) -> Legs:
    """An option that has expired by then is worth its payoff at the scenario's spots."""

    def moved(batch: Batch) -> Batch:
        tickets = batch.tickets.copy()
        tickets[:, MATURITY] = np.maximum(tickets[:, MATURITY] - world.years, 0.0)
        return batch._replace(settings=packed(world.model, world.market)[None], tickets=tickets)

    return dataclasses.replace(legs, batches=list(map(moved, legs.batches)))


def _aged(claim: Claim, years: float, spot: PerAsset) -> Claim:
    """The contract so many `years` on. The fixings on the way are taken at the `spot`."""
    if not isinstance(claim, Option):
        amounts, options = zip(*claim.parts(), strict=True)
        return Portfolio(tuple(_aged(option, years, spot) for option in options), amounts)
    maturity = max(claim.maturity - years, 0.0)
    if not isinstance(claim, Averaged):
        return claim.replace(maturity=maturity)
    assets, payoff = claim.legs(len(spot))
    passed = claim.times < years
    past = np.append(claim.past, np.full(passed.sum(), payoff.level(spot[list(assets)])))
    return claim.replace(maturity=maturity, times=claim.times[~passed] - years, past=past)
