"""The markets between two market files. Each takes one more kind of input from the later file."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import numpy as np

from odhaq_jax.files.markets.market_file import MarketFile
from odhaq_jax.files.markets.tables import encode_currency
from odhaq_jax.models.base import Model
from odhaq_jax.models.mixtures import NIG
from odhaq_jax.numerics.pytree import require

_CORRELATIONS = ("corr", "jump_corr", "loadings")
_OF_THE_MARKET = {"spots": "spot", "rates": "rate", "dividends": "dividend"}
_OF_A_CURRENCY = {"volatility": "volatility", "correlation": "corr", "rates": "rate"}


def markets_between(old: MarketFile, new: MarketFile) -> dict[str, MarketFile]:
    """By the name of the step that leads to each. The last differs from `new` only in its exchange rates."""
    _check_alike(old, new)
    steps = {"time": (file := old.on(new.date))}
    for name in ("spots", "volatility", "correlation", "rates", "dividends"):
        money = file.money
        if field := _OF_A_CURRENCY.get(name):
            money = money.with_each(field, {code: getattr(own, field) for code, own in new.currencies.items()})
        try:
            steps[name] = file = dataclasses.replace(file, currencies=money.others, **_change(name, file, new))
        except ValueError as error:
            raise ValueError(f"the step for the {name} leads to a market that is impossible: {error}") from None
    return steps


def fingerprint(file: MarketFile) -> Hashable:
    """Equal for two markets with the same numbers, in which every trade has the same price."""
    currencies = repr({code: encode_currency(own) for code, own in file.currencies.items()})
    return file.model._form, file.model._numbers, file.market._form, file.market._numbers, currencies


def _change(step: str, file: MarketFile, new: MarketFile) -> dict[str, Any]:
    if step == "volatility":
        return {"model": _with_correlations_of(file.model, new.model)}
    if step == "correlation":
        return {"model": new.model}
    field = _OF_THE_MARKET[step]
    return {"market": file.market.replace(**{field: getattr(new.market, field)})}


def _with_correlations_of(old: Any, new: Any) -> Model:
    """The `new` model, with each field of correlations that the `old` one has too."""
    if isinstance(old, NIG) and isinstance(new, NIG):
        scale = np.sqrt(np.diagonal(new.Delta) / np.diagonal(old.Delta))
        return new.replace(Delta=old.Delta * np.outer(scale, scale))
    shared = [name for name in _CORRELATIONS if name in old._leaf_names and name in new._leaf_names]
    kept = {name: getattr(old, name) for name in shared if np.shape(getattr(old, name)) == np.shape(getattr(new, name))}
    return new.replace(**kept) if kept else new


def _check_alike(old: MarketFile, new: MarketFile) -> None:
    require((old.date is None) == (new.date is None), "both market files must have a date, or neither")
    if old.date and new.date and new.date < old.date:
        raise ValueError(f"the new market is of {new.date}, which is before the old one's {old.date}. Swap the two")
    olds, news = ([name.casefold() for name in file.assets] for file in (old, new))
    if lone := [name for name in (*old.assets, *new.assets) if (name.casefold() in olds) != (name.casefold() in news)]:
        raise ValueError(f"both market files must have the same assets, but only one has {', '.join(lone[:5])}")
    require(olds == news, "both market files must list their assets in the same order")

    def currencies(file: MarketFile) -> Any:
        return file.currency, {own.pair for own in file.currencies.values()}, file.money.of_assets

    fault = "both market files must have the same currencies and pairs, with each asset in the same currency"
    require(currencies(old) == currencies(new), fault)
