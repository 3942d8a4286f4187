"""The entry points. Each reduces its arguments to a route, and follows it in a plain call or under a trace."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.conditioning.method import Conditioning
from odhaq_jax.formula.base import Method, Route
from odhaq_jax.fourier.method import MAX_FOURIER_ASSETS, Fourier
from odhaq_jax.market import Market
from odhaq_jax.models.base import Model
from odhaq_jax.numerics.precision import in_float64
from odhaq_jax.numerics.pytree import Array, Pytree, is_traced, namespace, require, static
from odhaq_jax.options import Option
from odhaq_jax.pricing import verdict
from odhaq_jax.pricing.best_damping import DeferredDamping, dampings
from odhaq_jax.pricing.estimate import Estimate
from odhaq_jax.pricing.greeks import Greeks, Sensitivities, arrange, check_size
from odhaq_jax.pricing.plain import PlainPricer, method_names, pack_terms, pricer_for
from odhaq_jax.pricing.plans import first_tier, planned_route, purpose_of
from odhaq_jax.pricing.request import Accuracy, Request, accuracy_of, concrete, request_of
from odhaq_jax.pricing.result import Result, warn_unless
from odhaq_jax.pricing.route import on_device
from odhaq_jax.pricing.simulated import simulated
from odhaq_jax.pricing.traced import price_traced
from odhaq_jax.simulation.monte_carlo import MonteCarlo

_WORST_PLAN_ERROR = 0.01  # of the price, past which `Plan.price` gives none


class Plan(Pytree):
    """The formula and the rule that one option needed, for repricing it as its inputs move.

    `result` is the price at the inputs that it was built for. `rtol`, `atol` and the `requested` method are as given.
    """

    result: Result
    rtol: float | None
    atol: float | None
    requested: Method | None
    route: Route = static()
    purpose: tuple[str, ...] = static()

    @in_float64
    def price(self, model: Model, option: Option, market: Market) -> Array:
        """The `value` of `price(..., method=plan)`, or NaN where that misses the tolerance and may be 1% off."""
        found = _estimate(model, option, market, Accuracy(self.rtol, self.atol, None), self, greeks=False)
        value, error = found.estimate.value[..., 0], found.estimate.error[..., 0]
        usable = (found.shortfall <= 1) | (error <= _WORST_PLAN_ERROR * value)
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
        return tuple(first_tier(stage)[0] for stage in self.route)

    @property
    @in_float64
    def weights(self) -> tuple[Array, ...]:
        """For each formula, the weights of its first rule, of shape (chunks, nodes). Padding has zero weight."""
        return tuple(first_tier(stage)[1] for stage in self.route)


@in_float64
def price(
    model: Model,
    option: Option,
    market: Market,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    method: Method | MonteCarlo | Plan | None = None,
    max_evaluations: int | None = None,
) -> Result:
    """Price `option` to within `atol + rtol * |value|`, or set `converged` to false.

    It is a pure function, for `jit`, `vmap`, `grad` and `jax.export`, in which any number may be traced. A plain call
    that misses the tolerance also warns. Traced code cannot, and there invalid numbers give NaN.

    `rtol` defaults to 1e-8 for one asset, 1e-6 for two, 1e-5 up to four, 1e-4 up to six and 1e-3 beyond. `atol`
    defaults to a millionth of `rtol` times the price level. `method` is `Fourier()`, `Conditioning()`,
    `MonteCarlo()` or a plan; by default it is the cheapest that serves. `max_evaluations` caps the whole call; by
    default each price may take five million.
    """
    if isinstance(method, Plan):
        rtol, atol = method.rtol if rtol is None else rtol, method.atol if atol is None else atol
    accuracy = accuracy_of(rtol, atol, max_evaluations)
    if isinstance(method, MonteCarlo):
        return simulated(model, option, market, accuracy, method)
    if inputs := _plain(model, option, market, accuracy, method):
        if result := _at_first_try(*inputs, accuracy, method):
            return result
    elif not isinstance(method, Plan) and (point := _under_grad_alone(model, option, market, accuracy, method)):
        built = _plan(*point, accuracy, method)
        value = _estimate(model, option, market, accuracy, built, greeks=False).estimate.value[..., 0]
        return built.result.replace(value=value)
    return _result(_estimate(model, option, market, accuracy, method, greeks=False))


@in_float64
def plan(
    model: Model,
    option: Option,
    market: Market,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    method: Method | None = None,
    max_evaluations: int | None = None,
) -> Plan:
    """Find the formula and the rule that `option` needs, once, for `price(..., method=plan)` to start from.

    Under `jit` a plan also brings what only a plain call can find: an adaptive grid, or a formula for a rare case.
    """
    require(not isinstance(method, MonteCarlo | Plan), "a plan's method must be Fourier() or Conditioning()")
    accuracy = accuracy_of(rtol, atol, max_evaluations)
    inputs = _plain(model, option, market, accuracy, method) or _under_grad_alone(model, option, market, accuracy, method)
    if inputs is None:
        raise ValueError("a plan needs concrete values: build it outside jit and vmap, or call price inside them")
    return _plan(*inputs, accuracy, method)


@in_float64
def greeks(
    model: Model,
    option: Option,
    market: Market,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    method: Method | Plan | None = None,
    max_evaluations: int | None = None,
) -> Greeks:
    """The price and its derivatives, by autodiff of the integrand, each refined to the tolerance of `price`.

    Like `price`, it is a pure function. Given a plan as `method`, it uses that plan's method, on nodes of its own.
    """
    require(not isinstance(method, MonteCarlo), "greeks need method=Fourier() or Conditioning(), not MonteCarlo")
    accuracy, method = accuracy_of(rtol, atol, max_evaluations), method.requested if isinstance(method, Plan) else method
    found = _estimate(model, option, market, accuracy, method, greeks=True)
    estimate, xp = found.estimate, namespace(found.estimate)
    value, error = (arrange(model, found.request.assets, each, xp) for each in (estimate.value, estimate.error))
    return Greeks(*value, Sensitivities(*error), _converged(found, "greek"), *_effort(found))


class _Found(NamedTuple):
    """`pricer` is `None` under a trace. `method` is a plan's route where there is a plan."""

    estimate: Estimate
    shortfall: Array
    request: Request
    pricer: PlainPricer | None
    inputs: tuple[Model, Option, Market]
    accuracy: Accuracy
    method: Any


