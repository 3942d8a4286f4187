"""The entry point of calibration."""

import dataclasses
import numbers
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.calibration.coordinates import Bounds, check_constraints
from odhaq_jax.calibration.copula import fit_copula
from odhaq_jax.calibration.entries import with_values
from odhaq_jax.calibration.optimisers import Progress, TimeLimit
from odhaq_jax.calibration.quote import Quote
from odhaq_jax.calibration.result import Calibration, warnings_of
from odhaq_jax.calibration.robust import LOSSES
from odhaq_jax.calibration.search import FitProblem, search
from odhaq_jax.calibration.surface.fit import check_surface_settings, fit_surface
from odhaq_jax.calibration.targets import gather
from odhaq_jax.calibration.verdict import inside_spread, share_inside, without_impossible
from odhaq_jax.market import Market
from odhaq_jax.models.base import Model
from odhaq_jax.models.copula import Copula
from odhaq_jax.models.surface.model import Surface
from odhaq_jax.numerics.precision import in_float64
from odhaq_jax.numerics.pytree import is_traced, require
from odhaq_jax.progress import task

MAX_STARTS = 1000
SECONDS_PER_ASSET = 120.0


def calibrate(
    model: Model,
    quotes: Iterable[Quote] | Quote,
    market: Market,
    *,
    weights: str | Array = None,
    fixed: Iterable[str] | Mapping[str, float] = (),
    bounds: Bounds | None = None,
    starts: int = 1,
    optimizer: Any = None,
    rtol: float | None = None,
    max_steps: int = 1000,
    progress: Progress | None = None,
    loss: str = "squares",
    max_seconds: float | None = None,
) -> Calibration:
    """Fit a model to `quotes` by least squares in price, starting from `model`.

    Each margin of a `Copula` is fitted to the quotes on its asset alone, and then the correlation to the others. A
    `Surface` is fitted to lie between bid and ask instead, and names the quotes that it has `given_up`.

    Args:
        model: Any model. Its parameters are named as in Python: "nu", "sigma[1]", "corr[0, 2]", "own[0].theta".
        quotes: Quotes on any options.
        market: Spots, rate and dividends, which are not fitted.
        weights: What multiplies each error: "vega" for one over the vega, which fits volatilities; "bid-ask" for one
            over half the spread; or a number for each contract.
        fixed: The names of parameters to hold, or a mapping from names to values. A name covers all entries under it.
        bounds: For any parameter, `(lower, upper)`, with None for an open end. They take the place of the wide
            bounds that the parameters of the built-in models have otherwise.
        starts: How many starts to try. All but the first are scattered around `model`, the same way each time.
        optimizer: An optax optimiser, such as `optax.lbfgs()`, in place of Levenberg-Marquardt.
        rtol: Each price is good to `rtol * (price + level / 100)`, where `level` is the discounted forward. The default
            is 1e-6 on one asset, 1e-5 on two, 1e-4 up to six and 1e-3 beyond. Where that default is out of
            reach, an error of a hundredth of the fit's own is accepted.
        max_steps: The most models to try from each start.
        progress: Called with each valid model tried and its RMSE.
        loss: "squares", or "robust" for Cauchy's loss, under which a few stale quotes do not drag the fit.
        max_seconds: When to stop and give the best model so far. The default is two minutes for each asset.

    Warns:
        ConvergenceWarning: If `converged` is false. It says why.
        IdentificationWarning: If `unidentified` is not empty.
        FitWarning: If `explained` is under a half, if `at_bounds` is not empty, or if quotes that no model can match
            are left out.

    >>> quotes = [oj.Quote(oj.Call(100.0, 1.0), price=7.97), oj.Quote(oj.Put(90.0, 1.0), volatility=0.2)]
    >>> fit = oj.calibrate(oj.GBM(0.3), quotes, oj.Market(100.0))
    >>> fit.converged, fit.model.sigma.round(3).tolist()
    (True, [0.2])
    """
    settings = weights, fixed, bounds, starts, optimizer, rtol, max_steps, progress, loss, max_seconds
    fit = fit_quietly(model, quotes, market, *settings)
    for warning in warnings_of(fit):
        warnings.warn(warning, stacklevel=2)
    return fit


