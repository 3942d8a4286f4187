"""Which quotes a fit could explain, and how much of them it does."""

import warnings

import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.calibration.targets import ROUNDING, Targets
from odhaq_jax.numerics.pytree import require

_LEAST_EXPLAINED = 0.5
_ON_THE_EDGE = 1e-9  # Of a contract's level: a price this close to its bid or its ask is inside them.


class FitWarning(UserWarning):
    """A fit explains little of the quotes, ends on a bound, or leaves out quotes that no model can match.

    >>> import warnings
    >>> quotes = oj.Quote(oj.Call([100.0, 50.0], 1.0), [7.97, 40.0])  # the second is below its intrinsic value
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     fit = oj.calibrate(oj.GBM(0.3), quotes, oj.Market(100.0))
    >>> caught[0].category is oj.FitWarning
    True
    """


class IdentificationWarning(UserWarning):
    """The quotes do not determine some parameters. The fit's `unidentified` names them.

    >>> import warnings
    >>> quotes = [oj.Quote(oj.Call(100.0, 1.0, asset), volatility=0.2) for asset in (0, 1)]
    >>> with warnings.catch_warnings(action="ignore", category=oj.IdentificationWarning):
    ...     oj.calibrate(oj.GBM([0.3, 0.3]), quotes, oj.Market([100.0, 100.0])).unidentified
    ('corr[0, 1]',)
    """


def without_impossible(targets: Targets, weights: Array) -> Array:
    """No weight for a price that no model can give: it would only pull the fit away from the others."""
    faults = {at: why for at, why in targets.impossible().items() if weights[at] > 0}
    if not faults:
        return weights
    weights = np.where(np.isin(np.arange(len(weights)), list(faults)), 0.0, weights)
    first = f"{next(iter(faults.values()))}. Are the market and the units right?"
    require(weights.any(), f"no model can match any of the quotes: {first}")
    message = f"the fit leaves out {len(faults):,} of {len(weights):,} quotes, which no model can match: {first}"
    warnings.warn(message, FitWarning, stacklevel=5)
    return weights


def explained_share(targets: Targets, weights: Array, residuals: Array) -> float:
    """One less the size of the errors over that of the time values. Intrinsic value is no credit to a model."""
    time_value = np.abs(targets.price - targets.bounds()[0]) + ROUNDING * targets.level
    return float(np.maximum(1 - np.linalg.norm(weights * residuals) / np.linalg.norm(weights * time_value), 0.0))


def inside_spread(targets: Targets, prices: Array) -> Array:
    """For each price, 1 if it lies between its bid and its ask, 0 if it does not, and NaN if the quote has none."""
    beyond = np.maximum(targets.bid - prices, prices - targets.ask)
    return np.where(np.isnan(targets.bid), np.nan, beyond <= _ON_THE_EDGE * targets.level)


def share_inside(inside: Array) -> float:
    """Of the quotes that have a bid and an ask, or NaN if none has."""
    return np.nan if np.isnan(inside).all() else float(np.nanmean(inside))


def poor_fit(explained: float) -> str:
    """What to tell the user, or nothing if the fit explains enough."""
    if explained >= _LEAST_EXPLAINED:
        return ""
    return (
        f"The fit is poor: it explains only {explained:.0%} of the quotes' time value. Check the spot, the expiries "
        "and the units of strikes and prices; if they are right, the model or its bounds do not suit these quotes."
    )
