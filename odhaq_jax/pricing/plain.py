"""A plain call: the host takes the contracts along their route, and compiles a stage only when one of them needs it."""

import functools
import struct
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from odhaq_jax.formula.base import Method, Route
from odhaq_jax.market import Market
from odhaq_jax.models.base import Model
from odhaq_jax.numerics.packing import pack, packing_of
from odhaq_jax.numerics.pytree import Array
from odhaq_jax.contracts.options import Option
from odhaq_jax.pricing.estimate import CERTAIN, UNPRICED, Estimate
from odhaq_jax.pricing.host_grids import HOST_RULES, HostGrid
from odhaq_jax.pricing.ladder import price_surface
from odhaq_jax.pricing.programs import programs_for
from odhaq_jax.pricing.request import Accuracy, Request, check_terms, request_of
from odhaq_jax.pricing.ticket import ATOL, BUDGET, MATURITY, RELATIVE_ATOL, RTOL, STRIKE

_STAGE_SHARE = 0.7  # of what is left of the budget, for any stage but the last
_MOST_PRICERS = 20_000
_pricers: dict[Hashable, "PlainPricer"] = {}

pack_terms = struct.Struct("6d").pack
"""The first fields of a ticket."""


class PlainPricer:
    """For one form of model and market, one payoff and one method."""

    def __init__(self, request: Request, model: Model, market: Market, greeks: bool) -> None:
        self.request, self.route = request, request.route
        self.programs = programs_for(packing_of((model, market)), packing_of(request.ticket), greeks)
        self.legs = pack(request.ticket, np)[BUDGET + 1 :].tobytes()
        self.grids: list[tuple[int, HostGrid]] | None = None

    @functools.cached_property
    def first_program(self) -> Any:
        """The first stage on a single contract, which is all that most calls need."""
        return None if isinstance(self.route[0].rule, HOST_RULES) else self.programs.of_stage(self.route[0], 1, 1)

    def tickets(self, strikes: Array, maturities: Array, accuracy: Accuracy) -> Array:
        """Packed tickets, on a last axis."""
        template = np.frombuffer(pack_terms(0, 0, *accuracy.numbers(self.request.held)) + self.legs)
        tickets = np.tile(template, (*np.broadcast_shapes(np.shape(strikes), np.shape(maturities)), 1))
        tickets[..., STRIKE], tickets[..., MATURITY] = strikes, maturities
        return tickets

    def surface(self, model: Model, option: Option, market: Market, accuracy: Accuracy) -> tuple[Estimate, Array]:
        """Estimates in the option's shape, and their `rtol`."""
        check_terms(option)
        settings, maturities = (
            np.frombuffer(model._numbers + market._numbers)[None],
            np.reshape(option.maturity, (-1, 1)),
        )
        rtol, _, _, budget = accuracy.numbers(self.request.held)

        def pricer(strikes: Array, budgets: Array, share: float) -> Estimate:
            wanted = budgets > 0
            tickets = self.tickets(strikes[wanted], np.broadcast_to(maturities, wanted.shape)[wanted], accuracy)
            tickets[:, BUDGET] = budgets[wanted]
            tickets[:, [RTOL, ATOL, RELATIVE_ATOL]] *= share
            return _spread(self.follow(settings, tickets, accuracy.budget) if wanted.any() else None, wanted)

        with np.errstate(all="ignore"):  # a failed integral shows as an infinite error
            return price_surface(pricer, option, np.float64(rtol), budget, accuracy.budget is not None, np), np.float64(
                rtol
            )

    def follow(self, settings: Array, tickets: Array, given_budget: int | None) -> Estimate:
        """Each stage takes the `tickets` that are still open. `settings` has one row for all of them, or for each."""
        best, rows = None, np.arange(len(tickets))
        for position, stage in enumerate(self.route):
            left, last = tickets[rows], position == len(self.route) - 1
            left[:, BUDGET] -= 0 if best is None else best.evaluations[rows]
            left[:, BUDGET] *= 1 if last else _STAGE_SHARE
            own = settings if len(settings) == 1 else settings[rows]
            if isinstance(stage.rule, HOST_RULES):
                found = self._on_host(position, np.broadcast_to(own, (len(left), own.shape[1])), left, given_budget)
            else:
                found = self.programs.estimates(stage, own, left)
            found.stage[found.stage >= 0] = position
            if best is None:
                best = found
            else:
                merged = Estimate(*(field[rows] for field in best)).or_better(found, left[:, RTOL], np)
                for field, update in zip(best, merged, strict=True):
                    field[rows] = update
            missed = best.shortfall(tickets[:, RTOL], np) > 1
            rows = np.flatnonzero(missed & (best.stage != CERTAIN) & (best.evaluations < tickets[:, BUDGET]))
            if not len(rows):
                break
        assert best is not None
        return best

    def _on_host(self, position: int, settings: Array, tickets: Array, given_budget: int | None) -> Estimate:
        estimates = []
        for setting, ticket in zip(settings, tickets, strict=True):
            grid = HostGrid(self.programs, self.route[position], setting, ticket)
            estimates.append(grid.integrate(given_budget and int(ticket[BUDGET]), position < len(self.route) - 1))
            if self.grids is not None and estimates[-1].stage[0] >= 0:
                self.grids.append((position, grid))
        return jax.tree.map(lambda *rows: np.concatenate(rows, dtype=float), *estimates)


def pricer_for(model: Model, option: Option, market: Market, method: Any, greeks: bool) -> PlainPricer:
    """The inputs are concrete and checked. The key leaves out their numbers, but for the weights and a zero strike."""
    strike, how = option.strike, (method._form, method._numbers) if isinstance(method, Method) else method
    struck = bool(strike) if type(strike) is np.float64 else bool(np.any(strike))
    weights = option._numbers[8 * (strike.size + option.maturity.size) :]
    key = (
        model._form,
        option._form,
        market._form,
        weights,
        struck,
        how if how is None or type(how) is tuple else id(how),
        greeks,
    )
    if (pricer := _pricers.get(key)) is None:
        if len(_pricers) > _MOST_PRICERS:
            _pricers.clear()
        pricer = _pricers[key] = PlainPricer(request_of(model, option, market, method, False), model, market, greeks)
    return pricer


def method_names(route: Route, stages: Array) -> str:
    """The methods at these positions on the `route`, joined by "+"."""
    names = {route[max(int(position), 0)].name for position in np.unique(stages) if position != CERTAIN}
    return "+".join(sorted(names - {"exact"}, reverse=True)) or "exact"


def _spread(found: Estimate | None, wanted: Array) -> Estimate:
    """`found` at the places that are `wanted`, and no price at the others."""
    figures = () if found is None else found.value.shape[1:]
    blanks = np.nan, np.inf, 0.0, 0.0, UNPRICED, 0.0
    shapes = [wanted.shape + (figures or (1,))] * 3 + [wanted.shape] * 3
    spread = Estimate(*(np.full(shape, blank, float) for shape, blank in zip(shapes, blanks, strict=True)))
    for field, known in zip(spread, found or (), strict=False):
        field[wanted] = known
    return spread
