"""Cauchy's loss, by least squares with weights that are found again until they settle."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.calibration.descent import Descended
from odhaq_jax.calibration.objective import Objective

LOSSES = ("squares", "robust")

# A miss of so many median misses has half the weight. On normal noise that loses 5% of the efficiency of least squares.
_HALF_WEIGHT = 2.385 / 0.6745
_SETTLED = 0.01
_MOST_ROUNDS = 100


def made_robust(outcome: Descended, descend: Callable[[Objective, Array], Descended]) -> Descended:
    """From an `outcome` of least squares, to one on which quotes that are far off have almost no pull."""
    given = outcome.objective
    counted, shares = given.weights > 0, np.ones(len(given.weights))
    for _ in range(_MOST_ROUNDS):
        prices = outcome.iterate.prices
        misses = np.abs(given.residuals(prices))
        # A miss within the accuracy of the prices is no sign of a bad quote.
        scale = _HALF_WEIGHT * np.median(np.fmax(misses, given.weights * given.allowed(prices))[counted])
        earlier, shares = shares, 1 / np.hypot(1, misses / scale)
        # The weight of a far miss is small, so it has settled only once its ratio to the last one has.
        if np.abs(shares / earlier - 1).max() <= _SETTLED:
            return outcome
        outcome = descend(replace(outcome.objective, weights=given.weights * shares), outcome.iterate.point)
        if outcome.is_cut_short:
            return outcome
    return outcome._replace(complaint=outcome.complaint or "the weights of the robust loss do not settle")
