"""Plans: the nodes and weights of a price, kept so that repricing is a pure function."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.formula.terms import Method
from odhaq_jax.market import Market
from odhaq_jax.models.base import Model
from odhaq_jax.numerics.batching import in_bounded_batches, sharded_like
from odhaq_jax.numerics.precision import in_float64
from odhaq_jax.numerics.pytree import Array, Pytree, require, static
from odhaq_jax.options import Option, Payoff
from odhaq_jax.pricing.ladder import FEW_STRIKES, Ladder
from odhaq_jax.pricing.request import Request, Slice, check_kinds, legs_of
from odhaq_jax.pricing.result import Result
from odhaq_jax.pricing.schedule import Bands, Schedule, reprice
from odhaq_jax.pricing.stacks import freeze, stack, stack_rows
from odhaq_jax.pricing.survey import Survey

MAX_PLAN_NODES = 10**7
_NARROWEST = 1e-3  # of a deviation: a band's anchors lie at least this far apart, which keeps its derivatives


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
    surface = in_bounded_batches(functools.partial(reprice, assets))
    surface = sharded_like(surface, strike + maturity, len(option.shape))
    return surface(schedule, model, market, payoff, strike, maturity)
