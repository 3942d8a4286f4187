"""The arguments of `price` and its kin, checked, and reduced to a route and a ticket."""

import functools
import numbers
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import Tracer

from odhaq_jax.arrays import Array
from odhaq_jax.contracts.asian import Averaged
from odhaq_jax.contracts.claim import Claim
from odhaq_jax.contracts.options import Option, Payoff
from odhaq_jax.market import Market
from odhaq_jax.methods.asian_routes import asian_route, difficulty
from odhaq_jax.methods.conditioning.method import Conditioning
from odhaq_jax.methods.formula import Kind, Method, Route
from odhaq_jax.methods.fourier.method import Fourier
from odhaq_jax.methods.routes import CERTAIN_ROUTE, route_of
from odhaq_jax.models.base import Model, law_at
from odhaq_jax.models.diagnosis import check_model, is_users_own
from odhaq_jax.models.paths import check_levy
from odhaq_jax.numerics.pytree import is_traced, require
from odhaq_jax.pricing.ticket import Ticket
from odhaq_jax.quadrature.base import MAX_EVALUATIONS, Rule

MAX_PRICES = 10**7
DEFAULT_BUDGET = 5 * 10**6

_DEFAULT_RTOLS = np.array([1e-8, 1e-8, 1e-6, 1e-5, 1e-5, 1e-4, 1e-4, 1e-3])  # by the number of assets
_DEFAULT_ATOL, _LEAST_DEFAULT_ATOL = 1e-6, 1e-12  # of rtol, and of the price level
_returns_by_form: dict[Any, Any] = {}


class Accuracy(NamedTuple):
    """`rtol`, `atol` and `max_evaluations` as they were given: checked, but `None` where they were left out.

    The default `atol` is a `share` of a millionth of `rtol`, in units of the price level.
    """

    rtol: Any
    atol: Any
    budget: Any
    share: Any = 1.0
    wanted: Any = True

    def numbers(self, n_assets: Array) -> tuple[Any, ...]:
        """A ticket's `rtol`, `atol`, `relative_atol` and `budget`."""
        rtol = _DEFAULT_RTOLS[np.minimum(n_assets, len(_DEFAULT_RTOLS) - 1)] if self.rtol is None else self.rtol
        budget = self.wanted * (DEFAULT_BUDGET if self.budget is None else self.budget)
        if self.atol is not None:
            return rtol, self.atol, 0.0, budget
        least = _DEFAULT_ATOL * rtol
        return rtol, 0.0, self.share * (least + (least < _LEAST_DEFAULT_ATOL) * (_LEAST_DEFAULT_ATOL - least)), budget

    def for_sum(self, n_assets: Array, n_parts: Array, tries: Array) -> "Accuracy":
        """Each part of a sum has its `rtol`, and an equal part of its `atol` and, for each try, of a given budget."""
        atol = None if self.atol is None else self.atol / n_parts
        wanted = 1.0 if self.budget is None else 1 / (n_parts * tries)
        return Accuracy(self.numbers(n_assets)[0], atol, self.budget, 1 / n_parts, wanted)

    def for_leg(self, amount: Array, share: Array) -> "Accuracy":
        """For so much of one part, at this `share` of its tolerance. At a share of zero it is passed over."""
        atol = None if self.atol is None else self.atol * share / (abs(amount) + (amount == 0))
        return self._replace(rtol=self.rtol * share, atol=atol, wanted=self.wanted * (share > 0))


def accuracy_of(rtol: Any, atol: Any, max_evaluations: Any, count: int | None = None) -> Accuracy:
    """Given a `count` of trades, a tolerance may list a number for each."""
    rtol, atol = _tolerance("rtol", rtol, count), _tolerance("atol", atol, count)
    require((rtol != 0) | (atol != 0), "rtol and atol must not both be zero")
    if max_evaluations is not None and not is_traced(max_evaluations):
        valid = isinstance(max_evaluations, numbers.Real) and 1 <= float(max_evaluations) <= MAX_EVALUATIONS
        require(valid, f"max_evaluations must be from 1 to the limit of {MAX_EVALUATIONS:,}, got {max_evaluations!r}")
    return Accuracy(rtol, atol, max_evaluations)


class Request(NamedTuple):
    """All that depends on neither the model's and the market's numbers nor the strike and the maturity.

    `ticket` has zeros for those and for the accuracy. `held` counts the assets that have a weight.
    """

    route: Route
    assets: tuple[int, ...]
    held: int
    ticket: Ticket
    can_condition: bool = False
    only_fourier: bool = False


