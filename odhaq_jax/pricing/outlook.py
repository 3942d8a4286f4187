"""How a note may end. Each chance is the price of a note that pays one unit on that event, with no discount."""

import numpy as np

from odhaq_jax.arrays import Array, PerDate, Scalar
from odhaq_jax.contracts.autocall import Autocall
from odhaq_jax.contracts.note import NoteTerms
from odhaq_jax.contracts.options import CALL
from odhaq_jax.contracts.path import PathOption
from odhaq_jax.display import Tabular
from odhaq_jax.market import Market
from odhaq_jax.methods.method import Method
from odhaq_jax.models.base import Model
from odhaq_jax.numerics.pytree import Pytree, is_traced, require
from odhaq_jax.pricing.inputs import check_kinds
from odhaq_jax.pricing.many import price_many

_ROUNDING = 1e-12  # of the principal: a smaller shortfall is no loss


class Outlook(Tabular, Pytree):
    """The chance that a note is `called` on each of its `times`, the chance of a `loss`, and its expected `life`.

    The chances are those of the pricing measure, and no forecast. `error` bounds that of each chance.

    >>> note = oj.Autocall(oj.Cash(1.0, 1.0) - oj.Put(1.0, 1.0), [0.5, 1.0], trigger=1.0)
    >>> list(oj.outlook(oj.GBM(0.0), note, oj.Market(1.1)).to_frame().figure)
    ['called at 0.5', 'called at 1', 'loss', 'life']
    """

    times: PerDate
    called: PerDate
    loss: Scalar
    life: Scalar
    error: Scalar
    converged: bool

    def _rows(self) -> dict[str, Array]:
        names = [f"called at {time:.4g}" for time in self.times]
        return {"figure": [*names, "loss", "life"], "value": np.append(self.called, [self.loss, self.life])}

    def _caption(self) -> str:
        return f"Outlook (each chance within {self.error:.1g})"


def outlook(
    model: Model, note: Autocall, market: Market, *, atol: float = 1e-3, method: Method | None = None
) -> Outlook:
    """The chances of a call on each date and of a loss, each to within `atol`, and the expected life in years.

    A loss is a note that is never called, and then pays less than its last `redemption`. Coupons do not count.

    >>> note = oj.Autocall(oj.Cash(1.0, 1.0) - oj.Put(1.0, 1.0), [0.5, 1.0], trigger=1.0)
    >>> found = oj.outlook(oj.GBM(0.0), note, oj.Market(1.1))
    >>> found.called, float(found.loss), float(found.life)
    (array([1., 0.]), 0.0, 0.5)
    """
    check_kinds(model, note, market)
    require(isinstance(note, Autocall), f"outlook takes an Autocall, got {type(note).__name__}")
    require(not is_traced((model, note, market)), "outlook cannot be traced: call it outside jit, vmap and grad")
    require(note.shape == () and not note.is_sum, "outlook takes one note, with at most one Barrier")
    require(len(note.times) > 0, "outlook takes a note that has a date left")
    [whole] = note.laid_out()

    unpaid = note.replace(at_maturity=0 * whole.watched[0].replace(maturity=whole.maturity), coupon=0.0, owed=0.0)
    unpaid = unpaid.replace(payments=None, settlement=None)
    calls = [unpaid.replace(redemption=row) for row in np.diag(1 / market.discount(note.times, np))]
    loss = _paying_on_a_loss(whole, np.ravel(note.redemption)[-1], 1 / market.discount(whole.path.settlement, np))
    found = price_many([(model, claim, market) for claim in (*calls, loss)], rtol=0.0, atol=atol, method=method)

    chances = found.value.clip(0.0, 1.0)
    life = whole.maturity - (whole.maturity - note.times) @ chances[:-1]
    return Outlook(note.times, chances[:-1], chances[-1], life, found.error.max(), bool(found.converged.all()))


def _paying_on_a_loss(note: PathOption, principal: float, amount: Scalar) -> PathOption:
    """The note that pays this `amount` where `note` would end with less than the `principal`, and nothing else."""
    terms: NoteTerms = note.path
    edges = _edges(terms, principal)
    within = np.hstack([edges[0] - 1, 0.5 * (edges[1:] + edges[:-1]), edges[-1] + 1])
    pays = amount * (terms.at_maturity(within) < principal - _ROUNDING * abs(principal))

    # Each edge at which the payment steps is a digital. Padding to the note's own pieces spares a program.
    steps = np.diff(pays)
    used = np.flatnonzero(steps.any(axis=0))
    padding = max(len(terms.strike) - len(used), 0)
    strikes = np.pad(edges[used], (0, padding), constant_values=terms.strike[0])
    amounts, ones = np.pad(steps[:, used], [(0, 0), (0, padding)]), np.ones(len(strikes))
    terms = terms.replace(side=CALL * ones, strike=strikes, digital=ones, amounts=amounts, cash=pays[:, 0])
    nothing = np.zeros_like(terms.times)
    return note.replace(path=terms.replace(coupon=nothing, redemption=nothing, owed=0.0, rebate=0.0))


def _edges(terms: NoteTerms, principal: float) -> Array:
    """The strikes, between which the payment is linear, and the levels at which one of those lines is the principal."""
    strikes = np.unique(terms.strike)
    ends = np.hstack([strikes[0] - 1, strikes, strikes[-1] + 1])
    low, high = (2 * ends[:-1] + ends[1:]) / 3, (ends[:-1] + 2 * ends[1:]) / 3
    at_low, at_high = terms.at_maturity(low), terms.at_maturity(high)
    slopes = (at_high - at_low) / (high - low)
    sloping = abs(at_high - at_low) > _ROUNDING * abs(principal)
    crossings = (low + (principal - at_low) / np.where(sloping, slopes, 1.0))[sloping]
    apart = ~np.isclose(crossings[:, None], strikes, rtol=1e-9).any(axis=1)
    return np.union1d(strikes, crossings[apart])
