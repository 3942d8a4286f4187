"""The exact step of a model with independent increments: a Brownian motion on a clock, and any jumps."""

from typing import Any, Self

import jax.numpy as jnp

from odhaq_jax.arrays import Array, Scalar
from odhaq_jax.models.base import Model, Returns
from odhaq_jax.models.jumps import Sum
from odhaq_jax.models.mixtures import diffuses
from odhaq_jax.models.process import Move, Process, StepNoise
from odhaq_jax.models.processes.inversion import Inversion
from odhaq_jax.numerics.pytree import static


class LevyProcess(Process):
    """The `assets` of a `model` whose returns are a `Mixture`, or a `Sum` that starts with one. `None` is all."""

    model: Model
    assets: Array
    is_brownian: bool = static()

    @classmethod
    def of(cls, model: Model, assets: Array) -> Self:
        returns = _returns(model, assets, 1.0)
        return cls(_parts(returns)[0].corr, model, assets, diffuses(returns))

    @property
    def exact(self) -> bool:
        return True

    @property
    def bridges(self) -> bool:
        return self.is_brownian

    def step(self, state: Any, logs: Array, row: Any, years: Scalar, noise: StepNoise) -> Move:
        draws, drift = Inversion(noise), self.model.log_drift(years)
        mixture, *jumps = _parts(_returns(self.model, self.assets, years))
        elapsed = mixture.clock.sample_smoothly(draws)
        mean = (drift if self.assets is None else drift[self.assets])[:, None] + mixture.skew[:, None] * elapsed
        mean += sum(part.sample(draws)[:, 0] for part in jumps)
        scale = mixture.volatility[:, None] * jnp.sqrt(elapsed)
        # On a random clock the prices move only by jumps.
        return Move(mean, scale, scale**2 * (not mixture.clock.random), None, draws.log_weight)


def _returns(model: Model, assets: Array, years: Scalar) -> Returns:
    returns = model.returns(years)
    return returns if assets is None else returns.take(assets)


def _parts(returns: Returns) -> tuple[Any, ...]:
    return returns.parts if isinstance(returns, Sum) else (returns,)
