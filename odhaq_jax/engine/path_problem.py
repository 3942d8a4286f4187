"""Contracts with dates, as the engine sees them."""

from types import NoneType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, PerAsset, PerDate
from odhaq_jax.contracts.bermudan import ExerciseDates
from odhaq_jax.contracts.note import NoteTerms, note_of
from odhaq_jax.contracts.options import Call
from odhaq_jax.contracts.rule import PathRule
from odhaq_jax.engine.problem import NO_VARIANCE, Problem, notional
from odhaq_jax.models.paths import PathLaw

_TRIAL_SCORES = np.array([-2.0, 0.0, 2.0])  # deviations from the forwards, at which a rule shows what it may pay


class PathProblem(Problem):
    """The `payoff` says what the underlying is, and the `terms` what is paid. Only a stage can price one in general."""

    law: PathLaw
    terms: Any = None

    has_dates = True

    @property
    def is_certain(self) -> Array:
        return jnp.array(False)

    def law_with_spots_moved(self, moves: PerAsset) -> PathLaw:
        return self.law.with_spots_moved(moves)


class BermudanProblem(PathProblem):
    """With no `terms` it is an American, under a model other than GBM."""

    terms: ExerciseDates = None  # type: ignore[assignment]

    @property
    def is_certain(self) -> Array:
        return (self.law.maturity <= 0) | ((self.payoff.side < 0) & (self.strike <= 0))

    @property
    def intrinsic(self) -> Array:
        """A call is exercised before a dividend that is due today, and a put after it."""
        level = self.law.mean[0] + jnp.where(self.payoff.side > 0, self.law.market_dates()[1].sum(), 0.0)
        return self.payoff.at(level, self.strike)


class NoteProblem(PathProblem):
    terms: NoteTerms = None  # type: ignore[assignment]

    @property
    def notional(self) -> Array:
        """About the most that the note can pay."""
        terms = self.terms
        pieces = jnp.where(terms.digital > 0, 1.0, notional(self.payoff, self.law.mean))
        at_maturity = ((abs(terms.amounts) * pieces).sum(axis=-1) + abs(terms.cash)).max()
        most = jnp.maximum(at_maturity, abs(terms.redemption).max()) + abs(terms.coupon).sum() + abs(terms.rebate)
        return most + (most == 0)

    @property
    def is_certain(self) -> Array:
        """Between two dates, even a sure price may cross a barrier that is always watched."""
        return self.law.maturity <= 0 if self.terms.barrier == "always" else self.is_still

    def has_kink_at(self, level: Array, near: Array) -> Array:
        terms = self.terms
        levels = self.payoff.level(self.law.forwards(self.law.years(terms.times)).T)
        barriers = jnp.stack(jnp.broadcast_arrays(terms.down, terms.up, terms.trigger, terms.coupon_barrier))
        return (abs(levels - barriers) <= near).any() | (abs(level - terms.strike) <= near).any()

    @property
    def intrinsic(self) -> Array:
        """The discounted payments, if the prices follow their forwards."""
        terms, law = self.terms, self.law
        years = law.years(terms.times)
        levels = self.payoff.level(law.forwards(years).T)
        is_called = levels >= terms.trigger
        lives = jnp.cumsum(is_called) - is_called == 0

        is_watched = (terms.watched > 0) | (terms.barrier == "always")
        touches = terms.touched + jnp.cumsum(is_watched & ((levels <= terms.down) | (levels >= terms.up)))
        rebates = terms.rebate * jnp.diff(1.0 * (touches > 0), prepend=terms.touched) * law.discounts(years)

        # With memory, a coupon is paid on the first date from its own on which the barrier is met.
        pays, dates = lives & (levels >= terms.coupon_barrier), jnp.arange(len(levels))
        worth = jnp.append(law.discounts(law.years(terms.payments)), 0.0)
        paid_on = jax.lax.cummin(jnp.where(pays, dates, len(dates)), reverse=True)
        coupons = terms.coupon * jnp.where(pays | (terms.memory > 0), worth[paid_on], 0.0)
        on_dates = coupons + lives * (rebates + is_called * terms.redemption * worth[:-1])

        final = terms.at_maturity(levels[-1])[(touches[-1] > 0).astype(int)] * ~is_called.any()
        return on_dates.sum() + terms.owed * worth[paid_on[0]] + final * law.discounts(law.years(terms.settlement))


class EuropeanPathProblem(PathProblem):
    """A European option, under a model whose law at maturity is known only by its paths."""

    is_certain = Problem.is_certain

    @property
    def intrinsic(self) -> Array:
        return self.law.discounts(self.law.maturity) * super().intrinsic

    def as_note(self) -> NoteProblem:
        """The note with one date that pays the same."""
        call = Call(self.strike, self.law.maturity + self.law.elapsed)
        terms = note_of(((1.0, call.digital() if self.payoff.digital else call),), None, None, signed=False).path
        fields = {name: getattr(self, name) for name in self._leaf_names}
        return NoteProblem(**fields | {"terms": terms.replace(side=self.payoff.side * terms.side)})


class RuleProblem(PathProblem):
    terms: PathRule = None  # type: ignore[assignment]

    @property
    def notional(self) -> Array:
        """The most that the rule pays on a path that falls, one that follows the forwards, and one that rises."""
        law = self.law
        deviations = jnp.sqrt(law.variance * law.years(self.terms.times)[:, None] / (law.maturity + 1e-300))
        most = jax.vmap(lambda score: abs(self._payments(jnp.exp(score * deviations))).sum())(_TRIAL_SCORES).max()
        return jax.lax.stop_gradient(jnp.where(most > 0, most, 1.0))

    @property
    def is_still(self) -> Array:
        """A rule may read an asset that has no weight in its underlying."""
        return self.law.variance.max() <= NO_VARIANCE

    @property
    def is_certain(self) -> Array:
        return self.is_still

    def has_kink_at(self, level: Array, near: Array) -> Array:
        """A rule does not say where its kinks are."""
        return jnp.array(True)

    @property
    def intrinsic(self) -> Array:
        return self._payments(1.0) @ self.law.discounts(self.law.years(self.terms.times))

    def _payments(self, growths: Array) -> PerDate:
        """On the path whose prices are these multiples of their forwards."""
        rule, law = self.terms, self.law
        prices = growths * law.forwards(law.years(rule.times))
        start = rule.first_state(law.forwards(jnp.zeros(())))
        rows = prices, jnp.arange(len(prices))
        return jax.lax.scan(lambda state, row: rule.next_state(state, *row), start, rows)[1]


def problem_class(terms: Any) -> type[PathProblem]:
    if isinstance(terms, PathRule):
        return RuleProblem
    return {NoteTerms: NoteProblem, ExerciseDates: BermudanProblem, NoneType: BermudanProblem}.get(
        type(terms), PathProblem
    )