def _plain(model: Any, option: Any, market: Any, accuracy: Accuracy, method: Any) -> tuple[Model, Option, Market] | None:
    """The checked inputs, unless anything is traced."""
    inputs = concrete(model, option, market)
    untraced = accuracy.is_concrete() and (not isinstance(method, Fourier) or not is_traced(method.damping))
    return inputs if untraced else None


def _under_grad_alone(model: Any, option: Any, market: Any, accuracy: Accuracy, method: Any) -> Any:
    """The point at which a derivative is being taken, if no `jit` or `vmap` hides it."""
    return _plain(*jax.lax.stop_gradient((model, option, market)), accuracy, method)


def _how(method: Any, model: Model, option: Option, market: Market) -> Any:
    if not isinstance(method, Plan):
        return method
    for planned, given in zip(method.purpose, purpose_of(model, option, market), strict=True):
        require(planned == given, f"this plan is for {planned}, but was given {given}")
    return method.route


def _at_first_try(model: Model, option: Option, market: Market, accuracy: Accuracy, method: Any) -> Result | None:
    """One price that the first stage vouches for. It is the usual case, in which each microsecond of Python shows."""
    if not type(option.strike) is type(option.maturity) is np.float64 or isinstance(method, Plan):
        return None
    pricer = pricer_for(model, option, market, method, False)
    if (program := pricer.first_program) is None:
        return None
    numbers, setting = accuracy.numbers(pricer.request.held), model._numbers + market._numbers
    vector = np.frombuffer(setting + pack_terms(option.strike, option.maturity, *numbers) + pricer.legs)
    value, error, slack, evaluations, stage, _ = np.asarray(program(vector))[0].tolist()
    if not error <= slack + numbers[0] * value < np.inf:
        return None
    size, name = len(setting) // 8, pricer.route[0].name if stage == 0 else "exact"
    damping = DeferredDamping(vector[:size], vector[size:], pricer.programs) if _has_damping(pricer.request, method) else None
    return Result(np.float64(max(value, 0.0)), np.float64(error), np.True_, int(evaluations), damping, name)


