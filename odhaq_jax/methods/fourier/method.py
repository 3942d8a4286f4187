"""Which Fourier formulas price a kind of contract, in what order, and on which rules."""

import dataclasses

import numpy as np

from odhaq_jax.arrays import Array, PerAsset
from odhaq_jax.engine.stage import Route
from odhaq_jax.methods.clock_axis import CLOCK_AXIS
from odhaq_jax.methods.fourier.contour import Contour
from odhaq_jax.methods.fourier.straight import Clocked, LightTailed, Shape, Straight
from odhaq_jax.methods.fourier.train import TrainIntegral
from odhaq_jax.methods.integral import Integral, Integrals
from odhaq_jax.methods.marginals.jumps import ContoursGivenJumps
from odhaq_jax.methods.method import IntegralMethod, Kind
from odhaq_jax.models.jumps import has_normal_jumps
from odhaq_jax.models.margins import NO_TRANSFORM
from odhaq_jax.models.mixtures import Mixture
from odhaq_jax.numerics.pytree import require, static
from odhaq_jax.quadrature.axes import Hermite, LatticeNormal
from odhaq_jax.quadrature.even import Trapezoids
from odhaq_jax.quadrature.grids import AdaptiveSparseGrid, FixedGrid, ReadyMade
from odhaq_jax.quadrature.sobol import Sobol
from odhaq_jax.quadrature.train import TensorTrain

MAX_FOURIER_ASSETS = 50

# Tuned: see `python -m benchmarks.constants fourier.method`.
# The axes for a Gaussian characteristic function, and for any other.
_NORMAL_AXIS, _HEAVY_AXIS = Hermite(stretch=0.15, tail=0.025), Hermite(stretch=0.3)
# How strongly a pole repels a bent line (see `Transform.softening`): for a minimum or maximum, for a basket, for all of
# a basket's variables together, and under Sobol points.
_RAINBOW_HARDNESS, _BASKET_HARDNESS, _SHARED_HARDNESS, _SAMPLED_HARDNESS = 0.4, 0.3, 1.15, 0.015
# The `ReadyMade` rates of a variable and of the clock. From `_CLOCKED` variables on, a random clock always has an axis.
_RATE, _CLOCK_RATE, _CLOCKED = 0.8, 1.0, 3
# The nodes in the first grid, per cube of the number of variables, and in the last.
_FIRST_GRID, _LAST_GRID = 40, 700_000
# Beyond so many variables, grids on bent lines and on straight ones cost more than a train.
_MAX_GRID_VARIABLES, _MAX_STRAIGHT_VARIABLES = 7, 3
_MAX_TRAIN_BASKET = 10  # Beyond so many, Sobol points on bent lines price a basket sooner than a train does.

_CLOCK_AXIS = LatticeNormal(left=CLOCK_AXIS.left, right=CLOCK_AXIS.right)
_ADAPTIVE, _SOBOL, _TRAIN = AdaptiveSparseGrid(), Sobol(), TensorTrain()


class Fourier(IntegralMethod):
    """Integrate the characteristic function against the payoff's transform, at the best `damping` or at yours.

    `tuned=False` is the paper's set-up, which uses the nodes as the `rule` gives them. It does not rescale or stretch
    the axes, integrate over the clock, bend the contour, or switch by parity to the option that is out of the money.

    >>> inputs = oj.GBM([0.2, 0.3], corr=0.5), oj.BasketPut(100, 1.0), oj.Market([100, 100])
    >>> print(oj.price(*inputs, rtol=1e-4, method=oj.Fourier()).value.round(2))
    8.68
    """

    damping: PerAsset = None
    tuned: bool = static(default=True)

    def shaped(self) -> dict[str, Array]:
        return {} if self.damping is None else {"damping": self.damping.reshape(-1)}


