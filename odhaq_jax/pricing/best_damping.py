"""The paper's damping rule as a function of its own, and as the report on a price."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.contracts.american import Exercisable, refuse_american
from odhaq_jax.contracts.claim import Claim, check_count
from odhaq_jax.contracts.options import Option
from odhaq_jax.engine.leg import Leg, problem_of
from odhaq_jax.engine.plain import PlainPricer, Settings
from odhaq_jax.engine.problem import Problem
from odhaq_jax.engine.programs import program_of
from odhaq_jax.engine.rows import over_rows, pace_for
from odhaq_jax.market import Market
from odhaq_jax.methods.conditioning.method import Conditioning
from odhaq_jax.methods.fourier import parity
from odhaq_jax.methods.fourier.damping import EMPTY_STRIP, NEGLIGIBLE_LOG_PEAK, NO_BARRIER, peak_problem
from odhaq_jax.methods.fourier.method import MAX_FOURIER_ASSETS, Fourier
from odhaq_jax.methods.fourier.transforms import Transform
from odhaq_jax.methods.montecarlo.monte_carlo import MonteCarlo
from odhaq_jax.models.base import Model
from odhaq_jax.models.margins import NO_TRANSFORM
from odhaq_jax.numerics import barrier
from odhaq_jax.numerics.batching import each
from odhaq_jax.numerics.packing import Packing
from odhaq_jax.numerics.precision import in_float64
from odhaq_jax.numerics.pytree import Pytree, is_traced, require, static
from odhaq_jax.pricing.inputs import check_kinds
from odhaq_jax.pricing.template import Template, plain_pricer, template_of

_EXACT = 1e-21  # what a further Newton step may promise


@in_float64
def optimal_damping(model: Model, option: Option, market: Market, *, optimizer: Any = None) -> Array:
    """The admissible damping that makes the Fourier integrand's peak lowest: the option's shape, then its assets.

    A payoff with no transform of its own gets its twin's: a basket call that of the put, a put on the minimum that
    of the call, a call on the maximum that of the put. If the strip is empty it raises `ValueError` or, under `jit`
    and `vmap`, returns NaN. It is a constant for autodiff, as the price does not depend on it.

    `optimizer` is any optax optimiser, such as `optax.lbfgs()`, to use in place of Newton's method.

    >>> np.asarray(oj.optimal_damping(oj.GBM(0.4), oj.Put(100, 1.0), oj.Market(100))).round(1)
    array([3.1])
    """
    check_kinds(model, option, market)
    require(isinstance(option, Option), f"a damping is for one option, got {type(option).__name__}: ask for each leg's")
    check_count(option.shape)
    require(option.fixings is None, "an Asian has no damping")
    refuse_american(option, "optimal_damping", "it is not priced by a Fourier integral")
    usable = optimizer is None or (hasattr(optimizer, "init") and hasattr(optimizer, "update"))
    require(usable, f"optimizer must be an optax optimiser, such as optax.lbfgs(), got {optimizer!r}")
    leg = template_of(model, option, market, (), traced=True).leg
    if not is_traced(option):
        signs = np.unique(np.sign(option.strike))
        require(len(signs) == 1, "each sign of the strike has its own transform, so strike must have one sign")
        require(not leg.payoff.rainbow or signs[0] > 0, "a minimum or maximum needs a positive strike")
        require(leg.payoff.rainbow or 1 in parity.sides(leg.payoff.weights, signs[0]), parity.NO_TRANSFORM)
        require(np.all(option.maturity > 0), "there is no damping at a maturity of zero")
    damping = dampings(model, market, leg, option.strike, option.maturity, False, optimizer)
    require(is_traced(damping) or np.isfinite(damping), EMPTY_STRIP)
    return damping


@functools.partial(jax.jit, static_argnums=(5, 6))
def dampings(
    model: Model, market: Market, leg: Leg, strike: Array, maturity: Array, cheapest: bool, optimiser: Any = None
) -> Array:
    def one(strike: Array, maturity: Array) -> Array:
        problem = problem_of(model, market, leg.replace(strike=strike, maturity=maturity), greeks=False)
        return _damping(jax.lax.stop_gradient(problem), cheapest, optimiser)

    return jnp.vectorize(one, signature="(),()->(n)")(jnp.asarray(strike, float), jnp.asarray(maturity, float))


def reported_damping(model: Model, option: Claim, market: Market, method: Any, traced: bool, known: Any = None) -> Any:
    """For `Result.damping`. A plain call finds it only if it is read, and a traced one only for `Fourier`.

    Its deferred form may be `known` already.
    """
    if not isinstance(option, Option) or isinstance(method, Conditioning | MonteCarlo) or option.fixings is not None:
        return None
    if isinstance(option, Exercisable):
        return None
    if not traced:
        return known or _deferred(model, option, market, method)
    if not isinstance(method, Fourier):
        return None
    leg = template_of(model, option, market, method, traced=True).leg
    return dampings(model, market, leg, option.strike, option.maturity, True)


class DeferredDamping(Pytree):
    """The packed inputs of some prices, on a last axis. A result may be stacked or sliced with its leaves."""

    settings: Array
    legs: Array
    pricer: PlainPricer = static()

    @in_float64
    def __call__(self) -> Array:
        settings, legs = (np.reshape(table, (-1, np.shape(table)[-1])) for table in (self.settings, self.legs))
        budgets = np.ones(len(legs))
        problems, _ = self.pricer.pose(Settings(settings, np.arange(len(legs))), legs, budgets)
        program = program_of(_reported, self.pricer.problem, label="the damping")
        found = over_rows(program, pace_for(program, len(legs), self.pricer.block), [], [problems], budgets)
        return None if np.isnan(found).all() else found.reshape(*np.shape(self.legs)[:-1], -1)


def deferred_damping(template: Template, pricer: PlainPricer, settings: Array, legs: Array) -> DeferredDamping | None:
    return DeferredDamping(settings, legs, pricer) if 0 < template.held <= MAX_FOURIER_ASSETS else None


def _deferred(model: Model, option: Option, market: Market, method: Any) -> DeferredDamping | None:
    template, pricer = plain_pricer(model, option, market, method, False)
    settings, legs = Settings.of(model, market).rows[0], pricer.table(template.leg_of(option, 0, 0, 0, 0), option.shape)
    return deferred_damping(template, pricer, np.broadcast_to(settings, (*option.shape, len(settings))), legs)


def check_damping(model: Model, market: Market, leg: Leg) -> None:
    """Raise a `ValueError` with the reason, if the leg's damping is not admissible or there is none to find."""
    if (damping := leg.damping) is None:
        require(np.isfinite(dampings(model, market, leg, leg.strike, leg.maturity, True)), EMPTY_STRIP)
        return
    problem = problem_of(model, market, jax.tree.map(jnp.asarray, leg), greeks=False)
    transform, order = _transform(problem, False), int(not leg.payoff.digital)
    exponent = parity.exponent_of(damping, order)
    w = np.linalg.lstsq(transform.basis, exponent - transform.origin)[0]
    tied = f"with a zero strike, damping must add up to {-order}, and a zero weight has none"
    require(np.allclose(transform.exponent(w), exponent), tied, damping)
    if not np.all(transform.margins(w) > 0):
        signs = np.where(transform.exponent(transform.corner() + transform.signs)[:-1] > 0, "negative", "positive")
        total = f", and their sum below {-order}" * ("negative" in signs)
        condition = f"its entries must be {', '.join(signs)}{total}"
        raise ValueError(f"damping is outside the payoff's strip: {condition}, got {damping.tolist()}")
    inside = np.all(problem.law.returns.margins(-jnp.asarray(damping)) > 0)
    require(inside, "damping is outside the model's strip, so its moment is infinite", damping)


