"""Which formulas price a contract under a copula or a factor model, in what order, and on which rules."""

import dataclasses
import math

from odhaq_jax.engine.stage import Route
from odhaq_jax.methods.formula import Formula
from odhaq_jax.methods.integral import Integral, Integrals, with_rule
from odhaq_jax.methods.marginals.basket import SmileBasket, SplitSmileBasket, SteepSmileBasket, UnturnedBasket
from odhaq_jax.methods.marginals.rainbow import CommonFactorRainbow, CopulaRainbow, FourAssetRainbow, SteepCopulaRainbow
from odhaq_jax.methods.method import IntegralMethod, Kind
from odhaq_jax.models.copula import CopulaReturns
from odhaq_jax.models.factor import FactorReturns
from odhaq_jax.numerics.pytree import require
from odhaq_jax.quadrature.axes import Axis, Interval, SteepNormal
from odhaq_jax.quadrature.grids import AdaptiveSparseGrid, ReadyMade
from odhaq_jax.quadrature.sobol import Sobol

MAX_RAINBOW_ASSETS = 50

_PANELS, _MORE_PANELS = 32, 96  # The panels in a table: usually, and for laws with very sharp peaks.
# Tuned: see `python -m benchmarks.constants marginals.stages`.
# The most axes on which grids are tried, for a basket and for a minimum or maximum.
_BASKET_GRID, _RAINBOW_GRID = 7, 4
# The `ReadyMade` rates of a basket's first axis, of a minimum's first axis and of the others, and how fast that last
# one grows along the axes. Then the nodes in the first grid, per square of the number of axes, and in the last.
_LINE_RATE, _LEVEL_RATE, _RATE, _FADE, _FIRST, _LAST = 0.7, 1.5, 0.8, 0.3, 30, 500_000
_FOUR_RULES = 60  # nodes that take in four rules over the levels, as three can all miss a sharp peak and agree
# A front may lie as near to the end of its piece as it likes, so even the first rule reaches out to 6.5 deviations.
_SPLIT_AXIS, _MOST_SPLIT_ASSETS = SteepNormal(6), 4
_ADAPTIVE, _SOBOL = AdaptiveSparseGrid(), Sobol()


@dataclasses.dataclass(frozen=True)
class _Levels(Interval):
    """An interval with larger rules, for the steep steps that a sharply peaked law gives the integrand."""

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(round(self.least * 1.35**level) for level in range(14))


def is_tabulated(returns: object) -> bool:
    return isinstance(returns, CopulaReturns | FactorReturns)


def tabulated_stages(kind: Kind, method: IntegralMethod) -> Route:
    return with_rule(_formulas(kind), method.rule)


def _formulas(kind: Kind) -> Integrals:
    n, n_common = kind.n_assets, getattr(kind.returns, "n_common", 0)
    if not kind.rainbow or n == 1:
        return _baskets(kind, n_common)
    limit = f"Conditioning has a limit of {MAX_RAINBOW_ASSETS} assets in a minimum or maximum under this model"
    require(n <= MAX_RAINBOW_ASSETS, f"{limit}, got {n}: use MonteCarlo()")
    if n_common:
        axes: tuple[Axis, ...] = (_Levels(16),) + (SteepNormal(3 if n_common < 3 else 1),) * n_common
        return _stages((CommonFactorRainbow,) * 2, axes, _LINE_RATE, _RAINBOW_GRID)
    axes = (_Levels(),) + (SteepNormal(1),) * (n - 3)
    route = _stages((CopulaRainbow, SteepCopulaRainbow), axes, _LEVEL_RATE, _RAINBOW_GRID)
    if n != 4:
        return route
    first = Integral(
        FourAssetRainbow, (_Levels(10),), ReadyMade((_LEVEL_RATE,), _FOUR_RULES, _LAST), options=(_PANELS,)
    )
    return first, dataclasses.replace(route[0], reserve=True), *route[1:]


def _baskets(kind: Kind, n_common: int) -> Integrals:
    across = (SteepNormal(),) * (kind.n_assets + n_common - 1)
    along = () if kind.digital and across else (SteepNormal(2),)
    formulas = SmileBasket, *[UnturnedBasket] * bool(n_common), SteepSmileBasket
    *grids, sampled = _stages(formulas, along + across, _LINE_RATE, _BASKET_GRID)
    if isinstance(kind.returns, CopulaReturns) and 1 < kind.n_assets <= _MOST_SPLIT_ASSETS:
        axes = *along, _SPLIT_AXIS, *across[1:]
        grids.append(dataclasses.replace(grids[-1], formula=SplitSmileBasket, axes=axes))
    return *grids, sampled


def _stages(
    formulas: tuple[type[Formula], ...], axes: tuple[Axis, ...], first_rate: float, most_axes: int
) -> Integrals:
    """The first formula takes ready-made grids, all but the last the adaptive grid, and the last Sobol points."""
    sampled = Integral(formulas[-1], axes, _SOBOL, reserve=True, options=(_MORE_PANELS,))
    if len(axes) > most_axes:
        return dataclasses.replace(sampled, reserve=False, options=(_PANELS,)), sampled
    rates = (first_rate, *(_RATE + _FADE * math.log1p(k) for k in range(len(axes) - 1)))
    first = max(_FIRST * len(axes) ** 2, _FOUR_RULES * isinstance(axes[0], _Levels))
    grids = Integral(formulas[0], axes, ReadyMade(rates, first, _LAST), options=(_PANELS,))
    return grids, *(dataclasses.replace(sampled, formula=each, rule=_ADAPTIVE) for each in formulas[:-1]), sampled
