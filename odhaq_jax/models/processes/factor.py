"""A step of a `FactorModel`. The simulation draws the Brownian shocks of the assets' own parts."""

from typing import Any

import jax.numpy as jnp

from odhaq_jax.arrays import Array, Scalar
from odhaq_jax.models.process import Move, Process, StepNoise
from odhaq_jax.models.processes.levy import LevyProcess


class FactorProcess(Process):
    """Every part takes its own step. `assets` picks some of the `own` ones, or is `None` for all."""

    own: tuple[Process, ...]
    common: tuple[LevyProcess, ...]
    loadings: Array
    assets: Array

    @property
    def exact(self) -> bool:
        return all(part.exact for part in self.own)

    def start(self, size: int) -> tuple[Any, ...]:
        return tuple(part.start(size) for part in self.own)

    def step(self, state: Any, logs: Array, row: Any, years: Scalar, noise: StepNoise) -> Move:
        common = [
            _drawn(part, loadings, years, noise) for part, loadings in zip(self.common, self.loadings.T, strict=True)
        ]
        own = [part.step(held, None, None, years, noise) for part, held in zip(self.own, state, strict=True)]

        def stacked(field: str) -> Array:
            rows = jnp.concatenate(jnp.broadcast_arrays(*(getattr(move, field) for move in own)))
            rows = sum((getattr(move, field) for move in common), rows)
            return rows if self.assets is None else rows[self.assets]

        log_weight = sum(move.log_weight for move in common + own)
        states = tuple(move.state for move in own)
        return Move(stacked("mean"), stacked("scale"), stacked("variance"), states, log_weight)


def _drawn(factor: LevyProcess, loadings: Array, years: Scalar, noise: StepNoise) -> Move:
    """What a common factor adds to each asset, with its Brownian shock drawn and a growth of one."""
    move, model = factor.step(None, None, None, years, noise), factor.model
    returns = move.mean + move.scale * noise.normal() - model.log_drift(years)[:, None]
    mean = loadings[:, None] * returns - model.returns(years).cumulant([loadings])[:, None]
    return Move(mean, 0.0, loadings[:, None] ** 2 * move.variance, None, move.log_weight)
