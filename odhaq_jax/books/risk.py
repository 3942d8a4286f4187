"""From the engine's Greeks of each option, on its own assets, to the columns of a book, on the market's."""

import dataclasses
import itertools
from collections.abc import Iterable
from typing import Self

import numpy as np

from odhaq_jax.arrays import Array, Figures
from odhaq_jax.books.parts import Floats
from odhaq_jax.books.shocks import shift_volatility
from odhaq_jax.engine.estimate import Estimate
from odhaq_jax.engine.leg import parameter_groups
from odhaq_jax.engine.sums import Batch
from odhaq_jax.models.base import Model
from odhaq_jax.models.copula import Copula
from odhaq_jax.numerics.packing import pack
from odhaq_jax.pricing.greeks import check_size

ASSET_RISKS = ("delta", "gamma", "vega")
_STEP = 2.0**-17  # Of volatility. The parameters are nearly quadratic in it, and the difference is exact for those.

Key = tuple[str, tuple[int, ...]]
"""A risk, and the assets that it is by."""


@dataclasses.dataclass(frozen=True, eq=False)
class RiskColumns:
    """`keys` name the figures after the price. The rest says which of the model's parameters each is made from.

    `vegas` has a row for each asset, with the slope of each parameter by its volatility. `correlations` has the
    parameter of each pair of assets. Either is `None` if the book has no such columns.
    """

    keys: list[Key]
    vegas: Floats | None
    correlations: Array | None

    @classmethod
    def of(cls, model: Model) -> Self:
        check_size(model)
        groups, correlations = parameter_groups(model), None
        if isinstance(model, Copula):
            correlations = groups[-model.corr.size :].reshape(model.corr.shape)
        return cls([], _vegas(model, groups), correlations)

    def for_options(self, holdings: Iterable[tuple[int, ...]]) -> Self:
        """With the columns that options on these sets of assets need."""
        holdings = set(holdings)
        assets = sorted(set().union(*holdings))
        keys: list[Key] = [("theta", ()), ("rho", ())]
        keys += [(risk, (asset,)) for risk in ASSET_RISKS[: 2 + (self.vegas is not None)] for asset in assets]
        if self.correlations is not None:
            pairs = {pair for own in holdings for pair in itertools.combinations(sorted(own), 2)}
            keys += [("corr", pair) for pair in sorted(pairs)]
        return dataclasses.replace(self, keys=keys)

    def view(self, batch: Batch, found: Estimate) -> Estimate:
        """The price and a figure for each key. A book is judged on these alone."""
        value, error, slack = (self._figures(batch.assets, found[k], signed=k == 0) for k in range(3))
        return found._replace(value=value, error=error, slack=slack)

    def _figures(self, assets: Array, figures: Figures, signed: bool) -> Floats:
        count, size = assets.shape
        first, second = np.triu_indices(size)
        _, deltas, parameters, gammas = np.split(figures, [3, 3 + size, -len(first)], axis=1)
        risks = {"delta": deltas, "gamma": gammas[:, first == second]}
        if self.vegas is not None:
            slopes = (self.vegas if signed else np.abs(self.vegas))[assets]
            risks["vega"] = np.where(slopes != 0, slopes * parameters[:, None], 0.0).sum(axis=-1)

        table = np.zeros((count, 1 + len(self.keys)))
        table[:, :3] = figures[:, :3]
        for column, (risk, own) in enumerate(self.keys[2:], 3):
            if risk in risks:
                table[:, column] = np.where(assets == own[0], risks[risk], 0.0).sum(axis=1)
            elif self.correlations is not None:
                holds_both = np.isin(assets, own).sum(axis=1) == 2
                table[holds_both, column] = parameters[holds_both, self.correlations[own]]
        return table


def _vegas(model: Model, groups: Array) -> Floats | None:
    def change(shifts: Floats) -> Array:
        return pack(shift_volatility(model, shifts), np) - pack(model, np)

    try:
        slopes = [(4 * change(step) - change(2 * step)) / (2 * _STEP) for step in _STEP * np.eye(model.n_assets)]
    except ValueError:  # The model has no volatility.
        return None
    return np.array(slopes)[:, np.unique(groups, return_index=True)[1]]
