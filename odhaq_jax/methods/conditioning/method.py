"""Which conditioned formulas price a kind of contract, in what order, and on which rules."""

import dataclasses
import math

from odhaq_jax.engine.stage import Route
from odhaq_jax.methods.clock_axis import CLOCK_AXIS
from odhaq_jax.methods.conditioning.basket import FlatBasket, FoldedBasket, MonotoneBasket, SteepBasket
from odhaq_jax.methods.conditioning.closed_forms import Black, MertonSeries, Stulz
from odhaq_jax.methods.conditioning.rainbow import FactorRainbow, FewFactorRainbow, FlatRainbow, LineRainbow
from odhaq_jax.methods.conditioning.sequential import SequentialRainbow, SteepRainbow
from odhaq_jax.methods.formula import Formula
from odhaq_jax.methods.integral import Integral, Integrals, with_rule
from odhaq_jax.methods.marginals.jumps import GivenJumps
from odhaq_jax.methods.method import IntegralMethod, Kind
from odhaq_jax.quadrature.axes import Axis, Interval, Normal, SteepNormal
from odhaq_jax.quadrature.base import Rule
from odhaq_jax.quadrature.even import Series, SingleNode
from odhaq_jax.quadrature.grids import AdaptiveSparseGrid, ReadyMade
from odhaq_jax.quadrature.sobol import Sobol

# Tuned: see `python -m benchmarks.constants conditioning.method`.
# The most assets for which each is tried: a basket on grids, a basket that may cross the strike several times, and
# Genz's method for a minimum or maximum, on grids and on Sobol points.
_BASKET_GRID, _FOLDED, _SEQUENCE_GRID, _SEQUENCE = 21, 6, 6, 12
# The `ReadyMade` rates of the clock, of a basket's factors and of Genz's conditions. A fade is how fast the rate grows
# along the axes. `_FIRST` is the nodes in the first grid, per square of the number of axes.
_CLOCK_RATE, _FACTOR_RATE, _FACTOR_FADE, _CONDITION_RATE, _CONDITION_FADE, _FIRST = 0.6, 1.0, 0.3, 1.0, 0.2, 22
_LAST_GRID = 150_000
_GRID_SUFFICES = 4  # With more axes than this, a traced basket also compiles the stage on Sobol points.

_ADAPTIVE, _SOBOL = AdaptiveSparseGrid(), Sobol()


class Conditioning(IntegralMethod):
    """Integrate a closed form over the clock and the factors that it is conditioned on.

    It serves GBM, Variance Gamma, NIG, Merton's model, surfaces, copulas and factor models.

    >>> inputs = oj.GBM([0.2, 0.3], corr=0.5), oj.BasketPut(100, 1.0), oj.Market([100, 100])
    >>> print(oj.price(*inputs, rtol=1e-4, method=oj.Conditioning()).value.round(2))
    8.68
    """


def mixture_stages(kind: Kind, method: Conditioning) -> Route:
    """For GBM, and for GBM on a random clock."""
    clock = (CLOCK_AXIS,) * kind.returns.clock.random  # type: ignore[attr-defined]
    return with_rule(_Formulas(kind.n_assets, clock).stages(kind.rainbow), method.rule)


def merton_stages(kind: Kind, method: Conditioning) -> Route:
    """The stages of normal log prices, for each number of jumps."""
    if kind.n_assets == 1:
        return (Integral(MertonSeries, (), Series()),)
    normal = [stage for stage in _Formulas(kind.n_assets, ()).stages(kind.rainbow) if stage.differentiable]
    given = tuple(dataclasses.replace(stage, formula=GivenJumps, options=(stage.formula,)) for stage in normal)
    return with_rule(given, method.rule)


@dataclasses.dataclass
class _Formulas:
    """The formulas for so many assets whose log prices are normal, given the `clock` if there is one."""

    n_assets: int
    clock: tuple[Axis, ...]

    def stages(self, rainbow: bool) -> Integrals:
        if self.n_assets == 1:
            return self._on_grids(Black, (), ())
        return self._rainbows() if rainbow else self._baskets()

    def _baskets(self) -> Integrals:
        axes, n = (SteepNormal(),) * (self.n_assets - 1), self.n_assets
        rates = tuple(_FACTOR_RATE + _FACTOR_FADE * math.log1p(k) for k in range(n - 1))
        route = self._on_grids(MonotoneBasket, axes, rates) if n <= _BASKET_GRID else ()
        if n <= _FOLDED:
            route += self._stage(FlatBasket, axes, _ADAPTIVE), self._stage(FoldedBasket, axes, _SOBOL)
        return *route, self._stage(SteepBasket, axes, _SOBOL, reserve=len(axes + self.clock) <= _GRID_SUFFICES)

    def _rainbows(self) -> Integrals:
        n, route = self.n_assets, ()  # type: tuple[int, Integrals]
        conditions, factors = (SteepNormal(2),) + (SteepNormal(),) * (n - 2), (Interval(),) + (SteepNormal(),) * n
        if n == 2:
            route = self._on_grids(Stulz, (), ())
            # For prices that Stulz's formula loses in rounding.
            route += (self._stage(SequentialRainbow, conditions, _ADAPTIVE),)
        elif n <= _SEQUENCE_GRID:
            rates = tuple(_CONDITION_RATE + _CONDITION_FADE * k for k in range(n - 1))
            route = self._on_grids(SequentialRainbow, conditions, rates)
        route += (self._stage(FewFactorRainbow, factors, _ADAPTIVE),)
        if n <= _SEQUENCE:
            route += (self._stage(SteepRainbow, conditions, _SOBOL, reserve=n == 2),)
        route += (self._stage(FactorRainbow, factors, _SOBOL, reserve=n <= _SEQUENCE),)
        others = (Normal(),) * (n - 1)
        return *route, self._stage(FlatRainbow, others, _ADAPTIVE), self._stage(LineRainbow, others, _SOBOL)

    def _on_grids(self, formula: type[Formula], axes: tuple[Axis, ...], rates: tuple[float, ...]) -> Integrals:
        """Ready-made grids, and then the adaptive one."""
        if not axes + self.clock:
            return (Integral(formula, (), SingleNode()),)
        rates += (_CLOCK_RATE,) * len(self.clock)
        rule = ReadyMade(rates, first=min(_FIRST * len(rates) ** 2 * 2 ** len(self.clock), 2000), last=_LAST_GRID)
        return self._stage(formula, axes, rule, reserve=False), self._stage(formula, axes, _ADAPTIVE)

    def _stage(self, formula: type[Formula], axes: tuple[Axis, ...], rule: Rule, reserve: bool = True) -> Integral:
        return Integral(formula, axes + self.clock, rule, reserve=reserve)
