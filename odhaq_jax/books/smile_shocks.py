"""A scenario's shocks to implied volatility: to its level, by expiry or not, and to its skew."""

from collections.abc import Sequence

import numpy as np

from odhaq_jax.books.implied import REFERENCE, Unit, responses, turns_for, units_of
from odhaq_jax.books.parts import Floats, Rows
from odhaq_jax.books.shocks import dials, shift_volatility
from odhaq_jax.files.scenarios.shocks import ByExpiry, Scenario
from odhaq_jax.market.dates import SAME_TIME
from odhaq_jax.models.base import Model
from odhaq_jax.models.margins import MarginModel
from odhaq_jax.models.surface.model import Surface
from odhaq_jax.models.surface.moves import moved

MOST_MISSED = 0.25
"""The share of a shock by which a model with parameters may miss it, at a trade's own expiry."""


def with_turns(model: Model, scenarios: Sequence[Scenario], names: Sequence[str]) -> list[Scenario]:
    """The scenarios with the `turns` of the model's dials. A `ValueError` names one that the model cannot follow."""
    turns = np.zeros((len(scenarios), model.n_assets))
    for unit in units_of(model):
        if isinstance(unit.model, Surface):
            continue
        for scenario in scenarios:
            _refuse_shapes(unit, scenario, names)
        shocks = np.array([scenario.volatility[unit.assets] for scenario in scenarios]).reshape(-1, len(unit.assets))
        if not shocks.any():
            continue
        try:
            shift_volatility(unit.model, np.full(len(unit.assets), 1e-6))
        except ValueError as error:  # The model has no dial.
            raise ValueError(f"scenario {scenarios[int(shocks.any(axis=1).argmax())].name!r}: {error}") from None
        distinct, places = np.unique(shocks, axis=0, return_inverse=True)
        turns[:, unit.assets] = turns_for(unit.model, distinct)[places.ravel()]
        for at in np.flatnonzero(np.isnan(turns).any(axis=1))[:1]:
            raise ValueError(f"scenario {scenarios[at].name!r}: {_out_of_reach(unit, shocks[at], names)}")
    return [scenario._replace(turns=own) for scenario, own in zip(scenarios, turns, strict=True)]


def shift_smiles(model: Model, scenario: Scenario) -> Model:
    """For a `scenario` that has its `turns`."""
    if isinstance(model, MarginModel):
        margins = [_shifted(unit, scenario) for unit in units_of(model)]
        is_same = all(new is old for new, old in zip(margins, model.margins, strict=True))
        return model if is_same else model.replace(margins=margins)
    return _shifted(units_of(model)[0], scenario)


def poorly_followed(model: Model, assets: Rows, maturities: Floats) -> Floats:
    """For each asset and maturity, the share of a shock that the model follows there. It is NaN where that is enough.

    A surface follows a shock at every expiry, or refuses it.
    """
    surfaces = [unit.assets[0] for unit in units_of(model) if isinstance(unit.model, Surface)]
    has_dial = ~np.isin(assets, surfaces)
    own, reference = responses(model, assets, np.where(has_dial, [maturities, REFERENCE * (maturities > 0)], 0.0))
    return np.where(np.abs(own / reference - 1) <= MOST_MISSED, np.nan, np.nan_to_num(own / reference))


def _shifted(unit: Unit, scenario: Scenario) -> Model:
    if not isinstance(surface := unit.model, Surface):
        return shift_volatility(unit.model, scenario.turns[unit.assets])
    asset = int(unit.assets[0])
    level = scenario.volatility_by_expiry.get(asset, ByExpiry((0.0,), (scenario.volatility[asset],)))
    skew = scenario.skew.get(asset, ByExpiry((0.0,), (0.0,)))
    if not any(level.sizes + skew.sizes):
        return surface
    # A shock changes its slope at each of its own expiries, so the surface needs a row there.
    corners = np.unique([time for each in (level, skew) if len(each.times) > 1 for time in each.times])
    is_new = np.abs(corners[:, None] - surface.expiries).min(axis=1) > SAME_TIME
    times = np.union1d(surface.expiries, corners[is_new])
    return moved(surface, times, np.interp(times, *level), np.interp(times, *skew))


def _refuse_shapes(unit: Unit, scenario: Scenario, names: Sequence[str]) -> None:
    for shocks, what in ((scenario.volatility_by_expiry, "that differs by expiry"), (scenario.skew, "to the skew")):
        for asset in shocks.keys() & unit.assets.tolist() if shocks else ():
            raise ValueError(
                f"scenario {scenario.name!r}: {type(unit.model).__name__}, the model of {names[asset]}, cannot follow "
                f"a shock {what}. Fit a Surface, as with `odhaq calibrate --model surface`"
            )


def _out_of_reach(unit: Unit, shocks: Floats, names: Sequence[str]) -> str:
    place = int(np.argmin(shocks / dials(unit.model).clip(1e-9)) if shocks.min() < 0 else np.argmax(shocks))
    cause = "its volatility must not fall below zero" if shocks[place] < 0 else "no valid parameters give that much"
    move = f"the implied volatility of {names[unit.assets[place]]} by {100 * shocks[place]:+g} points"
    return f"{type(unit.model).__name__} cannot move {move}: {cause}"
