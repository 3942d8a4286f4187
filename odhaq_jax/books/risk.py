"""From the engine's Greeks of each option, on its own assets, to the columns of a book, on the market's."""

import dataclasses
import itertools
from collections.abc import Iterable
from typing import Self

import numpy as np

from odhaq_jax.arrays import Array, Figures
from odhaq_jax.books.implied import responses, units_of
from odhaq_jax.books.parts import Floats, Rows
from odhaq_jax.books.shocks import shift_volatility
from odhaq_jax.engine.estimate import Estimate
from odhaq_jax.engine.leg import first_entries, parameter_groups
from odhaq_jax.engine.sums import Batch
from odhaq_jax.models.base import Model
from odhaq_jax.models.margins import MarginModel
from odhaq_jax.models.surface.model import Surface
from odhaq_jax.numerics.packing import pack
from odhaq_jax.pricing.greeks import check_size

ASSET_RISKS = ("delta", "gamma", "vega")
POINT_VEGA, POINT = "vega1pt", 0.01
TENORS = {"1W": 7 / 365, "1M": 1 / 12, "3M": 0.25, "6M": 0.5, "1Y": 1.0, "2Y": 2.0, "3Y": 3.0, "5Y": 5.0, "10Y": 10.0}
"""The expiries to which vega is assigned. An option between two of them is shared by both."""

_STEP = 2.0**-17  # Of volatility. The parameters are nearly quadratic in it, and the difference is exact for those.

Key = tuple[str, tuple[int, ...]]
"""A risk, and the assets that it is by. Vega by expiry has one of `TENORS` as its risk."""


@dataclasses.dataclass(frozen=True, eq=False)
class RiskColumns:
    """`keys` name the figures after the price. The rest says which of the model's parameters each is made from.

    `vegas` has a row for each asset, with the slope of each parameter by its dial. `correlations` has the
    parameter of each pair of assets. Either is `None` if the book has no such columns.
    """

    model: Model
    keys: list[Key]
    vegas: Floats | None
    correlations: Array | None

    @classmethod
    def of(cls, model: Model) -> Self:
        check_size(model)
        groups, correlations = parameter_groups(model), None
        if isinstance(model, MarginModel):
            correlations = groups[-model.corr.size :].reshape(model.corr.shape)
        return cls(model, [], _vegas(model, groups), correlations)

    def for_options(self, holdings: Iterable[tuple[int, ...]], held: Rows, maturities: Floats) -> Self:
        """With the columns that options on these sets of assets need, where each asset is `held` to its maturity."""
        holdings = set(holdings)
        assets = sorted(set().union(*holdings))
        keys: list[Key] = [("theta", ()), ("rho", ())]
        keys += [(risk, (asset,)) for risk in ASSET_RISKS[: 2 + (self.vegas is not None)] for asset in assets]
        if self.correlations is not None:
            pairs = {pair for own in holdings for pair in itertools.combinations(sorted(own), 2)}
            keys += [("corr", pair) for pair in sorted(pairs)]
        if self.vegas is not None:
            reached = {tenor: np.unique(held[_share(tenor, maturities) > 0]).tolist() for tenor in TENORS}
            keys += [(tenor, (asset,)) for asset in assets for tenor in TENORS if asset in reached[tenor]]
        return dataclasses.replace(self, keys=keys)

    def view(self, batch: Batch, found: Estimate) -> Estimate:
        """The price and a figure for each key. A book is judged on these alone."""
        maturities = batch.legs.maturity[:, None]
        response = None if self.vegas is None else responses(self.model, batch.assets, maturities)
        value, error, slack = (self._figures(batch.assets, maturities, response, found[k], k == 0) for k in range(3))
        return found._replace(value=value, error=error, slack=slack)

    def _figures(self, assets: Array, maturities: Array, response: Array, figures: Figures, signed: bool) -> Floats:
        """Vega is the slope by a dial, over the `response` of the implied volatility to that dial."""
        count, size = assets.shape
        first, second = np.triu_indices(size)
        _, deltas, parameters, gammas = np.split(figures, [3, 3 + size, -len(first)], axis=1)
        risks: dict[str, Array] = {"delta": deltas, "gamma": gammas[:, first == second]}
        if self.vegas is not None:
            slopes = (self.vegas if signed else np.abs(self.vegas))[assets]
            by_dial = np.where(slopes != 0, slopes * parameters[:, None], 0.0).sum(axis=-1)
            risks["vega"] = np.where(by_dial == 0, 0.0, by_dial / response)
            risks |= {tenor: POINT * _share(tenor, maturities) * risks["vega"] for tenor in TENORS}

        table = np.zeros((count, 1 + len(self.keys)))
        table[:, :3] = figures[:, :3]
        for column, (risk, own) in enumerate(self.keys[2:], 3):
            if risk in risks:
                table[:, column] = np.where(assets == own[0], risks[risk], 0.0).sum(axis=1)
            elif self.correlations is not None:
                holds_both = np.isin(assets, own).sum(axis=1) == 2
                table[holds_both, column] = parameters[holds_both, self.correlations[own]]
        return table


def _share(tenor: str, maturities: Array) -> Array:
    """How much of a move at the `tenor` reaches each maturity. It is that of a scenario's shock by expiry."""
    return np.interp(maturities, list(TENORS.values()), [float(each == tenor) for each in TENORS])


def _vegas(model: Model, groups: Array) -> Floats | None:
    slopes, start = np.zeros((model.n_assets, len(groups))), 0
    for unit in units_of(model):
        try:
            own = _by_dials(unit.model)
        except ValueError:  # The model has no volatility.
            return None
        slopes[unit.assets, start : start + own.shape[1]] = own
        start += own.shape[1]
    return slopes[:, first_entries(groups)]


def _by_dials(model: Model) -> Array:
    """The slope of each of the model's numbers by each of its dials. A surface's dial adds to its `volatilities`."""
    if isinstance(model, Surface):
        return (pack(model.unchecked(model.volatilities + 1), np) - pack(model, np))[None]

    def change(shifts: Floats) -> Array:
        return pack(shift_volatility(model, shifts), np) - pack(model, np)

    return np.array([(4 * change(step) - change(2 * step)) / (2 * _STEP) for step in _STEP * np.eye(model.n_assets)])
