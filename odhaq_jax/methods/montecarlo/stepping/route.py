"""Which contracts are simulated step by step, and by which stage."""

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.contracts.note import NoteTerms
from odhaq_jax.contracts.rule import PathRule
from odhaq_jax.engine.stage import Route
from odhaq_jax.methods.method import Kind, Method
from odhaq_jax.methods.montecarlo.monte_carlo import MonteCarlo
from odhaq_jax.methods.montecarlo.simulation import LEVELS
from odhaq_jax.methods.montecarlo.stepping.jumps import hides_jumps
from odhaq_jax.methods.montecarlo.stepping.stage import SteppedSimulation
from odhaq_jax.methods.montecarlo.stepping.walk import Habits
from odhaq_jax.methods.processes import process_of
from odhaq_jax.models.local_vol import LocalVolReturns
from odhaq_jax.numerics.pytree import require

MOST_ASSETS = 50


def is_stepped(kind: Kind) -> bool:
    if kind.path is None:
        return isinstance(kind.returns, LocalVolReturns) and not (kind.american or kind.n_fixings)
    return isinstance(kind.path, NoteTerms | PathRule)


def can_step(kind: Kind) -> bool:
    try:
        return bool(stepped_stages(kind, None))
    except ValueError:
        return False


def stepped_stages(kind: Kind, method: Method | None) -> Route:
    """It raises `ValueError` if the model cannot be simulated."""
    require(kind.n_assets <= MOST_ASSETS, f"paths have a limit of {MOST_ASSETS} assets, got {kind.n_assets}")
    assets = None if kind.n_assets == kind.model.n_assets else np.arange(kind.n_assets)
    habits = Habits.of(jax.eval_shape(lambda model: process_of(model, assets, jnp.ones(())), kind.model))
    if not isinstance(method, MonteCarlo):
        return (SteppedSimulation(habits=habits, n_levels=len(LEVELS)),)
    return (SteppedSimulation(habits=habits, fixed=True, sobol=bool(method.sobol), antithetic=bool(method.antithetic)),)


def check_smoothing(kind: Kind) -> None:
    """Refuse the Greeks of a rule whose paths would give wrong ones."""
    if isinstance(kind.path, PathRule) and hides_jumps(kind.path, kind.n_assets):
        raise ValueError(
            f"{type(kind.path).__name__}.observe compares prices, so it may jump, and its paths give no Greeks: list "
            "the levels at which it jumps in barriers(), or write a kink with jnp.maximum, jnp.minimum or jnp.clip"
        )