def request_of(
    model: Model, option: Option, market: Market, method: Method | Route | None, traced: bool, keep_assets: bool = False
) -> Request:
    """`method` may be a plan's route. A plain call leaves out the assets that have no weight."""
    assets, payoff = legs_of(model, option, market)
    held, fixings = held_by(option, model), option.fixings
    if isinstance(method, tuple):
        return Request(method, assets, held, _ticket(model, assets, payoff, None, fixings))
    if not (method is None or isinstance(method, Method)):
        hint = f"Fourier(rule={method!r})" if isinstance(method, Rule) else "Fourier() or Conditioning()"
        raise ValueError(f"method must be one such as {hint}, got {method!r}")
    if not held:
        return Request(CERTAIN_ROUTE, assets, held, _ticket(model, assets, payoff, None, fixings))
    damping = getattr(method, "damping", None)
    if not (traced or keep_assets or payoff.weights.all()) and (damping is None or len(damping) == held):
        assets = tuple(np.compress(payoff.weights != 0, assets).tolist())
        payoff = payoff.replace(weights=payoff.weights[payoff.weights != 0])
    struck = is_traced(option.strike) or len(assets) == 1 or bool(np.any(option.strike))
    joint = bool(payoff.side * payoff.flip > 0)
    ticket = _ticket(model, assets, payoff, damping, fixings)
    kind = Kind(_returns(model, market, ticket.variant), len(assets), len(assets) + struck, payoff.rainbow, joint)
    if fixings is not None:
        return Request(asian_route(method, kind, len(fixings) // 2), assets, held, ticket)
    route = route_of(method, kind, traced)
    only_fourier = all(stage.formula.method == "fourier" for stage in route)
    return Request(route, assets, held, ticket, Conditioning.serves(kind), only_fourier)


def held_by(option: Option, model: Model) -> int:
    """How many assets have a weight. Any that is traced counts, and an Asian's count for more."""
    payoff = option.legs(model.n_assets)[1]
    held = len(payoff.weights) if isinstance(payoff.weights, Tracer) else int(np.count_nonzero(payoff.weights))
    return difficulty(model, payoff, held) if isinstance(option, Averaged) else held


def check_kinds(model: Any, option: Any, market: Any) -> None:
    for name, value, kind in (("model", model, Model), ("option", option, Claim), ("market", market, Market)):
        if not isinstance(value, kind):
            wanted = "an Option, or a sum of them" if kind is Claim else f"a {kind.__name__}"
            order = "the order is (model, option, market)"
            raise ValueError(f"{name} must be {wanted}, got {type(value).__name__}: {order}")


def check_terms(option: Option) -> None:
    require(np.prod(option.shape) <= MAX_PRICES, f"one call has a limit of {MAX_PRICES:,} strikes and maturities")
    require(option.maturity >= 0, "maturity must not be negative", option.maturity)


def legs_of(model: Model, option: Option, market: Market) -> tuple[tuple[int, ...], Payoff]:
    if np.shape(market.spot) != (model.n_assets,):
        raise ValueError(f"spot has {np.size(market.spot)} entries, but the model has {model.n_assets} assets")
    if isinstance(option, Averaged):
        check_levy(model)
    return option.legs(model.n_assets)


def concrete(model: Any, option: Any, market: Any, accuracy: Accuracy, method: Any) -> tuple[Any, Any, Any] | None:
    """The model, the option and the market, checked and on the host, or `None` if any argument is traced."""
    if not (isinstance(model, Model) and isinstance(option, Claim) and isinstance(market, Market)):
        check_kinds(model, option, market)
    for number in (*accuracy[:3], method.damping if isinstance(method, Fourier) else None):
        if isinstance(number, Tracer):
            return None
    if model._numbers is None or option._numbers is None or market._numbers is None:
        if is_traced((model, option, market)):
            return None
        # A tree that JAX rebuilt, as an optimiser's update does, has met neither its constructor nor the host.
        model, option, market = (jax.tree.map(np.float64, each).replace() for each in (model, option, market))
        option.validate()  # Its constructor lets gaps in an array of strikes or maturities pass.
    if is_users_own(model):
        _check_once(_Same(model), max(float(np.max(part.maturity)) for _, part in option.parts()) or 1.0)
    return model, option, market


class _Same(NamedTuple):
    """Equal for models with the same numbers."""

    model: Model

    def __hash__(self) -> int:
        return hash(self.model._numbers)

    def __eq__(self, other: Any) -> bool:
        return (self.model._form, self.model._numbers) == (other.model._form, other.model._numbers)


@functools.lru_cache(256)
def _check_once(same: _Same, maturity: float) -> None:
    check_model(same.model, maturity)


def _ticket(model: Model, assets: tuple[int, ...], payoff: Payoff, damping: Array, fixings: Array) -> Ticket:
    picks = None if assets == tuple(range(model.n_assets)) else np.array(assets, float)
    return Ticket(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, payoff, picks, damping, fixings, model.variant(assets))


def _returns(model: Model, market: Market, variant: int | None) -> Any:
    """The structure of the model's returns."""
    key = jax.tree.structure(model), model.n_assets, variant
    if key not in _returns_by_form:
        returns = law_at.eval_shape(model, market, np.zeros(())).returns
        _returns_by_form[key] = returns if variant is None else jax.eval_shape(lambda of: of.narrowed(variant), returns)
    return _returns_by_form[key]


def _tolerance(name: str, value: Any, count: int | None) -> Any:
    if value is None or (type(value) is float and 0 <= value < np.inf) or is_traced(value):
        return value
    array, each = np.asarray(value), "" if count is None else f", or one for each of the {count:,} trades"
    valid = array.shape in ((), (count,)) and array.dtype.kind in "fiu" and np.all((array >= 0) & (array < np.inf))
    require(valid, f"{name} must be one finite number that is not negative{each}, got {value!r:.200}")
    return array.astype(float) if array.ndim else float(array)
