"""What each shock does to a market, or to a model's parameters."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from odhaq_jax.books.parts import Floats
from odhaq_jax.market import Forwards, Market
from odhaq_jax.models.base import Model
from odhaq_jax.models.bates import Bates
from odhaq_jax.models.cgmy import CGMY
from odhaq_jax.models.factor import FactorModel
from odhaq_jax.models.heston import Heston
from odhaq_jax.models.margins import MarginModel
from odhaq_jax.models.mixtures import NIG
from odhaq_jax.numerics.pytree import require

_Move: TypeAlias = Callable[[Floats], Floats]


def shift_market(market: Market, spots: Floats, rate: float) -> Market:
    """Change the `spots` by these fractions, and add to the `rate`. Given forwards move with their spot."""
    factors, dividends = 1 + spots, market.by_asset()
    if spots.any() and any(isinstance(own, Forwards) for own in dividends):
        for asset, own in enumerate(dividends):
            if isinstance(own, Forwards):
                dividends[asset] = own.replace(prices=own.prices * factors[asset])
        market = market.replace(dividend=dividends)
    return market.moved(market.spot * factors, rate, 0.0)


def shift_volatility(model: Model, shifts: Floats) -> Model:
    """Turn each asset's dial, the model's own volatility, by one of `shifts`. A model with none is refused by name."""
    return _moved(model, lambda volatility: volatility + shifts) if shifts.any() else model


def dials(model: Model) -> Floats:
    """How far each asset's dial can be turned down."""
    return np.sqrt([min(model.v0, model.theta)]) if isinstance(model, Heston | Bates) else _volatilities(model)


def shift_correlation(model: Model, shifts: Floats) -> Model:
    """Add a symmetric matrix to the correlations, and leave each asset's own law as it is."""
    if not shifts.any():
        return model
    if isinstance(model, NIG):
        _require_martingale(model)
        scale = np.sqrt(np.diagonal(model.Delta))
        skew, covariance = model.Delta @ model.beta, model.Delta + shifts * np.outer(scale, scale)
        require(np.linalg.eigvalsh(covariance)[0] > 0, "the correlations of Delta must stay positive definite")
        beta = np.linalg.solve(covariance, skew)
        return model.replace(alpha=np.sqrt(model.alpha**2 + (beta - model.beta) @ skew), beta=beta, Delta=covariance)
    name = type(model).__name__
    require(np.shape(corr := _field(model, "corr")) == shifts.shape, f"{name} has no matrix of correlations to shock")
    return model.replace(corr=corr + shifts)


def _moved(model: Any, move: _Move) -> Model:
    def checked(old: Floats) -> Floats:
        require((new := move(old)) >= 0, "volatility must not fall below zero", new)
        return new

    if isinstance(model, MarginModel):
        old = _volatilities(model)

        def of_asset(asset: int) -> _Move:
            return lambda own: move(np.full(len(old), own[0]))[[asset]]

        margins = [_moved(margin, of_asset(asset)) for asset, margin in enumerate(model.margins)]
        return model.replace(margins=margins)
    if isinstance(model, Heston | Bates):
        roots = {name: np.sqrt([getattr(model, name)]) for name in ("v0", "theta")}
        return model.replace(
            **{name: getattr(model, name) + (checked(root) ** 2 - root**2)[0] for name, root in roots.items()}
        )

    old = _volatilities(model)
    new = checked(old)
    if not isinstance(model, NIG | CGMY | FactorModel):
        return model.replace(sigma=new.reshape(np.shape(model.sigma)))
    require((old > 0) & (new > 0), f"under {type(model).__name__}, volatility must stay above zero", new)
    return _scaled(model, new / old)


def _scaled(model: NIG | CGMY | FactorModel, factors: Floats) -> Model:
    """The model in which each asset's log return is so many times as large."""
    if isinstance(model, NIG):
        _require_martingale(model)
        return model.replace(beta=model.beta / factors, Delta=model.Delta * np.outer(factors, factors))
    if isinstance(model, CGMY):
        return model.replace(C=model.C * factors[0] ** model.Y, G=model.G / factors[0], M=model.M / factors[0])
    own = [_moved(each, factor.__mul__) for each, factor in zip(model.own, factors, strict=True)]
    return model.replace(own=own, loadings=model.loadings * factors[:, None])


def _volatilities(model: Any) -> Floats:
    """`sigma` where the model has one, the root of `v0`, or else the deviation of a year's log return."""
    if isinstance(model, MarginModel):
        return np.hstack(list(map(_volatilities, model.margins)))
    if isinstance(model, FactorModel):
        own, common = (np.hstack(list(map(_volatilities, each))) for each in (model.own, model.common))
        return np.sqrt(own**2 + model.loadings**2 @ common**2)
    if isinstance(model, Heston | Bates):
        return np.sqrt([model.v0])
    if isinstance(model, NIG):
        skew = model.Delta @ model.beta
        gap = model.alpha**2 - model.beta @ skew
        return np.sqrt(model.delta / np.sqrt(gap) * (np.diagonal(model.Delta) + skew**2 / gap))
    if isinstance(model, CGMY):
        return np.sqrt([model.C * math.gamma(2 - model.Y) * (model.G ** (model.Y - 2) + model.M ** (model.Y - 2))])
    sigma = _field(model, "sigma")
    has_one = sigma is not None and np.size(sigma) == model.n_assets
    require(has_one, f"{type(model).__name__} has no volatility to shock: give it a field sigma, with one per asset")
    return np.ravel(sigma)


def _field(model: Model, name: str) -> Any:
    return getattr(model, name) if name in model._leaf_names else None


def _require_martingale(model: NIG) -> None:
    require(model.drift == "martingale", 'NIG with drift="marginal" takes no shock, which would move its forwards')
