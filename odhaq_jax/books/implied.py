"""Volatility as the market quotes it: the implied one at the forward, which means the same under every model.

A model with parameters has one dial for each asset, which `shift_volatility` turns. This module measures how far the
dial moves the implied volatility, and how far to turn it for a given move.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from odhaq_jax.arrays import Array
from odhaq_jax.books.parts import Floats, Rows
from odhaq_jax.books.shocks import dials, shift_volatility
from odhaq_jax.contracts.options import Call
from odhaq_jax.market import Market
from odhaq_jax.models.base import Model
from odhaq_jax.models.margins import MarginModel
from odhaq_jax.models.mixtures import GBM
from odhaq_jax.models.surface.building import deviation_at_the_money
from odhaq_jax.models.surface.model import Surface
from odhaq_jax.numerics.precision import in_float64
from odhaq_jax.pricing.accuracy import Accuracy
from odhaq_jax.pricing.holdings import holdings_of_trades

REFERENCE = 1.0
"""The expiry, in years, at which a model with parameters follows a shock exactly."""

_ACCURACY, _USABLE = Accuracy(1e-9, None, None), 1e-6  # what is asked of a price, and the most that it may be off
_STEP = 2e-3  # of a dial's own size, in a difference whose error is the square of that
_LEAST_DIAL = 0.01
_SECANT_STEPS, _PRECISION = 30, 1e-8


class Unit(NamedTuple):
    """A `model` of some of the market's `assets`: one margin of several, or else the whole model."""

    model: Model
    assets: Rows


def units_of(model: Model) -> list[Unit]:
    if isinstance(model, MarginModel):
        return [Unit(margin, np.array([asset])) for asset, margin in enumerate(model.margins)]
    return [Unit(model, np.arange(model.n_assets))]


def responses(model: Model, assets: Array, maturities: Array) -> Floats:
    """The slope of each asset's implied volatility at each maturity, by that asset's dial. NaN where it is unknown."""
    assets, maturities = np.broadcast_arrays(assets, maturities)
    slopes = np.ones(assets.shape)
    for unit in units_of(model):
        own = np.isin(assets, unit.assets) & (maturities > 0)
        if own.any() and not isinstance(unit.model, GBM):
            points, places = np.unique([assets[own] - unit.assets[0], maturities[own]], axis=1, return_inverse=True)
            slopes[own] = _responses(unit.model, points[0].astype(int), points[1])[places.ravel()]
    return np.where(slopes > 0, slopes, np.nan)


def turns_for(model: Model, shocks: Floats) -> Floats:
    """For each row of `shocks`, the turns of the dials that add it to the implied volatilities at the `REFERENCE`.

    A row is NaN if the model cannot follow it.
    """
    if isinstance(model, GBM) or not shocks.any():
        return shocks
    assets, years = np.arange(model.n_assets), np.full(model.n_assets, REFERENCE)
    least = -dials(model) * (1 - 1e-6)
    (today,) = _volatilities([model], assets, years)
    last, last_moves, turns = 0 * shocks, 0 * shocks, np.maximum(shocks, least)
    open_rows, found = np.arange(len(shocks)), np.full(shocks.shape, np.nan)
    for _ in range(_SECANT_STEPS):
        moves = _volatilities([_turned(model, row) for row in turns], assets, years) - today
        lack = np.where(shocks[open_rows] != 0, shocks[open_rows] - moves, 0.0)
        is_met = np.abs(lack) <= _PRECISION
        found[open_rows[is_met.all(axis=1)]] = turns[is_met.all(axis=1)]
        with np.errstate(all="ignore"):
            following = np.where(is_met, turns, np.maximum(turns + lack * (turns - last) / (moves - last_moves), least))
        goes_on = np.isfinite(following).all(axis=1) & (following != turns).any(axis=1)
        if not goes_on.any():
            break
        open_rows, last, last_moves, turns = (each[goes_on] for each in (open_rows, turns, moves, following))
    return found


def _responses(model: Model, assets: Rows, maturities: Floats) -> Floats:
    if isinstance(model, Surface):  # Its dial adds to all its `volatilities`, which a check might refuse.
        step = _STEP * model.volatilities.min()
        surfaces = (model.unchecked(model.volatilities + side * step) for side in (-1, 1))
        lower, upper = (np.array([deviation_at_the_money(each.levels(t, np)) for t in maturities]) for each in surfaces)
        return (upper - lower) / (2 * step * np.sqrt(maturities))
    steps = _STEP * np.maximum(dials(model), _LEAST_DIAL)
    today, once, twice = _volatilities([shift_volatility(model, k * steps) for k in range(3)], assets, maturities)
    return (4 * once - 3 * today - twice) / (2 * steps[assets])


def _turned(model: Model, turns: Floats) -> Model | None:
    try:
        return shift_volatility(model, turns)
    except ValueError:
        return None


@in_float64
def _volatilities(models: Sequence[Model | None], assets: Rows, maturities: Floats) -> Floats:
    """A row for each model, of the volatilities at the forward. They are NaN for no model, or for a doubtful price."""
    valid = [model for model in models if model is not None]
    table = np.full((len(models), len(assets)), np.nan)
    if valid:
        market = Market(np.ones(valid[0].n_assets))
        calls = [Call(1.0, years, asset) for asset, years in zip(assets.tolist(), maturities.tolist(), strict=True)]
        holdings = holdings_of_trades([(model, call, market) for model in valid for call in calls], _ACCURACY, None)
        assert holdings is not None
        # With a total, the last digits do not depend on what this process has priced before.
        total = len(valid) * len(calls)
        batches = [batch._replace(settings=batch.settings._replace(total=total)) for batch in holdings.batches]
        found = dataclasses.replace(holdings, batches=batches).totals().estimate
        value, error = (each.reshape(len(valid), -1) for each in (found.value, found.error))
        deviations = np.where(error <= _USABLE * value, 2 * ndtri(0.5 + 0.5 * value), np.nan)
        table[[model is not None for model in models]] = deviations / np.sqrt(maturities)
    return table
