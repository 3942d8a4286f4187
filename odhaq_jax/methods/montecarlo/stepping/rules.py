"""A rule, followed along each path.

A derivative must not let a path cross one of the rule's barriers. So as an input moves, the last normal before each
date moves too, and keeps its place between the two barriers around it. The path is weighed by the change in the chance
of lying there. Neither changes a price, and together they make its derivatives true.
"""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from odhaq_jax.arrays import Array, PerAsset, PerDate
from odhaq_jax.contracts.path import FAR
from odhaq_jax.contracts.rule import PathRule
from odhaq_jax.engine.path_problem import RuleProblem
from odhaq_jax.methods.montecarlo.stepping.jumps import hides_jumps, levels_of
from odhaq_jax.methods.montecarlo.stepping.line import REACH, PriceLine
from odhaq_jax.methods.montecarlo.stepping.payer import FAINT, LEAST_DISTANCE, BlockSteps, Moved, Payer
from odhaq_jax.models.paths import PathLaw
from odhaq_jax.numerics import single
from odhaq_jax.numerics.pytree import static

_LEAST_CHANCE = 1e-12


class _RuleLedger(NamedTuple):
    """The rule's `state` has the paths on its last axis. Each payment so far was weighed by the `weight` of its day."""

    state: Any
    paid: Array
    weight: Array
    is_faint: Array


class RulePayer(Payer):
    """Every date is an event. A rule that `hides_jumps` has no derivatives."""

    rule: PathRule
    hides_jumps: bool = static()

    integrates = False
    most_faint = 0.5

    @classmethod
    def of(cls, problem: RuleProblem) -> Self:
        rule, law = problem.terms, problem.law
        years, count, hides = law.years(rule.times), jnp.array(len(rule.times)), hides_jumps(rule, problem.n_assets)
        return cls(problem.payoff, years, count, jnp.sqrt(law.variance), rule, hides)

    @property
    def events(self) -> PerDate:
        return jnp.ones(len(self.years), bool)

    @property
    def n_events(self) -> int:
        return len(self.years) - 1

    def start(self, logs: Array, slopes: Array) -> _RuleLedger:
        state, size = jax.vmap(self.rule.first_state, -1, -1)(jnp.exp(logs)), logs.shape[-1]
        return _RuleLedger(state, jnp.zeros(size), jnp.ones(size), jnp.full(size, self.hides_jumps))

    def after_block(
        self, ledger: _RuleLedger, steps: BlockSteps, moved: Moved, closes: Array
    ) -> tuple[_RuleLedger, Array]:
        date, logs, lean, draw = steps.date[-1], moved.logs[-1], moved.lean[-1], moved.draw[-1]
        levels = jax.vmap(lambda state, _: levels_of(self.rule, state, date), -1, -1)(ledger.state, draw)
        shift, weight, is_faint = jnp.zeros_like(logs), ledger.weight, ledger.is_faint
        if len(levels):
            line = PriceLine(self.payoff, logs - lean * draw, lean)
            move, factor = _kept_between(jax.vmap(line.threshold)(levels.clip(-FAR, FAR)), draw)
            shift, weight = jnp.where(closes, lean * move, 0.0), weight * factor
            is_faint |= (steps.years[-1] > 0) & (jnp.abs(lean) < FAINT * self.deviations[:, None]).all(axis=0)
        state, payment = jax.vmap(self.rule.next_state, (-1, -1, None), -1)(ledger.state, jnp.exp(logs + shift), date)
        later = _RuleLedger(state, ledger.paid + steps.discount[-1] * weight * payment, weight, is_faint)
        return jax.tree.map(lambda new, old: jnp.where(closes, new, old), later, ledger), shift

    def finish(self, ledger: _RuleLedger, logs: Array, slopes: Array, uniform: Array) -> tuple[Array, Array]:
        return ledger.paid, ledger.is_faint

    def smooth_distances(self, law: PathLaw) -> PerAsset:
        """The deviation on the first date to come."""
        first = jnp.where(self.years > 0, self.years, self.years[-1]).min()
        deviations = self.deviations * jnp.sqrt(first / self.years[-1])
        return law.forwards(jnp.zeros(())) * deviations.clip(LEAST_DISTANCE, 0.5)

    def stake(self, notional: Array, largest: Array) -> Array:
        return jnp.maximum(notional, largest)


def _kept_between(thresholds: Array, draw: Array) -> tuple[Array, Array]:
    """Zero and one. Their derivatives are those of the `draw` as it follows the `thresholds`, and of its weight."""
    is_under = thresholds <= draw
    ends = jnp.where(is_under, thresholds, -REACH).max(axis=0), jnp.where(is_under, REACH, thresholds).min(axis=0)
    low, high = map(single.below, ends)
    was_low, was_high, own = jax.lax.stop_gradient((low, high, single.below(draw)))
    chance = jnp.maximum(was_high - was_low, _LEAST_CHANCE)
    place, rise_of_low, rise_of_high = jnp.clip((own - was_low) / chance, 0.0, 1.0), low - was_low, high - was_high
    density = jnp.exp(-0.5 * draw**2) / math.sqrt(2 * math.pi)
    return ((1 - place) * rise_of_low + place * rise_of_high) / density, 1 + (rise_of_high - rise_of_low) / chance
