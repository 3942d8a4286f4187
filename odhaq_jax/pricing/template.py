"""What an option's kind fixes, before its strike and its maturity are known: its route, and the rest of its leg."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.contracts.options import Option
from odhaq_jax.contracts.rule import PathRule
from odhaq_jax.engine.leg import Leg, is_stepped_european
from odhaq_jax.engine.plain import PlainPricer, pricer_of
from odhaq_jax.engine.problem import NO_VARIANCE
from odhaq_jax.engine.stage import Route
from odhaq_jax.market import Market
from odhaq_jax.methods import routes
from odhaq_jax.methods.fourier import parity
from odhaq_jax.methods.method import Kind, Method
from odhaq_jax.methods.montecarlo.monte_carlo import sampling_of
from odhaq_jax.models.base import Model, law_at
from odhaq_jax.models.exercise import has_dates
from odhaq_jax.numerics.packing import packing_of
from odhaq_jax.numerics.pytree import Pytree, is_traced, require, static
from odhaq_jax.pricing.accuracy import (
    AS_MANY_AS_LATTICE_GREEKS,
    AS_MANY_AS_NOTE_GREEKS,
    SIMULATED,
    SIMULATED_GAMMA_MOVE,
    held_by,
    held_in_a_simulation,
)
from odhaq_jax.pricing.inputs import legs_of
from odhaq_jax.quadrature.base import Rule

_MOST_REMEMBERED = 20_000
_remembered: dict[Hashable, tuple["Template", PlainPricer]] = {}
_returns_by_form: dict[Hashable, Any] = {}


class Template(Pytree):
    """`leg` has zeros for the strike, the maturity and the accuracy. `held` counts the `assets` that have a weight."""

    leg: Leg
    route: Route = static()
    assets: tuple[int, ...] = static()
    held: int = static()
    can_condition: bool = static(default=False)
    only_fourier: bool = static(default=False)

    def weights_of(self, option: Option) -> Array:
        """Of any `option` of this kind, less the zeros that the template leaves out."""
        if (weights := option.given_weights) is None:
            return self.leg.payoff.weights
        return weights if len(weights) == len(self.assets) else weights[weights != 0]

    def leg_of(self, option: Option, rtol: Array, atol: Array, relative_atol: Array, budget: Array) -> Leg:
        blank, terms = self.leg, (option.strike, option.maturity, rtol, atol, relative_atol, budget)
        payoff = blank.payoff if option.given_weights is None else blank.payoff.replace(weights=self.weights_of(option))
        others = blank.assets, blank.damping, option.fixings, blank.variant, blank.sampling, option.path
        return Leg(*terms, payoff, *others)

    def check_transform(self, model: Model, option: Option, market: Market) -> None:
        """Refuse a random basket that has no transform, before every stage has been compiled to find that out."""
        if not self.only_fourier or option.path is not None:
            return
        if (weights := option.given_weights) is None or min(weights) >= 0:
            return
        if longest := np.max(option.maturity * (np.minimum(*parity.sides(weights, option.strike)) > 1)):
            variances = np.take(law_at(model, market, longest).variance, self.assets)
            require(not variances.max() > NO_VARIANCE, parity.NO_TRANSFORM)


def template_of(
    model: Model,
    option: Option,
    market: Market,
    method: Method | Route | None,
    traced: bool,
    greeks: bool = False,
    keep_assets: bool = False,
) -> Template:
    """`method` may be a plan's route. A plain call leaves out assets of no weight, unless it must `keep_assets`."""
    if not isinstance(method, Method | tuple | None):
        hint = f"Fourier(rule={method!r})" if isinstance(method, Rule) else "Fourier() or Conditioning()"
        raise ValueError(f"method must be one such as {hint}, got {method!r}")
    assets, payoff = legs_of(model, option, market)
    held, fixings = held_by(option, model), option.fixings
    is_planned, damping = isinstance(method, tuple), getattr(method, "damping", None) if held else None
    keeps = traced or keep_assets or is_planned or not held or (damping is not None and len(damping) != held)
    if not (keeps or isinstance(option.path, PathRule) or payoff.weights.all()):
        assets = tuple(np.compress(payoff.weights != 0, assets).tolist())
        payoff = payoff.replace(weights=payoff.weights[payoff.weights != 0])

    picks = None if assets == tuple(range(model.n_assets)) else np.array(assets, float)
    # A copula can be simulated whatever its margins are, so a simulation does not narrow it to one of them.
    # Nor does a path, which needs the whole process.
    sampling = sampling_of(method)
    path = jax.tree.map(lambda leaf: np.zeros(leaf.shape[len(option.shape) :]), option.path)
    variant = model.variant(assets) if sampling is None and path is None and not payoff.american else None
    leg = Leg(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, payoff, picks, damping, fixings, variant, sampling, path)
    if isinstance(method, tuple):
        return Template(leg, routes.as_run(method, traced), assets, SIMULATED if routes.is_simulated(method) else held)
    if not held and path is None:
        return Template(leg, (), assets, held)  # A payoff that holds no asset is certain, and needs no stage.

    struck = is_traced(option.strike) or len(assets) == 1 or bool(np.any(option.strike))
    joint, n_fixings = bool(payoff.side * payoff.flip > 0), 0 if fixings is None else len(fixings) // 2
    returns = _returns(model, market, leg.variant)
    kind = Kind(returns, len(assets), len(assets) + struck, payoff.rainbow, joint, payoff.digital, n_fixings)
    if path is not None or is_stepped_european(model, leg):
        kind = kind._replace(path=path, model=model, has_dates=has_dates(market))
    if payoff.american:
        kind = kind._replace(american=True, model=model, has_dates=has_dates(market))
        held = AS_MANY_AS_LATTICE_GREEKS if greeks and kind.has_dates else held
    if greeks and path is not None and len(assets) == 3:
        held = AS_MANY_AS_NOTE_GREEKS
    route = routes.route_of(kind, method, traced)
    if greeks:
        route = routes.for_greeks(route, kind, method)
    if routes.is_simulated(route):
        held = held_in_a_simulation(model, greeks)
        leg = leg.replace(gamma_move=SIMULATED_GAMMA_MOVE) if greeks else leg
    return Template(leg, route, assets, held, routes.can_condition(kind), all(each.name == "fourier" for each in route))


def plain_pricer(
    model: Model, option: Option, market: Market, method: Any, greeks: bool
) -> tuple[Template, PlainPricer]:
    """For concrete inputs that have been checked. Of their numbers, only which weights and strikes are zero matters."""
    strike, weights = option.strike, option.given_weights
    struck = bool(strike) if type(strike) is np.float64 else bool(np.any(strike))
    held = None if weights is None else (weights != 0).tobytes()
    how = (method._form, method._numbers) if isinstance(method, Method) else method
    key = model._form, option._form, market._form, held, struck, how if type(how) is tuple else id(how), greeks
    if (found := _remembered.get(key)) is None:
        if len(_remembered) > _MOST_REMEMBERED:
            _remembered.clear()
        template = template_of(model, option, market, method, False, greeks)
        pricer = pricer_of(template.route, packing_of((model, market)), packing_of(template.leg), greeks)
        found = _remembered[key] = template, pricer
    return found


def _returns(model: Model, market: Market, variant: int | None) -> Any:
    """The structure of the model's returns."""
    key = packing_of(model), variant
    if key not in _returns_by_form:
        returns = law_at.eval_shape(model, market, np.zeros(())).returns
        _returns_by_form[key] = returns if variant is None else jax.eval_shape(lambda of: of.narrowed(variant), returns)
    return _returns_by_form[key]
