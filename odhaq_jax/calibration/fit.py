"""The entry point of calibration."""

import functools
import numbers
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from odhaq_jax.calibration.coordinates import Bounds, Space, space_around, typical_size
from odhaq_jax.calibration.descent import Outcome, descend
from odhaq_jax.calibration.entries import with_values
from odhaq_jax.calibration.objective import Objective
from odhaq_jax.calibration.optimisers import Progress, Trials
from odhaq_jax.calibration.quote import Quote
from odhaq_jax.calibration.targets import Targets, gather
from odhaq_jax.calibration.uncertainty import standard_errors
from odhaq_jax.calibration.verdict import FitWarning, explained_share, poor_fit, without_impossible
from odhaq_jax.market import Market
from odhaq_jax.models.base import Model
from odhaq_jax.models.diagnosis import check_model, is_users_own
from odhaq_jax.numerics.precision import in_float64
from odhaq_jax.numerics.pytree import Array, is_traced, require
from odhaq_jax.pricing.result import ConvergenceWarning

MAX_STARTS = 1000

_SCATTER = 0.7
_DRAWS = 100
_SAME_COST = 1e-6


class IdentificationWarning(UserWarning):
    """The quotes do not determine some parameters."""


@dataclass(frozen=True, eq=False)
class Calibration:
    """A fitted model. Each array has an entry for each contract, in the order of the quotes.

    Attributes:
        model: The best model found.
        rmse: The root mean square of `residuals`, whatever the weights.
        converged: Whether `model` is a local optimum, and every price meets its tolerance.
        explained: The share of the quotes' time value that the model gives, from 0 to 1, under the fit's weights.
        standard_errors: A tree like the model. An entry is zero if fixed, and infinite if it moves no price.
        unidentified: The names of the entries that the quotes do not determine.
        steps: How many models were tried.
        prices: The model's prices.
        residuals: Model minus market, in price.
        quoted_volatilities: The market's Black volatilities, or NaN where there is none.
        volatility_residuals: Model minus market, in Black volatility, or NaN where either has none.
    """

    model: Any
    rmse: float
    converged: bool
    standard_errors: Any
    unidentified: tuple[str, ...]
    steps: int
    prices: Array = field(repr=False)
    residuals: Array = field(repr=False)
    quoted_volatilities: Array = field(repr=False)
    volatility_residuals: Array = field(repr=False)
    explained: float

    @property
    def verdict(self) -> str:
        """The outcome in plain words."""
        errors = self.volatility_residuals[np.isfinite(self.volatility_residuals)]
        in_volatility = f", {np.sqrt(np.mean(errors**2)):.2%} in volatility" if errors.size else ""
        outcome = "converged" if self.converged else "did not converge"
        subject = f"{type(self.model).__name__} on {len(self.prices):,} quotes"
        return f"{subject} {outcome}: RMSE {self.rmse:.4g}{in_volatility}. {poor_fit(self.explained)}".rstrip()


@in_float64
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
) -> Calibration:
    """Fit a model to `quotes` by least squares in price, starting from `model`.

    Args:
        model: Any model. Its parameters are named as in Python: "nu", "sigma[1]", "corr[0, 2]", "own[0].theta".
        quotes: Quotes on any options.
        market: Spots, rate and dividends, which are not fitted.
        weights: What multiplies each error: "vega" for one over the vega, which fits volatilities; "bid-ask" for one
            over half the spread; or a number for each contract.
        fixed: The names of parameters to hold, or a mapping from names to values. A name covers all entries under it.
        bounds: For any parameter, `(lower, upper)`, with None for an open end.
        starts: How many starts to try. All but the first are scattered around `model`, the same way each time.
        optimizer: An optax optimiser, such as `optax.lbfgs()`, in place of Levenberg-Marquardt.
        rtol: Each price is good to `rtol * (price + level / 100)`, where `level` is the discounted forward. The default
            is 1e-6 on one asset, 1e-5 on two, 1e-4 up to six and 1e-3 beyond. Where that default is out of
            reach, an error of a hundredth of the fit's own is accepted.
        max_steps: The most models to try from each start.
        progress: Called with each valid model tried and its RMSE.

    Warns:
        ConvergenceWarning: If `converged` is false. It says why.
        IdentificationWarning: If `unidentified` is not empty.
        FitWarning: If `explained` is under a half, or if quotes that no model can match are left out.
    """
    model, market = _checked(model, market)
    _check_settings(starts, optimizer, rtol, max_steps)
    targets = gather(quotes, market)
    if fault := _fault_of_users_model(model, targets):
        raise ValueError(fault)
    model = with_values("fixed", model, fixed) if isinstance(fixed, Mapping) else model
    fixed = [fixed] if isinstance(fixed, str) else list(fixed)
    around = functools.partial(space_around, fixed=fixed, bounds=bounds or {}, linked=targets.linked(model.n_assets))
    objective = Objective(around(model), targets, market, without_impossible(targets, targets.weights(weights)), rtol)

    trials, outcomes, failure = Trials(progress), [], None
    for point in _starts(objective.space, starts):
        try:
            outcomes.append(outcome := descend(objective, point, trials, optimizer, max_steps))
            # Correlations that move one by one can jam against the singular matrices. Partial correlations cannot.
            several = any(len(family.assets) > 1 for family in targets.families)
            jammed = outcome.complaint and trials.refusal and several
            if jammed and (space := around(outcome.model, partial=True)).coordinates.partials:
                outcomes.append(descend(replace(objective, space=space), space.start, trials, optimizer, max_steps))
        except ValueError as error:
            failure = failure or error
    if not outcomes:
        refusal = objective.space.refusal(objective.space.start)
        raise failure or ValueError(f"the fit cannot start inside the bounds, where {refusal}")
    return _report(_best(outcomes), trials.count)


