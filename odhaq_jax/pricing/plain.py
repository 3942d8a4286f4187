"""A plain call: the host takes the contracts along their route, and compiles a stage only when one of them needs it."""

import functools
import struct
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.contracts.options import Option
from odhaq_jax.engine.estimate import CERTAIN, UNPRICED, Estimate
from odhaq_jax.engine.ladder import price_surface
from odhaq_jax.engine.problem import NO_VARIANCE
from odhaq_jax.market import Market
from odhaq_jax.methods.formula import Method
from odhaq_jax.methods.fourier import parity
from odhaq_jax.models.base import Model, law_at
from odhaq_jax.numerics.packing import pack, packing_of
from odhaq_jax.numerics.pytree import require
from odhaq_jax.pricing.host_grids import HOST_RULES, HostGrid
from odhaq_jax.pricing.programs import programs_for
from odhaq_jax.pricing.request import Accuracy, Request, check_terms, request_of
from odhaq_jax.pricing.ticket import BUDGET, MATURITY, RTOL, STRIKE

_STAGE_SHARE = 0.9  # of what is left of the budget, for any stage but the last
_MOST_PRICERS = 20_000
_pricers: dict[Hashable, "PlainPricer"] = {}
_kinds: dict[Hashable, object] = {}
_pack_terms = struct.Struct("6d").pack  # the first fields of a ticket


class PlainPricer:
    """For one form of model and market, one payoff and one method. Pricers of one `kind` can share a batch."""

    def __init__(self, request: Request, model: Model, market: Market, greeks: bool) -> None:
        self.request, self.route = request, request.route
        self.programs = programs_for(packing_of((model, market)), packing_of(request.ticket), greeks)
        self.kind = _kinds.setdefault((self.programs, self.route), object())
        self.grids: list[tuple[int, HostGrid]] | None = None
        # The weights come first after a ticket's terms, and an option's own take the place of those in the request.
        self._legs = pack(request.ticket.replace(fixings=None), np)[BUDGET + 1 :].tobytes()
        self._own_weights, self._ticket_size = 8 * len(request.assets), self.programs.ticket.size

    @functools.cached_property
    def _first_program(self) -> Any:
        return None if isinstance(self.route[0].rule, HOST_RULES) else self.programs.of_stage(self.route[0], 1, 1)

    def ticket(self, option: Option, numbers: tuple[float, ...] = (0.0,) * 4, terms: Any = None) -> bytes:
        """Packed, for an option with one strike and one maturity, or for those `terms`."""
        start = _pack_terms(*(terms or (option.strike, option.maturity)), *numbers)
        legs = self._legs if (fixings := option.fixings) is None else self._legs + fixings.tobytes()
        if (weights := option.given_weights) is None:
            return start + legs
        held = weights if 8 * len(weights) == self._own_weights else weights[weights != 0]
        return start + held.tobytes() + legs[self._own_weights :]

    def tickets(self, option: Option, strikes: Array, maturities: Array) -> Array:
        """Packed tickets on a last axis, as yet without their accuracy."""
        shape = np.broadcast_shapes(np.shape(strikes), np.shape(maturities))
        tickets = np.tile(np.frombuffer(self.ticket(option, terms=(0.0, 0.0))), (*shape, 1))
        tickets[..., STRIKE], tickets[..., MATURITY] = strikes, maturities
        return tickets

    def at_first_try(self, model: Model, option: Option, market: Market, accuracy: Accuracy) -> Any:
        """The value, error, evaluations, method and packed inputs of one price, if the first stage vouches for it.

        It is the usual case, in which each microsecond of Python shows.
        """
        if not type(option.strike) is type(option.maturity) is np.float64:
            return None
        self._check_legs(model, option, market)
        if self._first_program is None:
            return None
        numbers = accuracy.numbers(self.request.held)
        vector = np.frombuffer(model._numbers + market._numbers + self.ticket(option, numbers))
        value, error, slack, evaluations, stage, _ = np.asarray(self._first_program(vector))[0].tolist()
        if not error <= slack + numbers[0] * value < np.inf:
            return None
        name, size = self.route[0].name if stage == 0 else "exact", -self._ticket_size
        return np.float64(max(value, 0.0)), np.float64(error), int(evaluations), name, vector[:size], vector[size:]

    def surface(self, model: Model, option: Option, market: Market, accuracy: Accuracy) -> Estimate:
        """Estimates in the option's shape."""
        check_terms(option)
        self._check_legs(model, option, market)
        settings, maturities = np.frombuffer(model._numbers + market._numbers)[None], option.maturity.reshape(-1, 1)
        *tolerances, budget = accuracy.numbers(self.request.held)

        def pricer(strikes: Array, budgets: Array, share: float) -> Estimate:
            wanted = budgets > 0
            tickets = self.tickets(option, strikes[wanted], np.broadcast_to(maturities, wanted.shape)[wanted])
            tickets[:, RTOL:BUDGET], tickets[:, BUDGET] = share * np.array(tolerances), budgets[wanted]
            return _spread(self.follow(settings, tickets, accuracy.budget) if wanted.any() else None, wanted)

        with np.errstate(all="ignore"):  # a failed integral shows as an infinite error
            return price_surface(pricer, option, np.float64(tolerances[0]), budget, accuracy.budget is not None, np)

    def follow(self, settings: Array, tickets: Array, given_budget: int | None, padded: bool = False) -> Estimate:
        """Each stage takes the `tickets` that are still open. `settings` has one row for all of them, or for each."""
        best, rows = None, np.arange(len(tickets))
        for position, stage in enumerate(self.route):
            left, last = tickets[rows], position == len(self.route) - 1
            left[:, BUDGET] -= 0 if best is None else best.evaluations[rows]
            left[:, BUDGET] = np.ceil(left[:, BUDGET] * (1 if last else _STAGE_SHARE))
            own = settings if len(settings) == 1 else settings[rows]
            if isinstance(stage.rule, HOST_RULES):
                found = self._on_host(position, np.broadcast_to(own, (len(left), own.shape[1])), left, given_budget)
            else:
                found = self.programs.estimates(stage, own, left, padded)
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

    def _check_legs(self, model: Model, option: Option, market: Market) -> None:
        """Refuse a random basket that has no transform, before every stage has been compiled to find that out."""
        if not self.request.only_fourier or (weights := option.given_weights) is None or min(weights) >= 0:
            return
        if longest := np.max(option.maturity * (np.minimum(*parity.sides(weights, option.strike)) > 1)):
            variances = np.take(law_at(model, market, longest).variance, self.request.assets)
            require(not variances.max() > NO_VARIANCE, parity.NO_TRANSFORM)

    def _on_host(self, position: int, settings: Array, tickets: Array, given_budget: int | None) -> Estimate:
        estimates = []
        for setting, ticket in zip(settings, tickets, strict=True):
            grid = HostGrid(self.programs, self.route[position], setting, ticket)
            estimates.append(grid.integrate(given_budget and int(ticket[BUDGET]), position < len(self.route) - 1))
            if self.grids is not None and estimates[-1].stage[0] >= 0:
                self.grids.append((position, grid))
        return jax.tree.map(lambda *rows: np.concatenate(rows, dtype=float), *estimates)


