"""The quotes' prices as a function of the free parameters, with their errors and their Jacobian."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.calibration.batches import SMALL_PRICE, QuoteBatch, batch_of
from odhaq_jax.calibration.coordinates import Space
from odhaq_jax.calibration.smiles import Smiles, lay_out
from odhaq_jax.calibration.targets import Family, Targets
from odhaq_jax.contracts.options import Option
from odhaq_jax.engine.programs import program_of
from odhaq_jax.market import Market
from odhaq_jax.numerics.packing import Packing, packing_of
from odhaq_jax.numerics.xla import Build
from odhaq_jax.pricing.accuracy import Accuracy

_BUILD = Build(optimised=True)  # A fit calls its program some hundreds of times.
_SHARE_OF_MISFIT = 0.01
_DEFAULT_RTOLS = np.array([1e-6, 1e-6, 1e-5, 1e-4, 1e-4, 1e-4, 1e-4, 1e-3])  # by the number of assets


class Part(NamedTuple):
    """The quotes at `rows` are the first that `pricer` gives, in this `unit`."""

    pricer: Smiles | QuoteBatch
    rows: Array
    unit: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """With a `planned_at` point, each quote has a formula of its own, on the route that a plain call took there."""

    space: Space
    targets: Targets
    market: Market
    weights: Array
    rtol: float | None
    planned_at: Array = None

    @functools.cached_property
    def parts(self) -> tuple[Part, ...]:
        targets, planned = self.targets, self.planned_at is not None
        model = self.space.coordinates.model(self.planned_at if planned else self.space.start)
        shared = [family for family in targets.families if family.is_vanilla and not planned]
        parts = []
        for family in targets.families:
            if planned or not family.is_vanilla:
                option, market, accuracy, unit = self._terms(family)
                parts.append(Part(batch_of(model.replace(), option, market, accuracy, planned), family.rows, unit))
        if shared:
            rows = np.concatenate([family.rows for family in shared])
            asset = np.concatenate([np.full(len(family.rows), family.assets[0]) for family in shared])
            strike = targets.strike[rows] / targets.forward[rows]
            smiles, order = lay_out(asset, targets.maturity[rows], strike, targets.side[rows], self._rtol(shared[0]))
            parts.append(Part(smiles, rows[order], targets.level[rows[order]]))
        return tuple(parts)

    @functools.cached_property
    def _programs(self) -> list[Callable[[Array], Array]]:
        programs: list[Callable[[Array], Array]] = []
        for part in self.parts:
            given = part.pricer, self.space.coordinates
            program = program_of(_linearised, packing_of(given), label="the quotes' prices and their slopes")
            programs.append(functools.partial(program, _BUILD, *jax.device_put(jax.tree.leaves(given))))
        return programs

    def linearised(self, point: Array) -> tuple[Array, Array, Array]:
        """The prices, their errors and their Jacobian."""
        table = np.empty((len(self.targets), 2 + len(point)))
        for program, (_, rows, unit) in zip(self._programs, self.parts, strict=True):
            table[rows] = unit[:, None] * program(point)[: len(rows)]
        return table[:, 0], table[:, 1], table[:, 2:]

    def residuals(self, prices: Array) -> Array:
        return self.weights * (prices - self.targets.price)

    def scale(self, prices: Array) -> Array:
        """What the error of each price is relative to."""
        return np.abs(prices) + SMALL_PRICE * self.targets.level

    def allowed(self, prices: Array) -> Array:
        rtol = np.empty(len(prices))
        for family in self.targets.families:
            rtol[family.rows] = self._rtol(family)
        return rtol * self.scale(prices)

    def accurate(self, prices: Array, errors: Array) -> Array:
        """Whether each price meets its tolerance."""
        return errors <= np.fmax(self.allowed(prices), self._immaterial(prices))

    def _terms(self, family: Family) -> tuple[Option, Market, Accuracy, Array]:
        """What to price, and the unit of the prices. Vanillas go by their forwards, so all markets share a program."""
        targets, rows, rtol = self.targets, family.rows, self._rtol(family)
        strike, market = targets.strike[rows], self.market
        unit: Array = np.ones(len(rows))
        if family.is_vanilla:
            strike, market, unit = (
                strike / targets.forward[rows],
                Market(np.ones_like(market.spot)),
                targets.level[rows],
            )
        accuracy = Accuracy(rtol, rtol * SMALL_PRICE * (targets.level[rows] / unit).min(), None)
        return family.option.replace(strike=strike, maturity=targets.maturity[rows]), market, accuracy, unit

    def _immaterial(self, prices: Array) -> Array:
        """An error that hides in the misfit. It is accepted where the default tolerance is out of reach."""
        misfit = np.sqrt(np.mean(self.residuals(prices) ** 2))
        return (self.rtol is None) * _SHARE_OF_MISFIT * misfit / np.where(self.weights > 0, self.weights, np.inf)

    def _rtol(self, family: Family) -> float:
        return float(self.rtol or _DEFAULT_RTOLS[min(len(family.assets), len(_DEFAULT_RTOLS) - 1)])


def _linearised(packing: Packing, *arrays: Array) -> Array:
    """A pricer's `linearised`, from its leaves, those of the coordinates, and last the point."""
    pricer, coordinates = packing.structure.unflatten(arrays[:-1])
    return pricer.linearised(coordinates, arrays[-1])
