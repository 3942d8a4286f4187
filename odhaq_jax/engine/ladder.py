"""Many strikes of one option. Each band of them is priced at sixteen anchors, and interpolated where that is enough."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.engine.estimate import Estimate
from odhaq_jax.engine.leg import Leg
from odhaq_jax.numerics import chebyshev
from odhaq_jax.numerics.loops import in_turns

# Tuned: see `python -m benchmarks.constants engine.ladder`.
_LEAST_STRIKES = 48  # fewer cost less one by one
_MOST_BANDS = 32
_LEBESGUE = 2.7  # the most by which interpolation magnifies the anchors' errors
_ANCHORS_SHARE = 0.25  # of the tolerance
_ANCHORS_BUDGET = 0.25  # of a budget that the strikes share, for each pass over anchors

Pricer = Callable[[Leg], Estimate]
"""From legs whose `strike` and `budget` have a row for each leg, to estimates in the shape of those two."""


def price_legs(pricer: Pricer, legs: Leg, shared: bool, xp: Any, interpolate: bool = True) -> Estimate:
    """`strike` and `maturity` may have further axes, which broadcast. The estimates have the same.

    A leg's budget is for each of its prices, or is `shared` by them all. Each price with a `path` has its own maturity
    and terms, on the second axis of those, so it is a ladder of one strike.
    """
    shape, by_maturity = np.broadcast_shapes(legs.strike.shape, legs.maturity.shape), legs.maturity.shape
    # The axes along which only the strike varies go last, so that each row of `strikes` is one ladder.
    order = np.argsort([axis > 0 and size == 1 for axis, size in enumerate(by_maturity)], kind="stable")
    strikes, n_maturities = xp.broadcast_to(legs.strike, shape).transpose(order), math.prod(by_maturity[1:])
    rows = legs.replace(strike=None, maturity=None, path=None, budget=legs.budget / (n_maturities if shared else 1))
    if n_maturities > 1:
        rows = jax.tree.map(lambda leaf: leaf.repeat(n_maturities, axis=0), rows)
    path = jax.tree.map(lambda leaf: leaf.reshape(len(rows.budget), *leaf.shape[2:]), legs.path)
    rows = rows.replace(strike=strikes.reshape(len(rows.budget), -1), maturity=legs.maturity.ravel(), path=path)
    found = _Ladders(pricer, rows, shared, xp).price(interpolate)

    def in_shape(field: Array) -> Array:
        field = field.reshape(strikes.shape + field.shape[2:])
        return field.transpose([*np.argsort(order), *range(len(shape), field.ndim)])

    return Estimate(*map(in_shape, found))


class _Ladders:
    """Legs that each have a row of strikes, priced in passes: first at anchors, and then the strikes that are left."""

    def __init__(self, pricer: Pricer, legs: Leg, shared: bool, xp: Any) -> None:
        self._pricer, self._legs, self._shared, self._xp = pricer, legs, shared, xp
        self._strikes, self._rtol, self._budget = legs.strike, legs.rtol[:, None], legs.budget[:, None]
        self._all = xp.ones(legs.strike.shape, bool)

    def price(self, interpolate: bool) -> Estimate:
        count = self._strikes.shape[1]
        if count < _LEAST_STRIKES or not interpolate:
            return self._pass(self._strikes, self._all * self._budget / (count if self._shared else 1), 1.0)
        n_bands = min(round(math.sqrt(count) / 10), _MOST_BANDS)
        return self._on_host(n_bands) if self._xp is np else self._traced(n_bands)

    def _on_host(self, n_bands: int) -> Estimate:
        """One band often serves, so it is tried before many."""
        found, wanted = None, self._all
        for bands in (_Bands(self._strikes, count, np) for count in (1, 2 * n_bands)):
            known = self._pass(bands.anchors, self._anchors_budgets(bands, wanted), _ANCHORS_SHARE)
            latest, hopeless = bands.interpolate(known, self._rtol)
            found = latest if found is None else found.or_better(latest, self._rtol, np)
            if not (wanted := wanted & (found.shortfall(self._rtol, np) > 1) & ~hopeless).any():
                return found
        assert found is not None
        return found.or_better(self._pass(self._strikes, self._last_budgets(found, wanted), 1.0), self._rtol, np)

    def _traced(self, n_bands: int) -> Estimate:
        """Both passes are turns of one loop, so the engine is compiled once. The anchors are padded to the strikes."""
        bands = _Bands(self._strikes, n_bands, jnp)
        n_anchors = bands.anchors.shape[1]
        padding = [(0, 0), (0, self._strikes.shape[1] - n_anchors)]

        def one_pass(carry: tuple[Array, Array]) -> tuple[tuple[Array, Array], tuple[Estimate, Estimate]]:
            is_first, budgets = carry
            strikes = jnp.where(is_first, jnp.pad(bands.anchors, padding, "edge"), self._strikes)
            priced = self._pass(strikes, budgets, jnp.where(is_first, _ANCHORS_SHARE, 1.0))
            found, hopeless = bands.interpolate(Estimate(*(field[:, :n_anchors] for field in priced)), self._rtol)
            wanted = (found.shortfall(self._rtol, jnp) > 1) & ~hopeless
            return (jnp.array(False), self._last_budgets(found, wanted)), (found, priced)

        start = jnp.array(True), jnp.pad(self._anchors_budgets(bands, self._all), padding)
        (first, _), (_, second) = in_turns(one_pass, start, 2)
        return first.or_better(second, self._rtol, jnp)

    def _pass(self, strikes: Array, budgets: Array, share: Array) -> Estimate:
        return self._pricer(self._legs.tightened(share).replace(strike=strikes, budget=budgets))

    def _anchors_budgets(self, bands: "_Bands", wanted: Array) -> Array:
        """Only the bands that hold a `wanted` strike are priced."""
        share = _ANCHORS_BUDGET / bands.anchors.shape[1] if self._shared else 1.0
        return share * self._budget * bands.holding(wanted).repeat(chebyshev.SIZE, axis=1)

    def _last_budgets(self, found: Estimate, wanted: Array) -> Array:
        if not self._shared:
            return wanted * self._budget
        left = self._budget - found.evaluations.sum(axis=1, keepdims=True)
        return wanted * left / self._xp.maximum(wanted.sum(axis=1, keepdims=True), 1)


class _Bands:
    """Each row of `strikes`, cut into `count` bands of equal width. A strike that is NaN has no price."""

    def __init__(self, strikes: Array, count: int, xp: Any) -> None:
        fixed = strikes if xp is np else jax.lax.stop_gradient(strikes)
        low, high = xp.nanmin(fixed, axis=1, keepdims=True), xp.nanmax(fixed, axis=1, keepdims=True)
        width = xp.maximum(high - low, 1e-4 * xp.abs(high) + 1e-100) / count  # Equal strikes still have a slope.
        self._count, self._xp, self._is_number = count, xp, ~xp.isnan(fixed)
        self._band = xp.fmin(xp.fmax((fixed - low) / width, 0), count - 1).astype(int)
        self._position = xp.where(self._is_number, (strikes - low) / width - self._band, 0.0)
        self.anchors = low + width * (np.arange(count)[:, None] + chebyshev.POINTS).ravel()

    def holding(self, wanted: Array) -> Array:
        """Whether each band holds one of the `wanted` strikes."""
        return (self._xp.where(wanted, self._band, -1)[:, None] == np.arange(self._count)[:, None]).any(axis=2)

    def interpolate(self, known: Estimate, rtol: Array) -> tuple[Estimate, Array]:
        """The strikes' estimates from the anchors', and where the anchors missed, so that the strikes would too."""
        xp, band, position = self._xp, self._band, self._position
        known, row = known._replace(slack=known.slack / _ANCHORS_SHARE), np.arange(len(band))[:, None]
        values, errors = (each.reshape(len(band), self._count, chebyshev.SIZE, -1).swapaxes(2, 3) for each in known[:2])
        sound = xp.isfinite(values + errors).all(axis=-1, keepdims=True)
        coefficients = xp.where(sound, values, 0.0) @ chebyshev.TO_COEFFICIENTS
        value = chebyshev.value(xp.moveaxis(coefficients, -1, 0)[:, row, band], position[..., None])

        # An error counts for the strikes nearby, as the polynomial through one anchor falls off with the distance.
        nearest = row, band * chebyshev.SIZE + xp.searchsorted(_MIDPOINTS, position)
        inherited = (xp.where(sound, errors, 0.0) @ _REACH).swapaxes(2, 3).reshape(known.error.shape)[nearest]
        own = xp.where(sound[..., 0], chebyshev.error(coefficients), xp.inf)[row, band]
        own = xp.where(self._is_number[..., None], own, xp.inf)

        spent = known.evaluations.sum(axis=1, keepdims=True) / band.shape[1] + xp.zeros(band.shape)
        value, hopeless = xp.where(own < xp.inf, value, xp.nan), (own <= _LEBESGUE * inherited).all(axis=-1)
        found = Estimate(
            value, inherited + own, known.slack[nearest], spent, known.stage[nearest], known.level[nearest]
        )
        return found, hopeless & (known.shortfall(rtol, xp) > 1)[nearest]


def _largest_weights() -> Array:
    """For each pair of anchors, the largest weight of the first at any position that is nearest to the second."""
    positions = np.linspace(0, 1, 2001)
    weights = np.abs(chebyshev.value(chebyshev.TO_COEFFICIENTS.T[..., None], positions))
    nearest = np.searchsorted(_MIDPOINTS, positions)
    return np.column_stack([weights[:, nearest == k].max(axis=1) for k in range(chebyshev.SIZE)])


_MIDPOINTS = 0.5 * (chebyshev.POINTS[1:] + chebyshev.POINTS[:-1])
_REACH = _largest_weights()
