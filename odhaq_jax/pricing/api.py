"""The entry points. Each checks its arguments, has the engine price them, and judges the result."""

from typing import Any

import jax
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.contracts.claim import Claim
from odhaq_jax.engine.stage import Route
from odhaq_jax.market import Market
from odhaq_jax.methods.method import Method
from odhaq_jax.methods.montecarlo.monte_carlo import MonteCarlo
from odhaq_jax.models.base import Model
from odhaq_jax.numerics.precision import in_float64
from odhaq_jax.numerics.pytree import Pytree, namespace, require, static
from odhaq_jax.pricing.accuracy import Accuracy, accuracy_of
from odhaq_jax.pricing.best_damping import reported_damping
from odhaq_jax.pricing.claims import Priced, price_plainly, price_traced
from odhaq_jax.pricing.greeks import Greeks, Sensitivities, arrange, check_size
from odhaq_jax.pricing.inputs import concrete
from odhaq_jax.pricing.plans import first_tiers, planned_routes, purpose_of
from odhaq_jax.pricing.result import Result, joined, warn_unless

_WORST_PLAN_ERROR = 0.01  # of the price, past which `Plan.price` gives none


class Plan(Pytree):
    """The formula and the rule that one contract needed, for repricing it as its inputs move.

    `result` is the price at the inputs that it was built for. `rtol`, `atol` and the `requested` method are as given.

    >>> inputs = oj.GBM(0.2), oj.Call(100, 1.0), oj.Market(100)
    >>> print(oj.plan(*inputs).price(oj.GBM(0.4), *inputs[1:]).round(4))
    15.8519
    """

    result: Result
    rtol: float | None
    atol: float | None
    requested: Method | None
    routes: tuple[Route, ...] = static()
    purpose: tuple[str, ...] = static()

    @in_float64
    def price(self, model: Model, option: Claim, market: Market) -> Array:
        """The `value` of `price(..., method=plan)`, or NaN where that misses the tolerance and may be 1% off."""
        priced = _price(model, option, market, Accuracy(self.rtol, self.atol, None), self, greeks=False)
        value, error = priced.value[..., 0], priced.error[..., 0]
        usable = (priced.shortfall <= 1) | (error <= _WORST_PLAN_ERROR * abs(value))
        return (value * namespace(value).where(usable, 1.0, np.nan))[()]

    @property
    def damping(self) -> Array:
        return self.result.damping

    @property
    def converged(self) -> Array:
        return self.result.converged

    @property
    def method(self) -> str:
        return self.result.method

    @property
    @in_float64
    def nodes(self) -> tuple[Array, ...]:
        """For each formula, the points of its first rule, of shape (chunks, axes, nodes)."""
        return tuple(points for points, _ in first_tiers(self.routes))

    @property
    @in_float64
    def weights(self) -> tuple[Array, ...]:
        """For each formula, the weights of its first rule, of shape (chunks, nodes). Padding has zero weight."""
        return tuple(weights for _, weights in first_tiers(self.routes))


@in_float64
def price(
    model: Model,
    option: Claim,
    market: Market,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    method: Method | Plan | None = None,
    max_evaluations: int | None = None,
) -> Result:
    """Price `option` to within `atol + rtol * |value|`, or set `converged` to false.

    It is a pure function, for `jit`, `vmap`, `grad` and `jax.export`, in which any number may be traced. A plain call
    that misses the tolerance also warns. Traced code cannot, and there invalid numbers give NaN.

    `rtol` defaults to 1e-8 for one asset, 1e-6 for two, 1e-5 up to four, 1e-4 up to six and 1e-3 beyond. `atol`
    defaults to a millionth of `rtol` times the price level. `method` is `Fourier()`, `Conditioning()`,
    `MonteCarlo()` or a plan; by default it is the cheapest that serves. `max_evaluations` caps the whole call; by
    default each price may take five million, or up to fifty million where a tensor train may serve.

    >>> result = oj.price(oj.GBM(0.2), oj.Call([90, 100], 1.0), oj.Market(100))
    >>> result.value.round(4), result.converged
    (array([13.5891,  7.9656]), array([ True,  True]))
    """
    if isinstance(method, Plan):
        rtol, atol = method.rtol if rtol is None else rtol, method.atol if atol is None else atol
    accuracy = accuracy_of(rtol, atol, max_evaluations)
    if inputs := concrete(model, option, market, accuracy, method):
        if not isinstance(method, Plan):
            return _result(price_plainly(*inputs, accuracy, [method] * len(option.parts()), False), *inputs, method)
        model, option, market = inputs
    elif not isinstance(method, Plan) and (point := _under_grad_alone(model, option, market, accuracy, method)):
        built = _plan(*point, accuracy, method)
        return built.result.replace(value=_price(model, option, market, accuracy, built, False).value[..., 0])
    return _result(_price(model, option, market, accuracy, method, greeks=False), model, option, market, method)


