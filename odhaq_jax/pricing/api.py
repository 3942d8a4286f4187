"""The entry points."""

from typing import Any

import numpy as np

from odhaq_jax.market import Market
from odhaq_jax.models.base import Model
from odhaq_jax.numerics.precision import in_float64
from odhaq_jax.numerics.pytree import Array, require
from odhaq_jax.options import Option
from odhaq_jax.pricing.plans import Plan, build_plan
from odhaq_jax.pricing.request import Request
from odhaq_jax.pricing.result import Result, warn_unless
from odhaq_jax.pricing.sensitivities import Greeks, survey_greeks
from odhaq_jax.pricing.survey import Survey
from odhaq_jax.simulation.monte_carlo import MonteCarlo, simulate

_CHECK_TIGHTENING = 0.1


@in_float64
def price(
    model: Model,
    option: Option,
    market: Market,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    method: Any = None,
    max_evaluations: int | None = None,
) -> Result:
    """Price `option` to within `atol + rtol * |value|`, or warn and set `converged` to false.

    `rtol` defaults to 1e-8 for one asset, 1e-6 for two, 1e-5 up to four, 1e-4 up to six and 1e-3 beyond. `atol`
    defaults to a millionth of `rtol` times the price level. `method` is `Fourier()`, `Conditioning()`,
    `MonteCarlo()` or a plan; by default it is Fourier wherever that can meet the tolerance. `max_evaluations` caps
    the whole call; by default each band of strikes may take five million.

    `jax.grad` works through `value`. Under `jit` and `vmap`, use `plan`.
    """
    if isinstance(method, Plan):
        rtol, atol = method.rtol if rtol is None else rtol, method.atol if atol is None else atol
    request = Request(model, option, market, rtol, atol, max_evaluations)
    if isinstance(method, MonteCarlo):
        return _simulate(request, method)
    if isinstance(method, Plan):
        return _check(request, method).replace(value=method.price(model, option, market))
    if request.differentiated:
        built = build_plan(request, method)
        return built.result.replace(value=built.price(model, option, market))
    return _survey(request, method).result()


@in_float64
def plan(
    model: Model,
    option: Option,
    market: Market,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    method: Any = None,
    max_evaluations: int | None = None,
) -> Plan:
    """Compute the damping, nodes and weights of `price` once. `plan.price` then reprices with no adaptivity."""
    require(not isinstance(method, MonteCarlo | Plan), "a plan's method must be Fourier() or Conditioning()")
    return build_plan(Request(model, option, market, rtol, atol, max_evaluations), method)


@in_float64
def greeks(
    model: Model,
    option: Option,
    market: Market,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    method: Any = None,
    max_evaluations: int | None = None,
) -> Greeks:
    """The price and its derivatives, by autodiff of the integrand, each refined to the tolerance of `price`.

    Given a plan as `method`, it uses that plan's method, on nodes of its own.
    """
    require(not isinstance(method, MonteCarlo), "greeks need method=Fourier() or Conditioning(), not MonteCarlo")
    request = Request(model, option, market, rtol, atol, max_evaluations)
    require(not request.differentiated, "greeks cannot be differentiated; differentiate plan.price instead")
    return survey_greeks(request, method.requested if isinstance(method, Plan) else method)


def _survey(request: Request, method: Any) -> Survey:
    request.without_idle_assets()
    return Survey(request, method, list(request.slices(flexible=False)))


def _allowed(request: Request, value: Array) -> Array:
    allowed = np.empty(np.size(value))
    for part in request.slices(flexible=False):
        allowed[part.where] = part.tolerance.at(np.ravel(value)[part.where])
    return allowed.reshape(request.shape)


def _simulate(request: Request, method: MonteCarlo) -> Result:
    require(not request.differentiated, "MonteCarlo cannot be differentiated; use Fourier() or Conditioning()")
    value, error, paths = simulate(method, request.model, request.option, request.market)
    # One run in twenty is outside its 95% error, but hardly any is outside twice that.
    excess = 2 * error / (_allowed(request, value) + 1e-300)
    warn_unless(excess <= 1, excess, "price", "Loosen rtol or atol, or raise paths.")
    return Result(np.asarray(value)[()], np.asarray(error)[()], (excess <= 1)[()], paths, None, "monte carlo")


def _check(request: Request, planned: Plan) -> Result:
    """A plan's nodes cannot tell how wrong they have become, so a fresh and tighter price is the judge."""
    value = np.asarray(planned.price(request.model, request.option, request.market))
    allowed = _allowed(request, value)
    request.tightening = _CHECK_TIGHTENING
    fresh = _survey(request, None)
    error = np.abs(value - fresh.value.reshape(request.shape)) + fresh.error.reshape(request.shape)
    error = np.where(np.isnan(error), np.inf, error)
    converged = (error <= allowed) & np.isfinite(value)
    warn_unless(converged, error / (allowed + 1e-300), "price", "Build a new plan at these inputs.")
    return Result(value, error[()], converged[()], fresh.evaluations, planned.damping, planned.method)
