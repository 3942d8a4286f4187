"""How much of the quotes a fit explains, in one figure and one sentence."""

import numpy as np

from odhaq_jax.calibration.targets import ROUNDING, Targets
from odhaq_jax.numerics.pytree import Array

_LEAST_EXPLAINED = 0.5


class FitWarning(UserWarning):
    """A fit explains little of the quotes, or leaves out some that no model can match."""


def explained_share(targets: Targets, weights: Array, residuals: Array) -> float:
    """One less the size of the errors over that of the time values. Intrinsic value is no credit to a model."""
    time_value = np.abs(targets.price - targets.bounds()[0]) + ROUNDING * targets.level
    return float(np.maximum(1 - np.linalg.norm(weights * residuals) / np.linalg.norm(weights * time_value), 0.0))


def poor_fit(explained: float) -> str:
    """What to tell the user, or nothing if the fit explains enough."""
    if explained >= _LEAST_EXPLAINED:
        return ""
    return (
        f"The fit is poor: it explains only {explained:.0%} of the quotes' time value. Check the spot, the expiries "
        "and the units of strikes and prices; if they are right, the model or its bounds do not suit these quotes."
    )
