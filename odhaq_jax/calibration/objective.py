"""The weighted errors in price as a function of the free parameters, on nodes that are renewed between descents."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.calibration.coordinates import Coordinates, Space
from odhaq_jax.calibration.planned import Planned, plan_family
from odhaq_jax.calibration.surface import MAX_CHUNKS, Surface, lay_out
from odhaq_jax.calibration.targets import Targets
from odhaq_jax.market import Market
from odhaq_jax.numerics.pytree import Array

_SMALL_PRICE = 0.01  # Of the price level. Below it, the tolerance stops shrinking with the price.
_SHARE_OF_MISFIT = 0.01


class Part(NamedTuple):
    """The quotes at `rows` are the entries `picks` of what `pricer` returns."""

    pricer: Surface | Planned
    rows: Array
    picks: Array


class Fresh(NamedTuple):
    """Prices on new nodes, a bound on their errors, and whether each meets its tolerance."""

    prices: Array
    allowed: Array
    accurate: Array


def vanilla_part(targets: Targets) -> Part | None:
    if not (families := [family for family in targets.families if family.is_vanilla]):
        return None
    rows = np.concatenate([family.rows for family in families])
    assets = np.concatenate([np.full(len(family.rows), family.assets[0]) for family in families])
    return Part(lay_out(targets, rows, assets), rows, np.arange(len(rows)))


@jax.jit
def linearise(pricer: Surface | Planned, coordinates: Coordinates, point: Array) -> Array:
    """The prices in the first column, and their derivatives in the others."""
    jacobian, prices = jax.jacfwd(lambda x: (pricer.prices(coordinates.model(x)),) * 2, has_aux=True)(point)
    return jnp.column_stack([prices, jacobian])


@dataclass(frozen=True, eq=False)
class Objective:
    """`parts` is empty until `renewed`. The `vanillas` stay on their surface if that is accurate, else go to plans."""

    space: Space
    targets: Targets
    market: Market
    weights: Array
    rtol: float | None
    vanillas: Part | None
    parts: tuple[Part, ...] = ()

    def linearised(self, point: Array) -> tuple[Array, Array]:
        """The prices and their Jacobian."""
        table = np.empty((len(self.targets), 1 + len(point)))
        for pricer, rows, picks in self.parts:
            table[rows] = np.asarray(linearise(pricer, self.space.coordinates, point))[picks]
        return table[:, 0], table[:, 1:]

    def residuals(self, prices: Array) -> Array:
        return self.weights * (prices - self.targets.price)

    def renewed(self, point: Array) -> tuple["Objective", Fresh]:
        """The objective on nodes that suit `point`, and the prices there."""
        prices, allowed, errors = np.empty((3, len(self.targets)))
        parts, on_surface = [], False
        if self.vanillas:
            rows = self.vanillas.rows
            refined, prices[rows], errors[rows] = self._refine(self.vanillas, point)
            allowed[rows] = self._allowed(1, rows, prices[rows])
            if on_surface := all(errors[rows] <= np.fmax(allowed[rows], self._immaterial(rows, prices[rows]))):
                parts.append(refined)
        for family in self.targets.families:
            if not (on_surface and family.is_vanilla):
                rtol, rows = self._rtol(len(family.assets)), family.rows
                atol, model = rtol * _SMALL_PRICE * self.targets.level[rows].min(), self.space.coordinates.model(point)
                planned, picks = plan_family(family, self.targets, model, self.market, rtol, atol)
                parts.append(Part(planned, rows, picks))
                prices[rows], errors[rows] = (
                    a.ravel()[picks] for a in (planned.plan.result.value, planned.plan.result.error)
                )
                allowed[rows] = self._allowed(len(family.assets), rows, prices[rows])
        accurate = errors <= np.fmax(allowed, self._immaterial(np.arange(len(prices)), prices))
        renewal = dataclasses.replace(self, parts=tuple(parts))
        return renewal, Fresh(prices, np.fmax(allowed, errors), accurate)

    def _refine(self, part: Part, point: Array) -> tuple[Part, Array, Array]:
        """The surface with enough nodes to agree with its witness, or with the most; its prices; and their errors."""
        surface: Any = part.pricer
        while True:
            prices, others = (
                np.asarray(linearise(each, self.space.coordinates, point))[part.picks, 0]
                for each in (surface, surface.replace(witness=np.True_))
            )
            errors = np.abs(prices - others)
            if surface.chunks >= MAX_CHUNKS or np.all(errors <= self._allowed(1, part.rows, prices)):
                return part._replace(pricer=surface), prices, errors
            surface = surface.replace(chunks=2 * surface.chunks)

    def _immaterial(self, rows: Array, prices: Array) -> Array:
        """An error that hides in the misfit. It is accepted where the default tolerance is out of reach."""
        weights = self.weights[rows]
        misfit = np.sqrt(np.mean((weights * (prices - self.targets.price[rows])) ** 2))
        return (self.rtol is None) * _SHARE_OF_MISFIT * misfit / np.where(weights > 0, weights, np.inf)

    def _rtol(self, n_assets: int) -> float:
        return self.rtol or next((rtol for most, rtol in [(1, 1e-6), (2, 1e-5), (6, 1e-4)] if n_assets <= most), 1e-3)

    def _allowed(self, n_assets: int, rows: Array, prices: Array) -> Array:
        return self._rtol(n_assets) * (np.abs(prices) + _SMALL_PRICE * self.targets.level[rows])
