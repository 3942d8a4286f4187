"""The checks on a model, a contract and a market together, and whether they are concrete or traced."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import Tracer

from odhaq_jax.contracts.american import Exercisable
from odhaq_jax.contracts.asian import Averaged
from odhaq_jax.contracts.bermudan import ExerciseDates
from odhaq_jax.contracts.claim import Claim, check_count
from odhaq_jax.contracts.options import Option, Payoff
from odhaq_jax.market import Market
from odhaq_jax.methods.fourier.method import Fourier
from odhaq_jax.models.averages import check_levy
from odhaq_jax.models.base import Model
from odhaq_jax.models.diagnosis import check_model, is_users_own
from odhaq_jax.models.exercise import check_exercise
from odhaq_jax.numerics.pytree import is_traced, require
from odhaq_jax.pricing.accuracy import Accuracy


def check_kinds(model: Any, option: Any, market: Any) -> None:
    for name, value, kind in (("model", model, Model), ("option", option, Claim), ("market", market, Market)):
        if not isinstance(value, kind):
            wanted = "an Option, or a sum of them" if kind is Claim else f"a {kind.__name__}"
            order = "the order is (model, option, market)"
            raise ValueError(f"{name} must be {wanted}, got {type(value).__name__}: {order}")


def check_terms(option: Option) -> None:
    check_count(option.shape)
    require(option.maturity >= 0, "maturity must not be negative", option.maturity)


def legs_of(model: Model, option: Option, market: Market) -> tuple[tuple[int, ...], Payoff]:
    if np.shape(market.spot) != (model.n_assets,):
        raise ValueError(f"spot has {np.size(market.spot)} entries, but the model has {model.n_assets} assets")
    if isinstance(option, Averaged):
        check_levy(model)
    if isinstance(option, Exercisable) or isinstance(option.path, ExerciseDates):
        check_exercise(model)
    return option.legs(model.n_assets)


def concrete(model: Any, option: Any, market: Any, accuracy: Accuracy, method: Any) -> tuple[Any, Any, Any] | None:
    """The model, the option and the market, checked and on the host, or `None` if any argument is traced."""
    if not (isinstance(model, Model) and isinstance(option, Claim) and isinstance(market, Market)):
        check_kinds(model, option, market)
    for number in (*accuracy, method.damping if isinstance(method, Fourier) else None):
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
