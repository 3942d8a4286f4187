"""Plans: the nodes and weights of a price, kept so that repricing is a pure function."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.formula.contract import is_linear, notional
from odhaq_jax.formula.terms import Closed, Method
from odhaq_jax.market import Market
from odhaq_jax.models.base import Law, Model, law_at
from odhaq_jax.numerics import chebyshev
from odhaq_jax.numerics.batching import in_bounded_batches, sharded_like
from odhaq_jax.numerics.precision import in_float64
from odhaq_jax.numerics.pytree import Array, Pytree, require, static
from odhaq_jax.options import Option, Payoff
from odhaq_jax.pricing.ladder import FEW_STRIKES, Ladder
from odhaq_jax.pricing.request import Request, Slice, check_kinds, legs_of
from odhaq_jax.pricing.result import Result
from odhaq_jax.pricing.stacks import Stack, add_by, freeze, stack, stack_rows
from odhaq_jax.pricing.survey import Survey

MAX_PLAN_NODES = 10**7
_NARROWEST = 1e-3  # of a deviation: a band's anchors lie at least this far apart, which keeps its derivatives


class Bands(Pytree):
    """A row for each band. It serves the strikes from `lower` up to `upper`, in units of the notional.

    So a strike passes from band to band as the spots move. `home` is a strike that the band was built for.
    """

    closed: Closed
    lower: Array
    upper: Array
    home: Array
    narrowest: Array


class Schedule(Pytree):
    """All that repricing reads. `maturity_of` is each band's position in the option's maturities."""

    bands: Bands
    maturity_of: Array
    stacks: tuple[Stack, ...]
    interpolates: bool = static()
    has_certain_bands: bool = static()


class Plan(Pytree):
    """Nodes and weights for one option, which stay accurate near the inputs that they were built for.

    `result` is the price at those inputs, with its error. `rtol`, `atol` and the `requested` method are as given.
    """

    result: Result
    rtol: float | None
    atol: float | None
    requested: Method | None
    schedule: Schedule
    purpose: tuple[Any, ...] = static()

    @in_float64
    def price(self, model: Model, option: Option, market: Market) -> Array:
        """The price, in the option's shape. It works under `jit`, `vmap`, `grad` and `hessian`.

        It is NaN if the damping has left the model's strip, or a strike or weight has changed its sign under
        Fourier. It has no error estimate: `odhaq_jax.price(..., method=plan)` makes one.
        """
        return _price(self.schedule, self.purpose, model, option, market)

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
    def nodes(self) -> tuple[Any, ...]:
        """For each form of integral, a pytree of arrays whose first and last axes are those of its `weights`."""
        return tuple(each.nodes for each in self.schedule.stacks)

    @property
    def weights(self) -> tuple[Array, ...]:
        """For each form of integral, an array of shape (chunks, nodes). Padding has zero weight."""
        return tuple(each.weights for each in self.schedule.stacks)


def build_plan(request: Request, method: Any) -> Plan:
    slices = list(request.slices(flexible=True, merge=False))
    survey = Survey(request, method, slices, anchored=True)
    attempts = [band.attempt for ladder in survey.ladders for band in ladder.bands]
    limit = f"a plan has a limit of {MAX_PLAN_NODES:,} nodes: loosen rtol, or plan fewer strikes and maturities"
    require(sum(attempt.evaluations for attempt in attempts) <= MAX_PLAN_NODES, limit)
    frozen = [
        freeze(band, integral, quadrature)
        for band, attempt in enumerate(attempts)
        for integral, quadrature in zip(attempt.formula.integrals, attempt.quadratures, strict=True)
    ]
    schedule = Schedule(
        stack_rows([row for pair in zip(slices, survey.ladders, strict=True) for row in _bands(*pair)]),
        np.repeat(np.arange(len(slices)), [len(ladder.bands) for ladder in survey.ladders]),
        stack(frozen),
        interpolates=len(slices[0].strikes) > FEW_STRIKES,
        has_certain_bands=any(not attempt.formula.integrals for attempt in attempts),
    )
    purpose = _purpose(request.model, request.option, request.payoff)
    return Plan(survey.result(), request.rtol, request.atol, method, jax.device_put(schedule), purpose)


def _bands(part: Slice, ladder: Ladder) -> list[Bands]:
    ends = np.array([band.strikes[[0, -1]] for band in ladder.bands])
    before, after = ends[:-1, 1], ends[1:, 0]
    # A formula holds on one side of zero only, so that is where bands of unlike signs meet.
    cuts = np.where(np.sign(before) == np.sign(after), 0.5 * (before + after), np.where(after == 0, 0.0, 1e-200))
    unit = part.contract.notional or 1.0
    edges, narrowest = np.r_[-np.inf, cuts, np.inf] / unit, _NARROWEST * part.contract.spread
    return [
        Bands(band.attempt.formula.closed, edges[k], edges[k + 1], ends[k, 0] / unit, narrowest / unit)
        for k, band in enumerate(ladder.bands)
    ]


def _purpose(model: Model, option: Option, payoff: Payoff) -> tuple[Any, ...]:
    """What the model and the option must have in common with those that the plan was built for."""
    side = "call" if payoff.side > 0 else "put"
    kind = f"{'digital ' * payoff.digital}{side} on the {payoff.underlying} of {len(payoff.weights)} assets"
    return f"a {type(model).__name__} model", f"a {kind}", f"{np.size(option.maturity)} maturities"


@jax.jit(static_argnums=1)
def _price(schedule: Schedule, purpose: tuple[Any, ...], model: Model, option: Option, market: Market) -> Array:
    check_kinds(model, option, market)
    assets, payoff = legs_of(model, option, market)
    for planned, given in zip(purpose, _purpose(model, option, payoff), strict=True):
        require(planned == given, f"this plan is for {planned}, but was given {given}")
    model, market, payoff, strike, maturity = jax.tree.map(
        lambda leaf: jnp.asarray(leaf, dtype=float), (model, market, payoff, option.strike, option.maturity)
    )
    surface = in_bounded_batches(functools.partial(_price_surface, assets))
    return sharded_like(surface, strike + maturity, len(option.shape))(
        schedule, model, market, payoff, strike, maturity
    )


def _price_surface(
    assets: tuple[int, ...],
    schedule: Schedule,
    model: Model,
    market: Market,
    payoff: Payoff,
    strike: Array,
    maturity: Array,
) -> Array:
    """Lay the strikes out with a row for each maturity, price the rows, and put them back."""
    shape = jnp.broadcast_shapes(strike.shape, maturity.shape)
    order = np.argsort([size == 1 for size in (1,) * (len(shape) - maturity.ndim) + maturity.shape], kind="stable")
    strikes = jnp.broadcast_to(strike, shape).transpose(order)
    laws = jax.vmap(lambda each: law_at(model, market, each).take(assets))(maturity.ravel())
    prices = _price_rows(schedule, laws, payoff, strikes.reshape(maturity.size, -1))
    return prices.reshape(strikes.shape).transpose(np.argsort(order))


def _price_rows(schedule: Schedule, laws: Law, payoff: Payoff, strikes: Array) -> Array:
    bands, n_maturities = schedule.bands, len(strikes)
    laws, strikes = jax.tree.map(
        lambda leaf: leaf[schedule.maturity_of if n_maturities > 1 else np.zeros(len(bands.home), int)], (laws, strikes)
    )
    unit = jax.lax.stop_gradient(jax.vmap(notional, (0, None))(laws, payoff))[:, None]
    unit = unit + (unit == 0)
    served = ~((strikes < bands.lower[:, None] * unit) | (strikes >= bands.upper[:, None] * unit))
    strikes = jnp.where(served, strikes, bands.home[:, None] * unit)
    anchors = strikes
    if schedule.interpolates:
        fixed = jax.lax.stop_gradient(strikes)
        low, high = jnp.where(served, fixed, jnp.inf).min(1), jnp.where(served, fixed, -jnp.inf).max(1)
        low = jnp.where(served.any(1), low, fixed[:, 0])[:, None]
        width = jnp.maximum(high[:, None] - low, jnp.minimum(bands.narrowest[:, None] * unit, 0.5 * jnp.abs(low)))
        anchors = low + width * chebyshev.POINTS
    sums = validity = jnp.zeros_like(anchors)
    for each in schedule.stacks:
        more, valid = each.sums(laws, payoff, anchors)
        sums, validity = sums + more, validity + valid
    if schedule.interpolates:
        position = jnp.where(served, strikes - low, 0.0) / (width + (width == 0))
        sums, validity = chebyshev.evaluate(chebyshev.fit(sums), position), validity.sum(axis=1, keepdims=True)
    closed = jax.vmap(lambda row, law, ks: law.discount * row.values(law, payoff, ks))(bands.closed, laws, strikes)
    if schedule.has_certain_bands:
        certain = is_linear(payoff, strikes) | jax.vmap(_stands_still, (0, None))(laws, payoff)[:, None]
        validity = validity + jnp.where((bands.closed.intrinsic[:, None] == 0) | certain, 0.0, jnp.nan)
    return add_by(jnp.where(served, closed + sums + validity, 0.0), schedule.maturity_of, n_maturities)


def _stands_still(law: Law, payoff: Payoff) -> Array:
    """Jensen's inequality is an equality only for returns that are not random."""
    gap = law.returns.log_growth() - 2 * law.returns.cumulant(list(0.5 * jnp.eye(len(payoff.weights))))
    return ((gap < 1e-15) | (payoff.weights == 0)).all()