@in_float64
def plan(
    model: Model,
    option: Claim,
    market: Market,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    method: Method | None = None,
    max_evaluations: int | None = None,
) -> Plan:
    """Find the formula and the rule that `option` needs, once, for `price(..., method=plan)` to start from.

    Under `jit` a plan also brings what only a plain call can find: an adaptive grid, or a formula for a rare case.

    >>> inputs = oj.GBM(0.2), oj.Call(100, 1.0), oj.Market(100)
    >>> print(oj.price(oj.GBM(0.4), *inputs[1:], method=oj.plan(*inputs)).value.round(4))
    15.8519
    """
    require(not isinstance(method, MonteCarlo | Plan), "a plan's method must be Fourier() or Conditioning()")
    accuracy = accuracy_of(rtol, atol, max_evaluations)
    if (inputs := _under_grad_alone(model, option, market, accuracy, method)) is None:
        raise ValueError("a plan needs concrete values: build it outside jit and vmap, or call price inside them")
    return _plan(*inputs, accuracy, method)


@in_float64
def greeks(
    model: Model,
    option: Claim,
    market: Market,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    method: Method | Plan | None = None,
    max_evaluations: int | None = None,
) -> Greeks:
    """The price and its derivatives, by autodiff of the integrand, each refined to the tolerance of `price`.

    Like `price`, it is a pure function. Given a plan as `method`, it uses that plan's method, on nodes of its own.

    >>> inputs = oj.GBM(0.2), oj.Call(100, 1.0), oj.Market(100)
    >>> oj.greeks(*inputs).delta.round(4)
    array([0.5398])
    """
    method = method.requested if isinstance(method, Plan) else method
    priced = _price(model, option, market, accuracy_of(rtol, atol, max_evaluations), method, greeks=True)
    errors = Sensitivities(*arrange(model, priced.error))
    return Greeks(*arrange(model, priced.value), errors, *_verdict(priced, "greek", method), joined(priced.methods))


def _price(model: Model, option: Claim, market: Market, accuracy: Accuracy, method: Any, greeks: bool) -> Priced:
    inputs = concrete(model, option, market, accuracy, method)
    if greeks:
        check_size(model)
    if isinstance(method, Plan):
        for planned, given in zip(method.purpose, purpose_of(model, option, market), strict=True):
            require(planned == given, f"this plan is for {planned}, but was given {given}")
    methods = method.routes if isinstance(method, Plan) else [method] * len(option.parts())
    if inputs is None:
        return price_traced(model, option, market, accuracy, methods, greeks)
    return price_plainly(*inputs, accuracy, methods, greeks)


def _under_grad_alone(
    model: Any, option: Any, market: Any, accuracy: Accuracy, method: Any
) -> tuple[Any, Any, Any] | None:
    """The point at which a derivative is being taken, if no `jit` or `vmap` hides it."""
    inputs = model, option, market
    return concrete(*inputs, accuracy, method) or concrete(*jax.lax.stop_gradient(inputs), accuracy, method)


def _plan(model: Model, option: Claim, market: Market, accuracy: Accuracy, method: Any) -> Plan:
    routes = planned_routes(model, option, market, method, accuracy)
    priced = price_plainly(model, option, market, accuracy, routes, False)._replace(damping=None)
    result = _result(priced, model, option, market, method)
    return Plan(result, accuracy.rtol, accuracy.atol, method, routes, purpose_of(model, option, market))


def _result(priced: Priced, model: Model, option: Claim, market: Market, method: Any) -> Result:
    value, error = priced.value[..., 0][()], priced.error[..., 0][()]
    # A plan keeps the assets that have no weight, which a reported damping leaves out.
    requested, known = (method.requested, None) if isinstance(method, Plan) else (method, priced.damping)
    damping = reported_damping(model, option, market, requested, priced.advise is None, known)
    return Result(value, error, *_verdict(priced, "price", method), damping, joined(priced.methods))


def _verdict(priced: Priced, what: str, method: Any) -> tuple[Array, Any]:
    """Whether each price has converged, and the evaluations. A plain call warns of a miss."""
    converged = priced.shortfall <= 1
    if priced.advise is None:
        return converged, priced.evaluations.round().astype(int)
    if converged is not np.True_ and not converged.all():
        with np.errstate(all="ignore"):
            warn_unless(converged, priced.shortfall, what, priced.advise(method))
    return converged, round(priced.evaluations)