def _estimate(model: Model, option: Option, market: Market, accuracy: Accuracy, method: Any, greeks: bool) -> _Found:
    inputs = _plain(model, option, market, accuracy, method)
    method, pricer = _how(method, model, option, market), None
    if greeks:
        check_size(model)
    if inputs:
        pricer = pricer_for(*inputs, method, greeks)
        request, (estimate, rtol), xp = pricer.request, pricer.surface(*inputs, accuracy), np
    else:
        request = request_of(model, option, market, method, traced=True)
        request, xp = request._replace(route=on_device(request.route)), jnp
        estimate, rtol = price_traced(request, model, option, market, accuracy, greeks)
    with np.errstate(all="ignore"):
        found = estimate.at_least_zero(xp), estimate.shortfall(rtol, xp)
    return _Found(*found, request, pricer, inputs or (model, option, market), accuracy, method)


def _plan(model: Model, option: Option, market: Market, accuracy: Accuracy, method: Any) -> Plan:
    route = planned_route(model, option, market, method, accuracy)
    blank: Any = Plan(None, accuracy.rtol, accuracy.atol, method, route, purpose_of(model, option, market))  # type: ignore[arg-type]
    return blank.replace(result=_result(_estimate(model, option, market, accuracy, blank, False)._replace(method=method)))


def _result(found: _Found) -> Result:
    (model, option, market), damping = found.inputs, None
    if found.pricer and _has_damping(found.request, found.method):
        tickets = found.pricer.tickets(option.strike, option.maturity, found.accuracy)
        settings = np.frombuffer(model._numbers + market._numbers)
        damping = DeferredDamping(np.broadcast_to(settings, (*option.shape, len(settings))), tickets, found.pricer.programs)
    elif isinstance(found.method, Fourier):
        damping = dampings(model, market, found.request.ticket, option.strike, option.maturity, True)
    value, error = (each[..., 0][()] for each in (found.estimate.value, found.estimate.error))
    evaluations, name = _effort(found)
    return Result(value, error, _converged(found, "price"), evaluations, damping, name)


def _has_damping(request: Request, method: Any) -> bool:
    return not isinstance(method, Conditioning) and len(request.assets) <= MAX_FOURIER_ASSETS


def _effort(found: _Found) -> tuple[Any, str]:
    """The evaluations, and the name of the method. Under a trace that is the first on the route."""
    route, total = found.request.route, found.estimate.evaluations.sum().round()
    if found.pricer is None:
        return total.astype(int), route[0].name
    return int(total), method_names(route, found.estimate.stage)


def _converged(found: _Found, what: str) -> Array:
    converged = found.shortfall <= 1
    if found.pricer is not None and not converged.all():
        model, option, market = found.inputs
        for strike, maturity in np.stack(np.broadcast_arrays(option.strike, option.maturity), -1)[~np.isfinite(found.estimate.value[..., 0])][:1]:
            verdict.refuse_if_impossible(found.request, model, market, found.method, strike, maturity)
        budget = found.accuracy.numbers(0)[-1] / (converged.size if found.accuracy.budget else 1)
        missed = Estimate(*(field[~converged] for field in found.estimate))
        warn_unless(converged, found.shortfall, what, verdict.advice(found.request, found.method, missed, budget))
    return converged[()]