def fourier_stages(kind: Kind, method: Fourier) -> Route:
    require(kind.returns.has_transform, NO_TRANSFORM)
    limit = f"the Fourier method has a limit of {MAX_FOURIER_ASSETS} assets, got {kind.n_assets}"
    require(kind.n_assets <= MAX_FOURIER_ASSETS, limit)
    entries = f"damping needs one entry for each of the option's {kind.n_assets} assets"
    require(method.damping is None or np.shape(method.damping) == (kind.n_assets,), entries)
    n = kind.n_assets if kind.rainbow else kind.legs - 1
    if n == 1 and method.tuned and (method.rule in (None, _ADAPTIVE, _SOBOL) or isinstance(method.rule, TensorTrain)):
        by_count = has_normal_jumps(kind.returns) and kind.n_assets == 1 and method.damping is None
        given_jumps = Integral(ContoursGivenJumps, (), Trapezoids(), reserve=True)
        return Integral(Contour, (), Trapezoids()), *[given_jumps] * by_count
    shape = Shape(kind.legs, kind.joint and kind.rainbow, twin=False, tuned=method.tuned)
    # A minimum or maximum keeps its own side of the strike. Its twin would take a train for each asset, or two.
    train = TrainIntegral(shape._replace(last_resort=kind.rainbow), n, _TRAIN)
    if isinstance(method.rule, TensorTrain):
        return (dataclasses.replace(train, rule=method.rule),)
    twins = (False, True) if kind.rainbow else (False,)
    routes = [_on_lines(kind, method, n, shape._replace(twin=twin)) for twin in twins]
    on_lines = tuple(stage for stages in zip(*routes, strict=True) for stage in stages)
    return on_lines if method.rule or n <= 2 else _with_train(kind, on_lines, train)


def _with_train(kind: Kind, on_lines: Route, train: TrainIntegral) -> Route:
    """The cheapest that converges goes first, as `python -m benchmarks trains` measures it."""
    can_bend, usual_budget = isinstance(kind.returns, Mixture), on_lines[0].default_budget
    if train.n_axes <= (_MAX_GRID_VARIABLES if can_bend else _MAX_STRAIGHT_VARIABLES):
        # Where the train brings a larger budget, the grids get no more of it than they would have alone.
        cap = usual_budget if train.default_budget > usual_budget else np.inf
        grids = (stage for stage in on_lines if can_bend or not stage.reserve)
        return *(dataclasses.replace(stage, cap=cap) for stage in grids), train
    if kind.rainbow or not can_bend:
        return train, *(dataclasses.replace(stage, stand_in=True) for stage in on_lines if not stage.reserve)
    # On a basket, Sobol points on bent lines reach shorter maturities than a train does.
    return on_lines if train.n_axes > _MAX_TRAIN_BASKET else (dataclasses.replace(train, cap=usual_budget), *on_lines)


def _on_lines(kind: Kind, method: Fourier, n: int, shape: Shape) -> Integrals:
    """A random clock gets an axis of its own. With few variables, a cheaper integral without it is tried first."""
    is_mixture = isinstance(kind.returns, Mixture)
    has_clock = is_mixture and kind.returns.clock.random  # type: ignore[attr-defined]
    is_normal, may_bend = is_mixture and not has_clock, method.tuned and method.damping is None
    first, last = _FIRST_GRID * n**3, _LAST_GRID if n > 2 else _LAST_GRID // 16
    axis = Hermite() if not method.tuned else _NORMAL_AXIS if is_normal else _HEAVY_AXIS
    hardness = _RAINBOW_HARDNESS if kind.rainbow else min(_BASKET_HARDNESS, _SHARED_HARDNESS / n)
    whole = n == 2 and shape.joint and not shape.twin  # One straight transform costs less than two bent ones.
    bent = shape._replace(hardness=hardness * (may_bend and not whole))
    rule = ReadyMade((_RATE,) * n, first, last)
    grids = [Integral(Straight, (axis,) * n, rule, options=(bent if is_normal else shape,))]
    if isinstance(method.rule, FixedGrid):
        return (dataclasses.replace(grids[0], rule=method.rule),)
    if has_clock and may_bend:
        rule = ReadyMade((_RATE,) * n + (_CLOCK_RATE,), 2 * first, _LAST_GRID if n > 2 else _LAST_GRID // 4)
        clocked = Integral(Clocked, (_NORMAL_AXIS,) * n + (_CLOCK_AXIS,), rule, options=(bent,))
        grids = [dataclasses.replace(grids[0], formula=LightTailed), clocked] if n < _CLOCKED else [clocked]
    sampled = dataclasses.replace(grids[-1], rule=method.rule if isinstance(method.rule, Sobol) else _SOBOL)
    if is_mixture and may_bend and not kind.rainbow:  # Sobol points can pass closer to the poles than a grid can.
        sampled = dataclasses.replace(sampled, options=(shape._replace(hardness=_SAMPLED_HARDNESS),))
    if isinstance(method.rule, Sobol) or (method.rule is None and n > _MAX_GRID_VARIABLES):
        return (sampled,)
    adaptive = dataclasses.replace(grids[-1], rule=method.rule or _ADAPTIVE, reserve=True)
    if method.rule:
        return (adaptive,)
    if n > 2:
        return *grids, adaptive
    return *grids, dataclasses.replace(adaptive, options=(adaptive.options[0]._replace(last_resort=shape.twin),))  # type: ignore[attr-defined]
