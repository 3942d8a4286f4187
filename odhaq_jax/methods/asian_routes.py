"""Which formulas price a kind of Asian, and in what order."""

import math

from odhaq_jax.contracts.asian import MAX_FIXINGS
from odhaq_jax.contracts.options import Payoff
from odhaq_jax.methods.conditioning.asian_basket import AveragedBasket
from odhaq_jax.methods.conditioning.method import Conditioning
from odhaq_jax.methods.convolution.convolution import ConvolutionGrid
from odhaq_jax.methods.formula import Kind, Method, Route, Stage
from odhaq_jax.methods.montecarlo.paths import coordinates_of
from odhaq_jax.methods.montecarlo.sampled import SampledAverage, SobolPaths, diffuses
from odhaq_jax.models.base import Model
from odhaq_jax.models.mixtures import GBM
from odhaq_jax.numerics.pytree import require
from odhaq_jax.quadrature.axes import Interval, SteepNormal
from odhaq_jax.quadrature.base import Rule
from odhaq_jax.quadrature.grids import AdaptiveSparseGrid, ReadyMade
from odhaq_jax.quadrature.sobol import Sobol
from odhaq_jax.quadrature.two_levels import TwoLevels

# Measured on random contracts. Jumps widen the range and sharpen the peak, so they start on a finer grid.
_GBM_GRIDS = (
    ConvolutionGrid(128, 8, 1e-3).stage(),
    ConvolutionGrid(512, 14, 0.0).stage(),
    ConvolutionGrid(4096, 14, 0.0).stage(reserve=True),
)
_JUMP_GRIDS = (
    ConvolutionGrid(512, 8, 1e-3).stage(),
    ConvolutionGrid(4096, 12, 1e-6).stage(),
    ConvolutionGrid(32768, 12, 0.0).stage(),
    ConvolutionGrid(262144, 12, 0.0).stage(reserve=True),
)
# A basket's modes in time, as the most of them and the most axes that they may make.
_FEW_MODES, _MANY_MODES, _LEAST_MODES = (26, 72), (130, 400), 6
_GRID_ASSETS, _TWO_SLOW_MODES, _ADAPTIVE_LEGS = 21, 3, 18
_LAST_GRID, _FACTOR_FADE, _MODE_FADE = 100_000, 0.8, 1.3

# The numbers of assets at which a European has the default tolerance of these Asians.
_BASKET_DIFFICULTY, _SAMPLED_DIFFICULTY = 5, 7


def check_greeks(returns: object, payoff: Payoff, wanted: bool) -> None:
    smooth = len(payoff.weights) == 1 or (diffuses(returns) and not payoff.rainbow)
    scope = "greeks serve an Asian on one asset, or on a basket under GBM"
    require(smooth or not wanted, f"{scope}: this one is priced on paths, which give no gamma; take jax.grad for delta")


def difficulty(model: Model, payoff: Payoff, held: int) -> int:
    """How many assets a European has whose default tolerance suits an Asian on so many that are `held`."""
    least = _BASKET_DIFFICULTY if isinstance(model, GBM) and not payoff.rainbow else _SAMPLED_DIFFICULTY
    return held if held <= 1 else max(held, least)


def asian_route(method: Method | None, kind: Kind, n_steps: int) -> Route:
    """`Fourier()` stands for the convolution."""
    conditions = diffuses(kind.returns) and not kind.rainbow
    if method is not None:
        plain = method.rule is None and getattr(method, "damping", None) is None
        require(plain, "an Asian has rules of its own, and no damping: leave method unset")
        serves = conditions if isinstance(method, Conditioning) else kind.n_assets == 1
        scope = "Fourier prices an Asian on one asset, and Conditioning one on a basket under GBM"
        require(serves, f"{scope}: for this one leave method unset, or use MonteCarlo()")
    if kind.n_assets == 1 and not isinstance(method, Conditioning):
        return _GBM_GRIDS if diffuses(kind.returns) else _JUMP_GRIDS
    if not conditions:
        return (_sampled(kind, n_steps, reserve=False),)
    return *_baskets(kind.n_assets, n_steps), _sampled(kind, n_steps, reserve=True)


def _sampled(kind: Kind, n_steps: int, reserve: bool) -> Stage:
    try:
        axes = (Interval(),) * coordinates_of(kind.returns, n_steps).total
    except ValueError as error:
        raise ValueError(
            "an Asian on several assets is priced on paths, and this model has no exact sampling"
        ) from error
    return Stage(SampledAverage, axes, SobolPaths(prices=n_steps * kind.n_assets), reserve)


def _baskets(n_assets: int, n_steps: int) -> Route:
    def stage(rule: Rule, modes: int, slow: int = MAX_FIXINGS, reserve: bool = True) -> Stage:
        modes = min(modes, n_steps)
        return Stage(AveragedBasket, (SteepNormal(),) * (modes * n_assets - 1), rule, reserve, options=(modes, slow))

    few, many = (max(min(most, axes // n_assets), _LEAST_MODES) for most, axes in (_FEW_MODES, _MANY_MODES))
    if n_assets > _GRID_ASSETS:
        return (stage(Sobol(), many, reserve=False),)
    slow = 1 + (n_assets <= _TWO_SLOW_MODES)
    pairs = [(mode, factor) for mode in range(slow) for factor in range(n_assets)][1:]
    rates = tuple(1 + _MODE_FADE * mode + _FACTOR_FADE * math.log(max(factor, 1)) for mode, factor in pairs)
    first = stage(TwoLevels(ReadyMade(rates, first=len(rates), last=_LAST_GRID)), few, slow, reserve=False)
    adaptive = (stage(AdaptiveSparseGrid(), n_steps),) * (n_steps * n_assets <= _ADAPTIVE_LEGS)
    return first, *adaptive, stage(Sobol(), many)