def pricer_for(model: Model, option: Option, market: Market, method: Any, greeks: bool) -> PlainPricer:
    """The inputs are concrete and checked. Of their numbers, the key has only which weights and strikes are zero."""
    strike, weights = option.strike, option.given_weights
    struck = bool(strike) if type(strike) is np.float64 else bool(np.any(strike))
    held = None if weights is None else (weights != 0).tobytes()
    how = (method._form, method._numbers) if isinstance(method, Method) else method
    key = model._form, option._form, market._form, held, struck, how if type(how) is tuple else id(how), greeks
    if (pricer := _pricers.get(key)) is None:
        if len(_pricers) > _MOST_PRICERS:
            _pricers.clear()
        pricer = _pricers[key] = PlainPricer(request_of(model, option, market, method, False), model, market, greeks)
    return pricer


def _spread(found: Estimate | None, wanted: Array) -> Estimate:
    """`found` at the places that are `wanted`, and no price at the others."""
    figures = () if found is None else found.value.shape[1:]
    blanks = np.nan, np.inf, 0.0, 0.0, UNPRICED, 0.0
    shapes = [wanted.shape + (figures or (1,))] * 3 + [wanted.shape] * 3
    spread = Estimate(*(np.full(shape, blank, float) for shape, blank in zip(shapes, blanks, strict=True)))
    for field, known in zip(spread, found or (), strict=False):
        field[wanted] = known
    return spread
