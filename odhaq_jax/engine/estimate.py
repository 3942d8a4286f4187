"""What the engine knows of a batch of prices, and when one has converged."""

from typing import Any, NamedTuple

from odhaq_jax.arrays import Array, Figures, PerContract
from odhaq_jax.numerics.batching import choose
from odhaq_jax.numerics.precision import EPSILON

CERTAIN, UNPRICED, POSTPONED = -1, -2, -3
"""In place of a stage's position: the price needed no stage, none has given one, or it waits for a faster build."""

# Until an integral is known to this share of itself, the rule may not yet have seen where its mass is. So it is
# held to that share, unless it is too small to matter even if it is wrong by the second factor.
# Tuned: see `python -m benchmarks.constants engine.estimate`.
_SEEN, _NEGLIGIBLE = 0.02, 1e-3
_ROUNDING = 16 * EPSILON


class Estimate(NamedTuple):
    """`value`, `error` and `slack` have a row for each contract, and a column for each figure, the price first.

    A figure may be off by `slack + rtol * |value|`. `stage` and `level` say where on its route a contract was priced.
    """

    value: Figures
    error: Figures
    slack: Figures
    evaluations: PerContract
    stage: PerContract
    level: PerContract

    def shortfall(self, rtol: Array, xp: Any) -> Array:
        """The worst error of each contract, as a multiple of what is allowed. `rtol` has an entry for each."""
        return shortfall(self.error, self.slack + rtol[..., None] * abs(self.value), xp)

    def at_least_zero(self, xp: Any) -> "Estimate":
        """An error can leave a worthless option's price below zero."""
        is_price = xp.arange(self.value.shape[-1]) == 0
        return self._replace(value=xp.where(is_price & (self.value < 0), 0.0, self.value))

    def or_better(self, other: "Estimate", rtol: Array, xp: Any) -> "Estimate":
        """For each contract, the estimate that comes closer to its tolerance, with the evaluations of both."""
        better = (other.shortfall(rtol, xp) < self.shortfall(rtol, xp)) | (self.stage == UNPRICED)
        return choose(better, other, self, xp)._replace(evaluations=self.evaluations + other.evaluations)


def unpriced(shape: tuple[int, ...], n_figures: int, xp: Any) -> Estimate:
    """For contracts of this `shape` that have no price yet."""
    figures = [xp.full((*shape, n_figures), blank, float) for blank in (xp.nan, xp.inf, 0.0)]
    return Estimate(*figures, *(xp.full(shape, blank, float) for blank in (0, UNPRICED, 0)))


def shortfall(error: Array, allowed: Array, xp: Any) -> Array:
    """An infinite value would allow any error, so it counts as an infinite shortfall, as NaN does."""
    ratio = error / (allowed + 1e-300)
    return xp.where((ratio < xp.inf) & (allowed < xp.inf), ratio, xp.inf).max(axis=-1)


def full_error(integral: Array, error: Array, mass: Array, floor: Array, allowed: Array, xp: Any) -> Array:
    """One contract's errors, from a rule's own `error`, the `mass` of its absolute terms and the formula's `floor`."""
    is_price = xp.arange(len(error)) == 0
    doubted = xp.clip(2 * allowed, error, error / _NEGLIGIBLE)
    return xp.where(is_price & (error > _SEEN * xp.abs(integral)), doubted, error) + _ROUNDING * mass + floor


def strictest(allowed: float, integral: float) -> float:
    """The largest error of a rule with which `full_error` leaves a price within what is `allowed`."""
    return min(max(_SEEN * abs(integral), _NEGLIGIBLE * allowed), allowed)
