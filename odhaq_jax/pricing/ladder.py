"""Strikes in bands. A band shares one set of nodes, and its prices are interpolated between sixteen anchors."""

from dataclasses import dataclass

import numpy as np

from odhaq_jax.formula.contract import Contract
from odhaq_jax.formula.terms import Closed, Formula, Method
from odhaq_jax.numerics import chebyshev
from odhaq_jax.numerics.pytree import Array
from odhaq_jax.pricing.attempts import Attempt, solve
from odhaq_jax.pricing.measures import Prices

FEW_STRIKES = 4
"""Up to this many strikes cost less one by one."""

_QUADRATURE_SHARE = 0.7  # of the tolerance; interpolation has the rest


@dataclass(frozen=True)
class Band:
    """Increasing `strikes`, and their figures with shape (rows, strikes)."""

    strikes: Array
    value: Array
    error: Array
    attempt: Attempt


class Ladder:
    """The `bands` that cover increasing `strikes`. With `anchored`, as in a plan, even short bands interpolate."""

    def __init__(self, measure: Prices, method: Method, strikes: Array, budget: int | None, anchored: bool) -> None:
        self._measure, self._method, self._anchored = measure, method, anchored
        self.bands: list[Band] = []
        self.evaluations = 0
        pending = _first_bands(measure.contract, strikes)[::-1]
        while pending:
            share = budget and max((budget - self.evaluations) // len(pending), 1)
            run = pending.pop()
            if band := self._band(run, share):
                self.bands.append(band)
            else:
                pending += np.split(run, [np.searchsorted(run, 0.5 * (run[0] + run[-1])) or 1])[::-1]

    def _band(self, strikes: Array, budget: int | None) -> Band | None:
        """`None` if the strikes are better served by two bands."""
        contract, count = self._measure.contract, len(strikes)
        if contract.is_certain(strikes[0]):
            intrinsic = Closed(np.zeros(len(contract.payoff.weights)), intrinsic=1.0)
            attempt = Attempt(self._measure, Formula(self._method.name, intrinsic), strikes, 1.0, None)
            return Band(strikes, attempt.value, attempt.error, attempt)
        direct = count == 1 or (count <= chebyshev.SIZE and not self._anchored)
        if direct:
            anchors = np.resize(strikes, 1 if count == 1 else chebyshev.SIZE)
        else:
            anchors = strikes[0] + (strikes[-1] - strikes[0]) * chebyshev.POINTS
        formulas = self._method.formulas(contract, strikes)
        attempt, evaluations = solve(self._measure, formulas, anchors, 1.0 if direct else _QUADRATURE_SHARE, budget)
        self.evaluations += evaluations
        # Splitting helps where the shared nodes suit some of the strikes, and only wastes budget where they suit none.
        can_split = count > 1 and attempt.shortfall.min() <= 1 and (budget is None or evaluations < budget / 2)
        if can_split and not attempt.converged:
            return None
        if direct:
            return Band(strikes, attempt.value[:, :count], attempt.error[:, :count], attempt)
        coefficients = chebyshev.fit(attempt.integrals)
        position = (strikes - strikes[0]) / (strikes[-1] - strikes[0])
        value = self._measure.closed(attempt.formula.closed, strikes) + chebyshev.evaluate(coefficients, position)
        error = np.array([np.interp(strikes, anchors, row) for row in attempt.error])
        error[:, 1:-1] += chebyshev.error(coefficients)[:, None]
        if can_split and not np.all(error <= self._measure.allowed(value)):
            return None
        return Band(strikes, value, error, attempt)

    def gather(self, name: str) -> Array:
        """The `value` or `error` of every strike."""
        return np.concatenate([getattr(band, name) for band in self.bands], axis=1)


def _first_bands(contract: Contract, strikes: Array) -> list[Array]:
    """Bands about three deviations wide at the money, and narrower in the wings, where prices fall faster."""
    if len(strikes) <= FEW_STRIKES:
        return list(strikes[:, None])
    bands = []
    for run in np.split(strikes, np.flatnonzero(np.diff(np.sign(strikes))) + 1):
        if contract.is_certain(run[0]):
            bands.append(run)
            continue
        score = np.clip(contract.score(run), -9, 9)
        reach = score / 3 + score * np.abs(score) / 40
        edges = np.linspace(reach[0], reach[-1], int(np.ceil(reach[-1] - reach[0])) + 1)[1:-1]
        bands += [band for band in np.split(run, np.searchsorted(reach, edges)) if len(band)]
    return bands