def _reported(problem: Packing, problems: Array, budgets: Array) -> Array:
    return each(lambda one: _damping(one, True, None), problem.unpack(problems))


def _transform(problem: Problem, cheapest: bool) -> Transform:
    if problem.payoff.rainbow:
        return parity.own_rainbow(problem)
    expansion = parity.basket(problem, problem.n_assets + 1, cheapest)
    transform = jax.tree.map(lambda leaf: leaf[0], expansion.transforms)
    return transform.replace(origin=jnp.where(expansion.suits, transform.origin, jnp.nan))


def _damping(problem: Problem, cheapest: bool, optimiser: Any) -> Array:
    """With `cheapest`, one asset takes the side that is out of the money, as its price does."""
    if problem.damping is not None:
        return problem.damping
    if not problem.law.returns.has_transform:
        require(cheapest, NO_TRANSFORM)
        return jnp.full(problem.n_assets, jnp.nan)
    transform = _transform(problem, cheapest)
    search = peak_problem(transform, problem.law.returns, problem.log_legs, NO_BARRIER)
    w = (
        barrier.newton(search, _EXACT, NEGLIGIBLE_LOG_PEAK)[0]
        if optimiser is None
        else barrier.by_optax(search, optimiser)
    )
    return jnp.where(problem.is_certain, jnp.nan, 0.0 - transform.exponent(w)[:-1])
