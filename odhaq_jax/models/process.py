"""What a model provides for simulation: one step of its log prices, which is normal given all else that is random."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from odhaq_jax.arrays import Array, AssetMatrix, Scalar
from odhaq_jax.numerics.pytree import Pytree


class StepNoise(Protocol):
    """Every call gives fresh, independent draws, one for each path. A process makes the same calls in each step."""

    def normal(self) -> Array:
        """The increment of a Brownian motion over the step, scaled to be standard normal."""

    def uniform(self) -> Array:
        """Strictly between zero and one. A larger draw gives a longer tick of a clock, or more jumps."""


class Move(NamedTuple):
    """The log prices over their forwards change by `mean + scale * N(0, corr)`. Arrays broadcast to `[asset, path]`.

    `variance` is that of the continuous part of the step, across which a Brownian bridge can be built. The payoff of a
    path is weighed by the exponential of its `log_weight`. That is zero, but has the derivatives of the chance of any
    discrete draw. All else is a continuous function of the model's parameters.
    """

    mean: Array
    scale: Array
    variance: Array
    state: Any = None
    log_weight: Array = 0.0


class Process(Pytree):
    """`corr` is the correlation of the normal shocks, which the simulation draws itself."""

    corr: AssetMatrix

    @property
    def exact(self) -> bool:
        """Whether a step of any length is free of error. If not, the error in a price falls as the step does."""
        return False

    @property
    def bridges(self) -> bool:
        """Whether the log prices are Brownian motions, so that a bridge across a step is exact too."""
        return False

    @property
    def is_local(self) -> bool:
        """Whether a step depends on the prices. If not, `logs` may be `None`."""
        return False

    @property
    def doubt(self) -> Scalar:
        """The error in a price that shorter steps do not remove, as a share of the notional."""
        return jnp.zeros(())

    def start(self, size: int) -> Any:
        """The state of so many paths at time zero, besides their prices."""
        return None

    def timetable(self, starts: Array, years: Array) -> Any:
        """What each of a run of steps needs to know of its time, with a row for each. All the paths share it."""
        return None

    def move(self, state: Any, logs: Array, row: Any, years: Scalar, noise: StepNoise) -> Move:
        """From these `logs` of the prices over their forwards, with a `row` of the timetable. `years` may be zero."""
        lasts = years > 0
        # A step of no length would have no derivative, so another is taken in its place and then dropped.
        moved = self.step(state, logs, row, jnp.where(lasts, years, 1.0), noise)
        return jax.tree.map(lambda new, old: jnp.where(lasts, new, old), moved, Move(0.0, 0.0, 0.0, state))

    def step(self, state: Any, logs: Array, row: Any, years: Scalar, noise: StepNoise) -> Move:
        """The same, for a positive number of `years`."""
        raise NotImplementedError
