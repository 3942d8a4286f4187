"""The arguments of `price`, `plan` and `greeks`, checked once and brought to the host."""

import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from odhaq_jax.formula.contract import Contract, notional
from odhaq_jax.market import Market
from odhaq_jax.models.base import Law, Model, law_at
from odhaq_jax.models.diagnosis import check_model, is_users_own
from odhaq_jax.numerics.packing import Packed, pack
from odhaq_jax.numerics.pytree import Array, is_traced, require
from odhaq_jax.options import Option, Payoff
from odhaq_jax.quadrature.base import MAX_EVALUATIONS

MAX_PRICES = 10**7
MAX_MATURITIES = 10**4

NEEDS_A_PLAN = (
    "refining to a tolerance needs concrete values, which jit and vmap hide. Build plan = odhaq_jax.plan(model, "
    "option, market) outside, and call plan.price(model, option, market) inside"
)


@dataclass(frozen=True)
class Tolerance:
    rtol: float
    atol: float

    def at(self, values: Array) -> Array:
        return self.atol + self.rtol * np.abs(values)


@dataclass(frozen=True)
class Slice:
    """The option's prices at one `maturity`. `where` are their positions in the flattened option."""

    maturity: float
    where: Array
    strikes: Array
    contract: Contract
    tolerance: Tolerance


class Request:
    """Under `grad` the inputs are those at which the derivative is taken."""

    def __init__(
        self, model: Model, option: Option, market: Market, rtol: Any, atol: Any, max_evaluations: Any
    ) -> None:
        check_kinds(model, option, market)
        inputs = model, option, market
        self.differentiated = is_traced(inputs)
        if self.differentiated:
            inputs = jax.lax.stop_gradient(inputs)
            require(not is_traced(inputs), NEEDS_A_PLAN)
        self.model: Model = _checked(inputs[0])
        self.option: Option = _checked(inputs[1])
        self.market: Market = _checked(inputs[2])
        self.assets, self.payoff = legs_of(self.model, self.option, self.market)
        self.shape = self.option.shape
        require(np.prod(self.shape) <= MAX_PRICES, f"one call has a limit of {MAX_PRICES:,} strikes and maturities")
        self.rtol, self.atol, self.tightening = _tolerance("rtol", rtol), _tolerance("atol", atol), 1.0
        require(self.rtol != 0 or self.atol != 0, "rtol and atol must not both be zero")
        self.max_evaluations = _budget(max_evaluations)
        if is_users_own(self.model):
            check_model(self.model, float(self.option.maturity.max()) or 1.0)

    def without_idle_assets(self) -> None:
        """Drop the assets of zero weight, unless they are all that there is."""
        held = self.payoff.weights != 0
        if held.any() and not held.all():
            self.assets = tuple(np.compress(held, self.assets).tolist())
            self.payoff = self.payoff.replace(weights=self.payoff.weights[held])

    def slices(self, flexible: bool, merge: bool = True) -> Iterator[Slice]:
        """One for each entry of the option's maturity or, with `merge`, for each distinct one."""
        strikes, maturities = np.broadcast_to(self.option.strike, self.shape).ravel(), self.option.maturity.ravel()
        if len(maturities) == 1:
            groups = [np.arange(len(strikes))]
        else:
            labels = np.arange(len(maturities))
            if merge:
                maturities, labels = np.unique(maturities, return_inverse=True)
            require(len(maturities) <= MAX_MATURITIES, f"one call has a limit of {MAX_MATURITIES:,} maturities")
            labels = np.broadcast_to(labels.reshape(self.option.maturity.shape), self.shape).ravel()
            groups = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
        for maturity, where in zip(maturities.tolist(), groups, strict=True):
            law = self._law(maturity).take(self.assets)
            level = 1.0 if self.payoff.digital else float(notional(law, self.payoff)) or 1.0
            tolerance = self._tolerance(level)
            contract = Contract(law, self.payoff, flexible, tolerance.at(level) / level)
            yield Slice(maturity, where, strikes[where], contract, tolerance)

    def _tolerance(self, level: float) -> Tolerance:
        rtol = default_rtol(int(np.count_nonzero(self.payoff.weights))) if self.rtol is None else self.rtol
        atol = max(1e-6 * rtol, 1e-12) * level if self.atol is None else self.atol
        return Tolerance(self.tightening * rtol, self.tightening * atol)

    def _law(self, maturity: float) -> Law:
        packed = _packed_law(pack((self.model, self.market, maturity)))
        require(not is_traced(packed), NEEDS_A_PLAN)
        vector = np.asarray(packed.vector)
        require(np.isfinite(vector), f"the forward or the discount is not finite at maturity {maturity:g}")
        return packed.replace(vector=vector).unpack()


def default_rtol(n_assets: int) -> float:
    """What a typical contract on this many assets reaches within milliseconds."""
    return next((rtol for most, rtol in [(1, 1e-8), (2, 1e-6), (4, 1e-5), (6, 1e-4)] if n_assets <= most), 1e-3)


def check_kinds(model: Any, option: Any, market: Any) -> None:
    for name, value, kind in (("model", model, Model), ("option", option, Option), ("market", market, Market)):
        if not isinstance(value, kind):
            raise ValueError(f"{name} must be a {kind.__name__}, got {type(value).__name__}: the order is "
                             "(model, option, market)")  # fmt: skip


def legs_of(model: Model, option: Option, market: Market) -> tuple[tuple[int, ...], Payoff]:
    if np.shape(market.spot) != (model.n_assets,):
        raise ValueError(f"spot has {np.size(market.spot)} entries, but the model has {model.n_assets} assets")
    return option.legs(model.n_assets)


def _checked(tree: Any) -> Any:
    """A tree that JAX rebuilt, as an optimiser's update does, has met neither its constructor nor the host."""
    return tree if tree.is_checked else jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), tree).replace()


def _tolerance(name: str, value: Any) -> float | None:
    if value is None:
        return None
    valid = np.ndim(value) == 0 and not isinstance(value, str) and 0 <= value < np.inf
    require(valid, f"{name} must be one finite number that is not negative, got {value!r}")
    return float(value)


def _budget(value: Any) -> int | None:
    if value is None:
        return None
    valid = isinstance(value, numbers.Real) and 1 <= float(value) <= MAX_EVALUATIONS
    require(valid, f"max_evaluations must be from 1 to the limit of {MAX_EVALUATIONS:,}, got {value!r}")
    return int(value)


@jax.jit
def _packed_law(inputs: Packed) -> Packed:
    return pack(law_at(*inputs.unpack()), jax.numpy)