@in_float64
def fit_quietly(
    model: Model,
    quotes: Iterable[Quote] | Quote,
    market: Market,
    weights: str | Array,
    fixed: Iterable[str] | Mapping[str, float],
    bounds: Bounds | None,
    starts: int,
    optimizer: Any,
    rtol: float | None,
    max_steps: int,
    progress: Progress | None,
    loss: str,
    max_seconds: float | None,
) -> Calibration:
    """`calibrate`, which leaves the `warnings_of` its result to the caller."""
    model, market = _checked(model, market)
    require(isinstance(loss, str) and loss in LOSSES, f'loss must be "squares" or "robust", got {loss!r}')
    clock = _time_limit(max_seconds, model.n_assets)
    _check_settings(starts, optimizer, rtol, max_steps)
    check_surface_settings(model, weights, starts, optimizer)
    targets = gather(quotes, market)
    model = with_values("fixed", model, fixed) if isinstance(fixed, Mapping) else model
    fixed, bounds = (fixed,) if isinstance(fixed, str) else tuple(fixed), bounds or {}
    check_constraints(model, fixed, bounds)
    weights = without_impossible(targets, targets.weights(weights))
    settings = weights, fixed, bounds, starts, optimizer, rtol, max_steps, progress
    with task(f"Fitting {type(model).__name__} to {len(targets.price):,} quotes", unit="models tried") as fitting:
        problem = FitProblem(targets, market, *settings, fitting, loss, clock)
        fit = _fit(model, problem)
    return dataclasses.replace(fit, inside=share_inside(inside_spread(targets, fit.prices)))


def _fit(model: Model, problem: FitProblem) -> Calibration:
    if isinstance(model, Surface):
        return fit_surface(model, problem)
    return fit_copula(model, problem) if isinstance(model, Copula) else search(model, problem)


def _time_limit(max_seconds: Any, n_assets: int) -> TimeLimit:
    positive = max_seconds is None or (isinstance(max_seconds, numbers.Real) and float(max_seconds) > 0)
    require(positive, f"max_seconds must be a positive number, or math.inf for no limit, got {max_seconds!r}")
    return TimeLimit(SECONDS_PER_ASSET * n_assets if max_seconds is None else float(max_seconds))


def _checked(model: Any, market: Any) -> tuple[Model, Market]:
    order = "calibrate takes a model such as NIG(10, -3, 0.3), the quotes and a Market, in that order"
    require(isinstance(model, Model) and isinstance(market, Market), order)
    require(not is_traced((model, market)), "calibrate needs concrete values: it cannot run under jit, vmap or grad")
    model, market = (jax.tree.map(lambda leaf: np.asarray(leaf, float), each).replace() for each in (model, market))
    require(len(market.spot) == model.n_assets, f"spot has {len(market.spot)} entries for {model.n_assets} assets")
    return model, market


def _check_settings(starts: Any, optimizer: Any, rtol: Any, max_steps: Any) -> None:
    whole = isinstance(starts, numbers.Integral) and 1 <= int(starts) <= MAX_STARTS
    require(whole, f"starts must be a whole number from 1 to {MAX_STARTS}, got {starts!r}")
    whole = isinstance(max_steps, numbers.Integral) and int(max_steps) > 0
    require(whole, f"max_steps must be a positive whole number, got {max_steps!r}")
    small = rtol is None or (isinstance(rtol, numbers.Real) and 0 < float(rtol) < 1)
    require(small, f"rtol must lie between 0 and 1, got {rtol!r}")
    usable = optimizer is None or (hasattr(optimizer, "init") and hasattr(optimizer, "update"))
    require(usable, f"optimizer must be an optax optimiser, such as optax.lbfgs(), got {optimizer!r}")
