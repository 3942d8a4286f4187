"""Lays out the conditioned integrals of a contract."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from odhaq_jax.conditioning.basket import Directions, FoldedBasket, MonotoneBasket
from odhaq_jax.conditioning.factors import Factors, common_factors, principal, root_of, without_ridge
from odhaq_jax.conditioning.rainbow import FactorRainbow, LineRainbow
from odhaq_jax.conditioning.sequential import Conditions, SequentialRainbow, conditions_of
from odhaq_jax.conditioning.term import Conditioned, is_mostly_still
from odhaq_jax.formula.clock_axis import clock_axis
from odhaq_jax.formula.contract import Contract, middle
from odhaq_jax.formula.terms import Closed, Formula, Integral, Method, forward_contract
from odhaq_jax.models.mixtures import Mixture
from odhaq_jax.numerics.pytree import Array, require
from odhaq_jax.quadrature.axes import Axis, Interval, Normal, SteepNormal
from odhaq_jax.quadrature.base import Rule
from odhaq_jax.quadrature.grids import AdaptiveSparseGrid
from odhaq_jax.quadrature.sobol import Sobol

_MAX_BASKET_GRID, _MAX_RAINBOW_GRID = 21, 5  # factors
_MAX_COARSEST_GRID = 50_000  # nodes; past it, a few steps would spend the budget
_MAX_FOLDED_ASSETS, _MAX_SEQUENCE_GRID, _MAX_SEQUENCE = 6, 6, 12  # assets
_STEEPEST = 12.0
_RESOLVED = (0.5, 1.0, 2.0, 2.8, 4.0, 5.6, 8.0, 11.0, 16.0, 22.0, 32.0)  # the steepness that each level's rule can see
_POOR_ALIGNMENT = 0.08
_LITTLE_OWN_VARIANCE = 4e-4

_Candidate = tuple[Callable[..., Conditioned], Factors | Conditions, tuple[Axis, ...], Rule]


class Conditioning(Method):
    """Integrate a closed form over the clock and the factors that it is conditioned on. For GBM, VG and NIG."""

    name = "conditioning"

    def formulas(self, contract: Contract, strikes: Array) -> Iterator[Formula]:
        payoff, returns = contract.payoff, contract.law.returns
        require(
            isinstance(returns, Mixture),
            "Conditioning needs a model that is normal given a clock: GBM, VarianceGamma or NIG; use Fourier()",
        )
        strike, side = middle(strikes), payoff.side
        closed, factor = Closed(np.zeros(len(payoff.weights))), 1.0
        if payoff.underlying == "basket" and side * contract.score(strike) < 0:
            side, closed, factor = -side, forward_contract(payoff, side), -1.0 if payoff.digital else 1.0
        distance, anchored = _clock_layout(contract, strikes, side)
        candidates = _baskets(contract, strike) if payoff.underlying == "basket" else _rainbows(contract)
        floor = 0.0 if payoff.underlying == "basket" else _rainbow_floor(contract)
        for kind, factors, axes, rule in candidates:
            term = kind(factors, side, distance, anchored)
            if returns.clock.random:
                axes = (*axes, clock_axis(returns.clock, distance, term.rise(payoff)))
            # A closed form has no axis left, and one that it ignores spares every rule a special case.
            integral = Integral(term, axes or (Normal(),), self.rule or rule, factor=factor)
            yield Formula(self.name, closed, (integral,), patience=term.patience, floor=floor)
            if self.rule:
                return


def _clock_layout(contract: Contract, strikes: Array, side: int) -> tuple[float, float]:
    """How many deviations the clock has to carry the underlying before the integrand matters, and `anchored`."""
    anchored = is_mostly_still(contract.law.returns.clock)
    scores = side * contract.score(strikes[[0, -1]], np.exp(contract.law.location) if anchored else None)
    # In the money, only a digital stays at its resting value until the underlying can reach the strike.
    distance = max(scores.min(), -scores.max() if anchored and contract.payoff.digital else 0.0, 0.0)
    # A plan must also serve after the spot has moved closer.
    return min(max(distance - 2, 0.0) if contract.flexible else distance, 30.0), float(anchored)


def _rainbow_floor(contract: Contract) -> float:
    """What is lost in one minus a probability and, in a plan, to the ridge that holds twin assets apart."""
    returns = contract.law.returns
    twins = (returns.corr > 1 - 1e-12) & (np.abs(returns.volatility[:, None] - returns.volatility) < 1e-6)
    ridge = 1e-7 * contract.deviations.max() * (twins.sum() - len(twins)) * contract.flexible
    return (4e-15 + ridge) * (1.0 if contract.payoff.digital else contract.notional)


def _baskets(contract: Contract, strike: float) -> Iterator[_Candidate]:
    directions, n_assets = Directions(contract, strike), len(contract.payoff.weights)
    axes = (SteepNormal(),) * (n_assets - 1)
    can_fold = directions.alignment < 0.9 and n_assets <= _MAX_FOLDED_ASSETS
    folds_first = can_fold and directions.alignment < _POOR_ALIGNMENT
    if folds_first:
        factors = directions.steepest()
        yield FoldedBasket, factors, axes, AdaptiveSparseGrid() if _has_rank_one(factors) else Sobol()
    factors = directions.monotone()
    if n_assets <= _MAX_BASKET_GRID and not folds_first:
        yield MonotoneBasket, factors, axes, AdaptiveSparseGrid()
    yield MonotoneBasket, factors, axes, Sobol()
    if can_fold and not folds_first:
        yield FoldedBasket, directions.steepest(), axes, Sobol()


def _rainbows(contract: Contract) -> Iterator[_Candidate]:
    """Each of the first two forms is slow on some contracts that the other finds easy."""
    returns = contract.law.returns
    common, n_assets = common_factors(returns.corr, contract.flexible), len(returns.corr)
    if common is not None and common.own.min() > _LITTLE_OWN_VARIANCE and returns.volatility.min() > 0:
        forms = [_by_factors(contract, common), _in_sequence(contract)]
        if common.loadings.shape[1] >= min(n_assets - 1, 2):
            forms.reverse()
        yield from filter(None, itertools.chain(*zip(*forms, strict=True)))
        if n_assets <= _MAX_SEQUENCE:
            return
    factors = principal(*root_of(returns.corr), returns.volatility)
    still = np.abs(returns.volatility[:, None] * factors.loadings[:, 1:]).max() <= 1e-6 * returns.volatility.max()
    factors = factors if contract.flexible else without_ridge(factors)
    yield LineRainbow, factors, (Normal(),) * (n_assets - 1), AdaptiveSparseGrid() if still else Sobol()


def _by_factors(contract: Contract, common: Factors) -> Iterator[_Candidate | None]:
    """On a grid, if one can serve, and by Sobol."""
    window, levels = _levels(contract, contract.law.returns.volatility * np.sqrt(common.own))
    kind, factor_axes = functools.partial(FactorRainbow, window=window), _factor_axes(common)
    axes = factor_axes if contract.payoff.digital else (levels, *factor_axes)
    few = len(factor_axes) <= _MAX_RAINBOW_GRID + contract.flexible
    coarse = math.prod(axis.sizes[0] for axis in axes) <= _MAX_COARSEST_GRID
    yield (kind, common, axes, AdaptiveSparseGrid()) if few and coarse else None
    yield kind, common, axes, Sobol()


def _in_sequence(contract: Contract) -> Iterator[_Candidate | None]:
    """On a grid, if one can serve, and by Sobol."""
    n_assets = len(contract.payoff.weights)
    if n_assets > _MAX_SEQUENCE:
        yield from (None, None)
        return
    conditions, axes = (
        conditions_of(contract.law, contract.payoff),
        (SteepNormal(2),) + (SteepNormal(),) * (n_assets - 2),
    )
    smooth = n_assets <= _MAX_SEQUENCE_GRID and conditions.steepness < _STEEPEST
    yield (SequentialRainbow, conditions, axes, AdaptiveSparseGrid()) if smooth else None
    yield SequentialRainbow, conditions, axes, Sobol()


def _levels(contract: Contract, deviations: Array) -> tuple[float, Axis]:
    """A window whose outside is negligible, and rules that resolve it from the first on.

    The window has kinks as a function of the factors, and a coarse rule would pass them on to the sparse grid.
    """
    negligible = min(contract.accuracy, 1e-3) * (1e-4 if contract.flexible else 1e-2) / len(deviations)
    window = np.sqrt(-2 * np.log(max(negligible, 1e-17)))
    needed = 0.6 * window**2 * (deviations.max() / deviations.min()) ** 0.35
    return window, Interval(least=min(2 * round(needed / 2), 96))


def _factor_axes(factors: Factors) -> tuple[Axis, ...]:
    """A strong factor starts finer: at its centre alone, an option out of the money would seem worthless.

    Until a rule resolves the factor's front, its surpluses are erratic, and one that is small hides the others.
    """
    steepness = np.sqrt(np.sum(factors.loadings**2 / factors.own[:, None], axis=0))
    return tuple(map(SteepNormal, np.searchsorted(_RESOLVED, steepness).tolist()))


def _has_rank_one(factors: Factors) -> bool:
    return bool(np.abs(factors.loadings[:, 1:]).max() < 1e-6)
