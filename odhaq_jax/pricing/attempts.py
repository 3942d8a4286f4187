"""Refines a formula's integrals together, since the tolerance is on their sum, and moves on if it fails."""

from collections.abc import Iterable

import numpy as np

from odhaq_jax.formula.terms import Formula
from odhaq_jax.numerics.precision import EPSILON
from odhaq_jax.numerics.pytree import Array
from odhaq_jax.pricing.measures import Batched, Prices
from odhaq_jax.quadrature.base import Unaffordable

DEFAULT_BUDGET = 5 * 10**6
_FIXED_RULE_BUDGET = 10**8

# Until an integral is known to this share of itself, the rule may not yet have seen where its mass is. So it is
# held to that share, unless it is too small to matter even if it is wrong by the second factor.
_SEEN, _NEGLIGIBLE = 0.02, 1e-3
_ROUNDING = 16 * EPSILON


class Attempt:
    """One formula's estimate for some `strikes`. Arrays have shape (rows, strikes)."""

    def __init__(self, measure: Prices, formula: Formula, strikes: Array, share: float, budget: int | None) -> None:
        self.formula, self._measure, self._share = formula, measure, share
        self._closed = measure.closed(formula.closed, strikes)
        self._floor = np.zeros_like(self._closed)
        if self._closed[0].any():  # parity subtracts amounts of the size of the forward and the strike
            level = 1.0 if measure.contract.payoff.digital else measure.contract.notional + np.abs(strikes)
            self._floor[0] = 4 * EPSILON * level * (self._closed[0] != 0)
        self._floor[0] += formula.floor
        each = (budget or _FIXED_RULE_BUDGET) // max(len(formula.integrals), 1)
        self.quadratures = [i.rule.start(Batched(measure, i, strikes), each) for i in formula.integrals]
        self._factors = np.array([integral.factor for integral in formula.integrals])[:, None, None]
        self._review()

    def _review(self) -> None:
        figures = np.array([(each.value, each.error, each.mass) for each in self.quadratures])
        values, errors, masses = figures.reshape(-1, 3, *self._closed.shape).swapaxes(0, 1)
        self.integrals = (self._factors * values).sum(axis=0)
        self.value = self._closed + self.integrals
        self._allowed = self._share * self._measure.allowed(self.value) + 1e-300
        unseen = errors[:, 0] > _SEEN * np.abs(values[:, 0])
        if unseen.any():
            doubted = np.clip(2 * self._allowed[0], errors[:, 0], errors[:, 0] / _NEGLIGIBLE)
            errors[:, 0] = np.where(unseen, doubted, errors[:, 0])
        self._errors, rounding = errors, self._floor + _ROUNDING * masses.sum(axis=0)
        self.error = np.where(np.isfinite(self.value), errors.sum(axis=0) + rounding, np.inf)
        self.shortfall = np.fmin(self.error / self._allowed, np.inf).max(axis=0)  # NaN counts as infinite
        self._improvable = ((self.error > np.maximum(self._allowed, 2 * rounding)) & (self.error < np.inf)).any()
        self.evaluations = sum(each.evaluations for each in self.quadratures)

    @property
    def converged(self) -> bool:
        return bool(self.shortfall.max() <= 1)

    def hope(self, limit: int) -> float:
        """The least that the error could be after `limit` evaluations, as a multiple of the tolerance."""
        order = min(integral.rule.order for integral in self.formula.integrals)
        return float(self.shortfall.max() * (self.evaluations / max(limit, self.evaluations)) ** order)

    def advance(self, limit: int, may_give_up: bool) -> None:
        """Refine until the tolerance or `limit` evaluations, or until the limit is clearly out of reach."""
        open_integrals = list(range(len(self.quadratures)))
        while self._improvable and open_integrals:
            if may_give_up and self.evaluations > max(limit / 16, 4000) and self.hope(limit) > 1:
                return
            shares = (self._errors / self._allowed).max(axis=(1, 2))
            worst = max(open_integrals, key=lambda k: shares[k])
            if shares[worst] < 0.01 * shares.max():
                return
            aim = (self._allowed / len(self.quadratures)).ravel()
            if not self.quadratures[worst].refine(aim, limit - self.evaluations):
                open_integrals.remove(worst)
            self._review()


def solve(
    measure: Prices, formulas: Iterable[Formula], strikes: Array, share: float, budget: int | None
) -> tuple[Attempt, int]:
    """The first attempt to meet `share` of the tolerance, or else the nearest; and the evaluations of all."""
    attempts: list[Attempt] = []
    left, refusals = budget or DEFAULT_BUDGET, []
    for formula in formulas:
        try:
            attempt = Attempt(measure, formula, strikes, share, budget and left)
        except Unaffordable as refusal:
            refusals.append(refusal)
            continue
        attempt.advance(min(formula.patience, left // 2), may_give_up=True)
        attempts.append(attempt)
        left -= attempt.evaluations
        if attempt.converged or left < 2 * attempt.evaluations:
            break
    if not attempts:
        raise refusals[0]
    _race(attempts, left)
    return min(attempts, key=lambda each: each.shortfall.max()), sum(each.evaluations for each in attempts)


def _race(attempts: list[Attempt], left: int) -> None:
    """Spend what is `left` on the most hopeful attempt, in stages, since a hope is often disappointed."""
    running = list(attempts)
    while running and (nearest := min(each.shortfall.max() for each in attempts)) > 1:
        hopeful = min(running, key=lambda each: each.hope(each.evaluations + left))
        before = hopeful.evaluations
        if hopeful.hope(before + left) > nearest:
            return
        hopeful.advance(before + (min(left, 2 * before) if len(running) > 1 else left), may_give_up=False)
        left -= hopeful.evaluations - before
        if hopeful.evaluations == before:
            running.remove(hopeful)