def _best(outcomes: list[Outcome]) -> Outcome:
    """The least cost among those with accurate prices. A tie goes to one that converged."""
    outcomes = [outcome for outcome in outcomes if outcome.accurate.all()] or outcomes
    least = min(outcome.iterate.cost for outcome in outcomes)
    ties = [outcome for outcome in outcomes if not outcome.iterate.cost > least * (1 + _SAME_COST)]
    return min(ties, key=lambda tie: bool(tie.complaint))


def _checked(model: Any, market: Any) -> tuple[Model, Market]:
    order = "calibrate takes a model such as NIG(10, -3, 0.3), the quotes and a Market, in that order"
    require(isinstance(model, Model) and isinstance(market, Market), order)
    require(not is_traced((model, market)), "calibrate needs concrete values: it cannot run under jit, vmap or grad")
    model, market = (jax.tree.map(lambda leaf: np.asarray(leaf, float), each).replace() for each in (model, market))
    require(len(market.spot) == model.n_assets, f"spot has {len(market.spot)} entries for {model.n_assets} assets")
    return model, market


def _fault_of_users_model(model: Model, targets: Targets) -> str:
    try:
        if is_users_own(model):
            check_model(model, float(targets.maturity.max()))
    except ValueError as error:
        return str(error)
    return ""


def _check_settings(starts: Any, optimizer: Any, rtol: Any, max_steps: Any) -> None:
    whole = isinstance(starts, numbers.Integral) and 1 <= int(starts) <= MAX_STARTS
    require(whole, f"starts must be a whole number from 1 to {MAX_STARTS}, got {starts!r}")
    whole = isinstance(max_steps, numbers.Integral) and int(max_steps) > 0
    require(whole, f"max_steps must be a positive whole number, got {max_steps!r}")
    small = rtol is None or (isinstance(rtol, numbers.Real) and 0 < float(rtol) < 1)
    require(small, f"rtol must lie between 0 and 1, got {rtol!r}")
    usable = optimizer is None or (hasattr(optimizer, "init") and hasattr(optimizer, "update"))
    require(usable, f"optimizer must be an optax optimiser, such as optax.lbfgs(), got {optimizer!r}")


def _starts(space: Space, count: int) -> Iterator[Array]:
    """Valid points: the given one, then others about a factor of two away in each parameter."""
    if not space.refusal(space.start):
        count -= 1
        yield space.start
    random, size = np.random.default_rng(0), typical_size(space.start)
    for _ in range(count):
        for spread in np.geomspace(_SCATTER, 0.01, _DRAWS):
            move = spread * random.standard_normal(len(size))
            room = np.where(move > 0, space.upper - space.start, space.start - space.lower)
            point = space.start + move * size / np.sqrt(1 + (move * size / room) ** 2)
            if not space.refusal(point):
                yield point
                break


def _report(outcome: Outcome, steps: int) -> Calibration:
    space, targets, weights = outcome.objective.space, outcome.objective.targets, outcome.objective.weights
    iterate, accurate = outcome.iterate, outcome.accurate
    prices, allowed = (
        np.maximum(iterate.prices, 0.0),
        np.fmax(outcome.objective.allowed(iterate.prices), iterate.errors),
    )
    residuals, counted = prices - targets.price, weights > 0
    errors, unidentified = standard_errors(
        space, iterate.point, (weights * residuals)[counted], iterate.jacobian[counted]
    )
    # Where the time value is within the price's error, its volatility would be made of that error.
    volatilities = targets.implied(np.where(prices - allowed > targets.bounds()[0], prices, np.nan))

    complaint = outcome.complaint
    if not accurate.all():
        complaint = f"{np.sum(~accurate)} of the {len(prices)} prices miss their tolerance. Loosen rtol"
    if fault := _fault_of_users_model(outcome.model, targets):
        complaint = f"it has left the valid models. {fault.rstrip('.')}. Set bounds, or give the model a check method"
    if complaint:
        warnings.warn(f"the fit did not converge: {complaint}.", ConvergenceWarning, stacklevel=4)
    if unidentified:
        names = ", ".join(unidentified[:8]) + (f" and {len(unidentified) - 8} more" if len(unidentified) > 8 else "")
        message = f"the quotes do not identify {names}. Hold such parameters fixed, or add quotes that depend on them."
        warnings.warn(message, IdentificationWarning, stacklevel=4)
    explained = explained_share(targets, weights, residuals)
    if doubt := poor_fit(explained):
        warnings.warn(doubt, FitWarning, stacklevel=4)
    return Calibration(
        model=outcome.model,
        rmse=float(np.sqrt(np.mean(residuals**2))),
        converged=not complaint,
        standard_errors=errors,
        unidentified=unidentified,
        steps=steps,
        prices=prices,
        residuals=residuals,
        quoted_volatilities=targets.volatility,
        volatility_residuals=volatilities - targets.volatility,
        explained=explained,
    )
