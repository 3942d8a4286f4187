"""A note, integrated exactly over the lead normal `z` of its path.

The underlying rises with `z` on every date. So a call ends the paths above a threshold, a lower barrier touches those
below one, and each payment has a chance that is a difference of normal probabilities. What is left is continuous in
every input, so its derivatives are true, and Sobol points converge fast on it.
"""

import functools
import operator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, PerAsset, PerDate, Scalar
from odhaq_jax.contracts.note import NoteTerms
from odhaq_jax.contracts.path import FAR
from odhaq_jax.engine.path_problem import NoteProblem
from odhaq_jax.engine.problem import notional
from odhaq_jax.methods.montecarlo.stepping.line import REACH, Gaps, PriceLine, combined
from odhaq_jax.methods.montecarlo.stepping.payer import FAINT, LEAST_DISTANCE, BlockSteps, Moved, Payer
from odhaq_jax.models.paths import PathLaw
from odhaq_jax.numerics import single
from odhaq_jax.numerics.linalg import root_of
from odhaq_jax.numerics.reductions import mix_rows
from odhaq_jax.numerics.xla import kept


class _NoteLedger(NamedTuple):
    """The note lives for `z` under `called`, and has `paid` so much. A bridge starts from the `last` logs and slopes.

    Each earlier coupon has a row of `unpaid`: the chance that the underlying has missed every coupon barrier since.
    The lower barrier is touched for `z` under the first row of `touched`, and the upper for `-z` under the second.
    """

    paid: Array
    called: Array
    unpaid: Array
    touched: Array
    last: tuple[Array, Array] | None


