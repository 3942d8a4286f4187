"""From the quotes on one asset to a `Surface`, and the account of how well it prices them."""

from typing import Any

import jax
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.calibration.result import Calibration
from odhaq_jax.calibration.search import FitProblem
from odhaq_jax.calibration.surface.bands import LEAST_MISS, Bands, bands_of
from odhaq_jax.calibration.surface.descent import descend
from odhaq_jax.calibration.verdict import explained_share
from odhaq_jax.models.base import Model
from odhaq_jax.models.surface.building import surface_of
from odhaq_jax.models.surface.model import Surface
from odhaq_jax.models.surface.vanillas import time_values_at
from odhaq_jax.numerics.pytree import require

_ROUNDING = 1e-10  # of the forward. A smaller time value has no volatility, and a smaller miss is none.
_FAR_MISS = 5.0  # A quote with no spread is given up if it is missed by so many times the noise.


def check_surface_settings(model: Model, weights: Any, starts: int, optimizer: Any) -> None:
    """Refuse the settings that mean nothing to a surface, where no other margin could use them."""
    margins = getattr(model, "margins", (model,))
    if any(isinstance(margin, Surface) for margin in margins):
        own_weights = f"a Surface weighs each quote by its own spread, so leave out the weights {weights!r:.20}"
        require(not isinstance(weights, str), own_weights)
    if isinstance(model, Surface):
        require(starts == 1 and optimizer is None, "a Surface has a solver of its own: leave out starts and optimizer")


def fit_surface(start: Surface, problem: FitProblem, must_move: bool = True) -> Calibration:
    """The fit does not depend on the `start`. Unless it `must_move`, a surface that is fixed is only priced."""
    targets, is_fixed = problem.targets, "volatilities" in problem.fixed and not must_move
    whole = "a Surface is fitted as a whole, so none of its numbers can be fixed or bounded"
    require(is_fixed or not (problem.fixed or problem.bounds), whole)
    bands, intrinsic = bands_of(targets, problem.weights, must_suffice=not is_fixed), targets.bounds()[0]
    surface, noise, steps, settled = (start, np.inf, 0, True) if is_fixed else _search(bands, problem)

    values = time_values_at(surface, targets.maturity, bands.moneyness)
    prices = intrinsic + targets.level * values
    slack = np.where(bands.has_spread, _ROUNDING, bands.vega * max(_FAR_MISS * noise, LEAST_MISS))
    missed = (values < bands.low - slack) | (values > bands.high + slack)
    volatilities = targets.implied(np.where(np.minimum(values, bands.mid) > _ROUNDING, prices, np.nan))
    out_of_steps = f"it has used up its {problem.max_steps:,} steps. Raise max_steps"
    return Calibration(
        model=surface,
        complaint="" if settled else problem.clock.complaint if problem.clock.is_up else out_of_steps,
        standard_errors=jax.tree.map(lambda leaf: np.full(leaf.shape, 0.0 if is_fixed else np.nan), surface),
        unidentified=(),
        steps=steps,
        prices=prices,
        residuals=prices - targets.price,
        quoted_volatilities=targets.volatility,
        volatility_residuals=volatilities - targets.volatility,
        explained=explained_share(targets, bands.weight, prices - targets.price),
        given_up=tuple(np.flatnonzero(missed & (bands.weight > 0) & (not is_fixed)).tolist()),
    )


def _search(bands: Bands, problem: FitProblem) -> tuple[Surface, float, int, bool]:
    def goes_on(steps: int, levels: Array) -> bool:
        problem.activity.advance()
        if problem.progress:
            surface = surface_of(bands.times, levels)
            errors = problem.targets.level * (bands.time_values(levels) - bands.mid)
            problem.progress(surface, float(np.sqrt(np.mean(errors[bands.weight > 0] ** 2))))
        return steps < problem.max_steps and not problem.clock.is_up

    found = descend(bands, goes_on)
    return surface_of(bands.times, found.levels), found.noise, found.steps, found.settled
