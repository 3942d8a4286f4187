"""The tolerance and the budget that a user asks for, and their defaults."""

import numbers
from typing import Any, NamedTuple

import numpy as np
from jax.core import Tracer

from odhaq_jax.arrays import Array
from odhaq_jax.contracts.asian import Averaged
from odhaq_jax.contracts.note import NoteTerms
from odhaq_jax.contracts.options import Option
from odhaq_jax.engine.stage import Route
from odhaq_jax.models.base import Model
from odhaq_jax.models.local_vol import LocalVol
from odhaq_jax.models.mixtures import GBM
from odhaq_jax.numerics.pytree import is_traced, require
from odhaq_jax.quadrature.base import MAX_EVALUATIONS

_DEFAULT_RTOLS = np.array([1e-8, 1e-8, 1e-6, 1e-5, 1e-5, 1e-4, 1e-4, 1e-3])  # by the number of assets
_DEFAULT_ATOL, _LEAST_DEFAULT_ATOL = 1e-6, 1e-12  # of rtol, and of the price level

# An Asian on several assets has the default tolerance of a European on so many: under GBM, and where it is sampled.
_AS_MANY_AS_GBM_ASIAN, _AS_MANY_AS_SAMPLED_ASIAN = 5, 7
# So has an American, and so have its Greeks in a market with dates, where they come from a lattice.
_AS_MANY_AS_AMERICAN, AS_MANY_AS_LATTICE_GREEKS = 3, 7
# So has a contract with other dates, by its number of assets. Beyond three, or on a basket, it is simulated.
_AS_MANY_AS_NOTE = 3, 3, 5, 5, 7
# So has a barrier that is always watched. Outside its closed form, it is the slow limit of more and more dates.
_AS_MANY_AS_ALWAYS_WATCHED = 7
# So have the Greeks of a note on three assets, which the recursion's first grid can then settle.
AS_MANY_AS_NOTE_GREEKS = 7

SIMULATED = 10**4
"""In place of a number of assets, for a contract that is simulated in steps. The next two are for its Greeks."""
SIMULATED_GAMMA_MOVE = 0.25
"""Of a deviation at maturity. A note's gamma comes from its nearest dates, and lasts for no longer a move."""
_SIMULATED_ATOL = 2e-4  # of the notional. The error is a share of that, however cheap the contract is.
# The factors on both default tolerances: for a price, for Greeks, and for those of paths that are barely smoothed.
_ALLOWANCES = np.array([1.0, 4.0, 12.0])


class Accuracy(NamedTuple):
    """`rtol`, `atol` and `max_evaluations` as they were given: checked, but `None` where they were left out."""

    rtol: Any
    atol: Any
    budget: Any

    def tolerances(self, held: Array) -> tuple[Any, Any, Any]:
        """A leg's `rtol`, `atol` and `relative_atol`, if it holds so many assets."""
        rtol = _DEFAULT_RTOLS.take(held, mode="clip") if self.rtol is None else self.rtol
        if self.rtol is None and self.atol is None and (held if type(held) is int else held.max()) >= SIMULATED:
            allowance = _ALLOWANCES.take(held - SIMULATED, mode="clip")
            usual = np.maximum(_DEFAULT_ATOL * rtol, _LEAST_DEFAULT_ATOL)
            return allowance * rtol, 0.0, np.where(held >= SIMULATED, allowance * _SIMULATED_ATOL, usual)
        if self.atol is not None:
            return rtol, self.atol, 0.0
        share = _DEFAULT_ATOL * rtol
        return rtol, 0.0, share + (share < _LEAST_DEFAULT_ATOL) * (_LEAST_DEFAULT_ATOL - share)

    def budget_on(self, route: Route) -> Any:
        """A route with no stage still needs some budget, since a leg without any is passed over."""
        return max((stage.default_budget for stage in route), default=1.0) if self.budget is None else self.budget


def accuracy_of(rtol: Any, atol: Any, max_evaluations: Any, count: int | None = None) -> Accuracy:
    """Given a `count` of trades, a tolerance may list a number for each."""
    rtol, atol = _tolerance("rtol", rtol, count), _tolerance("atol", atol, count)
    require((rtol != 0) | (atol != 0), "rtol and atol must not both be zero")
    if max_evaluations is not None and not is_traced(max_evaluations):
        valid = isinstance(max_evaluations, numbers.Real) and 1 <= float(max_evaluations) <= MAX_EVALUATIONS
        require(valid, f"max_evaluations must be from 1 to the limit of {MAX_EVALUATIONS:,}, got {max_evaluations!r}")
    return Accuracy(rtol, atol, max_evaluations)


def held_by(option: Option, model: Model) -> int:
    """How many assets have a weight. Any that is traced counts, and an Asian's or an American's count for more."""
    payoff = option.legs(model.n_assets)[1]
    held = len(payoff.weights) if isinstance(payoff.weights, Tracer) else int(np.count_nonzero(payoff.weights))
    if payoff.american:
        return _AS_MANY_AS_AMERICAN
    if isinstance(option.path, NoteTerms) and option.path.barrier == "always":
        return _AS_MANY_AS_ALWAYS_WATCHED
    if option.path is not None:
        return _AS_MANY_AS_NOTE[min(held, 4) if payoff.rainbow or held <= 1 else 4]
    if held <= 1 or not isinstance(option, Averaged):
        return held
    return max(
        held, _AS_MANY_AS_GBM_ASIAN if isinstance(model, GBM) and not payoff.rainbow else _AS_MANY_AS_SAMPLED_ASIAN
    )


def held_in_a_simulation(model: Model, greeks: bool) -> int:
    if not greeks:
        return SIMULATED
    return SIMULATED + (2 if isinstance(model, LocalVol) else 1)


def _tolerance(name: str, value: Any, count: int | None) -> Any:
    if value is None or (type(value) is float and 0 <= value < np.inf) or is_traced(value):
        return value
    array, each = np.asarray(value), "" if count is None else f", or one for each of the {count:,} trades"
    valid = array.shape in ((), (count,)) and array.dtype.kind in "fiu" and np.all((array >= 0) & (array < np.inf))
    require(valid, f"{name} must be one finite number that is not negative{each}, got {value!r:.200}")
    return array.astype(float) if array.ndim else float(array)