class NotePayer(Payer):
    """`worth` discounts each date's payments, and `final_worth` that at maturity.

    `turns` counts the dates before each that have a coupon or a trigger. `arrears` has what is owed today, and then the
    coupon of each such date, if the note has a memory. Only a rebate, or a derivative by it, `counts_touches`.
    """

    terms: NoteTerms
    worth: PerDate
    final_worth: Scalar
    turns: PerDate
    arrears: Array
    counts_touches: Array

    integrates = True
    most_faint = 0.99  # A random clock leaves many paths almost still, but those cross no barrier.

    @classmethod
    def of(cls, problem: NoteProblem, moves_rebate: bool) -> Self:
        terms, law = problem.terms, problem.law
        acts = _acts(terms)
        turns = jnp.cumsum(acts) - acts
        arrears = jax.ops.segment_sum(jnp.where(acts, terms.coupon, 0.0), turns + 1, terms.n_remembered + 1)
        return cls(
            payoff=problem.payoff,
            years=law.years(terms.times),
            count=terms.count.astype(int),
            deviations=jnp.sqrt(law.variance),
            terms=terms,
            worth=law.discounts(law.years(terms.payments)),
            final_worth=law.discounts(law.years(terms.settlement)),
            turns=turns,
            arrears=terms.memory * arrears.at[0].set(terms.owed)[:-1],
            counts_touches=(terms.rebate != 0) | moves_rebate,
        )

    @property
    def events(self) -> PerDate:
        return _acts(self.terms) | (np.arange(len(self.years)) == self.count - 1)

    @property
    def n_events(self) -> int:
        return self.terms.n_calls

    @property
    def n_normals(self) -> int:
        return (len(self.deviations) if self.payoff.rainbow else 1) * (self.terms.barrier == "always")

    def start(self, logs: Array, slopes: Array) -> _NoteLedger:
        terms, zeros = self.terms, jnp.zeros(logs.shape[-1])
        touched = jnp.stack([zeros + jnp.where(terms.touched > 0, REACH, -REACH), zeros - REACH])
        unpaid, last = jnp.ones((terms.n_remembered, len(zeros))), (logs, slopes) if self.n_normals else None
        return _NoteLedger(zeros, zeros + REACH, unpaid, touched if terms.barrier else None, last)

    def after_block(
        self, ledger: _NoteLedger, steps: BlockSteps, moved: Moved, closes: Array
    ) -> tuple[_NoteLedger, Array]:
        if self.terms.barrier:
            ledger = self._watched(ledger, steps, moved)
        if self.terms.callable:
            ledger = self._observed(
                ledger, PriceLine(self.payoff, moved.logs[-1], moved.slopes[-1]), steps.date[-1], closes
            )
        return ledger, 0.0

    def finish(self, ledger: _NoteLedger, logs: Array, slopes: Array, uniform: Array) -> tuple[Array, Array]:
        """All that lives gets what a touched note pays, and the part that is untouched gets the difference too."""
        terms, line, lowest = self.terms, PriceLine(self.payoff, logs, slopes), jnp.full_like(uniform, -REACH)
        strikes = kept(jax.vmap(line.threshold)(terms.strike, terms.side))

        def between(low: Array, high: Array, cash: Array, amounts: Array) -> Array:
            def of_piece(at: Array, side: Array, strike: Array, digital: Array) -> Array:
                start = jnp.where(side > 0, jnp.maximum(low, at), low)
                stop = jnp.where(side > 0, high, jnp.minimum(high, at))
                start, stop = kept((start, stop))
                chance, mean = line.partial_mean(start, stop, uniform)
                return jnp.where(digital > 0, chance, side * (mean - strike * chance))

            pieces = jax.vmap(of_piece)(strikes, terms.side, terms.strike, terms.digital)
            return cash * _between(low, high) + (amounts[:, None] * pieces).sum(axis=0)

        ranges = [(lowest, ledger.called, terms.cash[1], terms.amounts[1])]
        if terms.barrier:
            extra = terms.cash[0] - terms.cash[1], terms.amounts[0] - terms.amounts[1]
            ranges.append((*_untouched(ledger.touched, ledger.called), *extra))
        final = jax.vmap(between)(*map(jnp.stack, zip(*ranges, strict=True))).sum(axis=0)
        is_faint = (jnp.abs(slopes) < FAINT * self.deviations[:, None]).any(axis=0)
        return ledger.paid + self.final_worth * final, is_faint

    def smooth_distances(self, law: PathLaw) -> PerAsset:
        """On each date that is its deviation, or a part of the way to the nearest level if that is further."""
        terms, spots = self.terms, law.forwards(jnp.zeros(()))
        is_watched = ((terms.watched > 0) | (terms.barrier == "always")) & (terms.touched == 0)
        barriers = (jnp.where(is_watched, level, FAR) for level in (terms.down, terms.up))
        levels = jnp.stack([*barriers, terms.trigger, terms.coupon_barrier])
        years = jnp.stack([self.years * (terms.barrier != "always")] * 2 + [self.years] * 2)
        distances = jnp.abs(levels - self.payoff.level(spots)) / notional(self.payoff, spots)
        by_date = jnp.sqrt(years / self.years[-1])[..., None] * self.deviations
        nearest = jnp.maximum(by_date, distances[..., None] / 2).min(axis=(0, 1))
        return spots * jnp.minimum(nearest, self.deviations).clip(LEAST_DISTANCE, 0.5)

    def _observed(self, ledger: _NoteLedger, line: PriceLine, date: Array, happens: Array) -> _NoteLedger:
        """After the coupon and the call of this `date`, if it `happens` now."""
        terms = self.terms
        levels = jnp.where(happens, jnp.stack([terms.coupon_barrier[date], terms.trigger[date]]), FAR)
        thresholds = kept(jax.vmap(line.threshold)(levels))
        lives, misses, stays = single.below(jnp.concatenate([ledger.called[None], thresholds]))
        paid = terms.coupon[date] * _positive(lives - misses) + terms.redemption[date] * _positive(lives - stays)

        ages = self.turns[date] - np.arange(terms.n_remembered)
        paid += jnp.where(ages >= 0, self.arrears, 0.0) @ _positive(jnp.minimum(ledger.unpaid, lives) - misses)
        unpaid = jnp.where(ages[:, None] >= -1, jnp.minimum(ledger.unpaid, misses), 1.0)
        paid, called = ledger.paid + self.worth[date] * paid, jnp.minimum(ledger.called, thresholds[1])
        return ledger._replace(paid=paid, called=called, unpaid=unpaid)

    def _watched(self, ledger: _NoteLedger, steps: BlockSteps, moved: Moved) -> _NoteLedger:
        """After the touches in a block, and their rebate."""
        terms, shape = self.terms, moved.draw.shape

        def of_side(given: tuple[Array, Array]) -> Array:
            touches = functools.partial(self._touches, *given, ledger.last, steps, moved)
            return jax.lax.cond(abs(given[0]) < FAR, touches, lambda: jnp.full(shape, -REACH))

        touches = jax.lax.map(of_side, (jnp.stack([terms.down, terms.up]), np.array([1.0, -1.0])))

        def rebates() -> Array:
            so_far = jax.lax.scan(lambda old, new: (jnp.maximum(old, new),) * 2, ledger.touched, touches.swapaxes(0, 1))
            touched = jnp.concatenate([ledger.touched[None], so_far[1]]).swapaxes(0, 1)
            return terms.rebate * steps.discount @ -jnp.diff(_between(*_untouched(touched, ledger.called)), axis=0)

        paid = ledger.paid + jax.lax.cond(self.counts_touches, rebates, lambda: jnp.zeros(shape[1]))
        last = ledger.last and (moved.logs[-1], moved.slopes[-1])
        return ledger._replace(paid=paid, touched=jnp.maximum(ledger.touched, touches.max(axis=1)), last=last)

    def _touches(self, level: Array, side: Array, last: Any, steps: BlockSteps, moved: Moved) -> Array:
        """For each step, the threshold of `side * z` under which the barrier at this `level` is touched."""
        lines = jax.vmap(lambda logs, slopes: PriceLine(self.payoff, logs, slopes).gaps(level, side))
        if last is None:
            thresholds = side * jax.vmap(self._threshold)(lines(moved.logs, moved.slopes).zeros)
            return jnp.where((steps.arrives & (self.terms.watched[steps.date] > 0))[:, None], thresholds, -REACH)

        def across(earlier: Gaps, later: Gaps, variance: Array, normals: Array) -> Array:
            """The depths of the assets' bridges are correlated as the assets are."""
            scores = mix_rows(root_of(moved.corr), normals) if self.payoff.rainbow else normals
            reach = -0.5 * later.variance(variance, moved.corr) * single.log(single.below(side * scores))
            return side * self._threshold(kept(later.reached_since(earlier, reach, side)))

        gaps = kept(lines(*(jnp.concatenate([old[None], new]) for old, new in zip(last, moved[:2], strict=True))))
        earlier, later = (jax.tree.map(operator.itemgetter(part), gaps) for part in (slice(-1), slice(1, None)))
        return jax.vmap(across)(earlier, later, moved.variance, moved.normals)

    def _threshold(self, zeros: Array) -> Array:
        return combined(self.payoff, zeros)


def _acts(terms: NoteTerms) -> PerDate:
    """The dates on which a coupon falls due, or a call may come."""
    return (terms.trigger < FAR) | (terms.coupon_barrier < FAR) | (terms.coupon != 0)


def _untouched(touched: Array, called: Array) -> tuple[Array, Array]:
    """The range of `z` in which the note lives, and neither barrier has been touched."""
    return touched[0], jnp.minimum(-touched[1], called)


def _between(low: Array, high: Array) -> Array:
    return _positive(single.below(high) - single.below(low))


def _positive(chance: Array) -> Array:
    return jnp.maximum(chance, 0.0)
