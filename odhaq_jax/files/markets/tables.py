"""Markets, models and currencies as the plain tables of a market file, and back.

The keys are the constructors' arguments, so a new built-in model needs only its place in `BUILT_IN_MODELS`.
"""

import dataclasses
import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np

from odhaq_jax.files.markets.currencies import Currency
from odhaq_jax.files.spelling import suggest
from odhaq_jax.files.tables.cells import name_key
from odhaq_jax.market import Curve, Dividends, Forwards, Market
from odhaq_jax.models.base import Model
from odhaq_jax.models.bates import Bates
from odhaq_jax.models.cgmy import CGMY
from odhaq_jax.models.copula import Copula
from odhaq_jax.models.factor import FactorModel
from odhaq_jax.models.heston import Heston
from odhaq_jax.models.jumps import Kou, Merton
from odhaq_jax.models.local_vol import LocalVol
from odhaq_jax.models.mixtures import GBM, NIG, VarianceGamma
from odhaq_jax.models.parameters import MAX_ASSETS
from odhaq_jax.models.surface.model import Surface
from odhaq_jax.numerics.pytree import Pytree

BUILT_IN_MODELS: dict[str, type[Model]] = {
    kind.__name__: kind
    for kind in (GBM, VarianceGamma, NIG, Merton, Kou, CGMY, Heston, Bates, Surface, FactorModel, Copula, LocalVol)
}
_SINCE_VERSION_2 = Dividends | Forwards | Bates | Copula
_DIVIDENDS_BY_KEY = {"zero_rates": Curve, "amounts": Dividends, "prices": Forwards}


def check_keys(table: dict[str, Any], required: Sequence[str], optional: Sequence[str], where: str) -> None:
    place, known = where and f" in [{where}]", (*required, *optional)
    for key in table:
        if key not in known:
            misplaced = where and key in ("version", "assets", "date", "currency", *fields_of(Market))
            advice = "Move it above the first line in square brackets." if misplaced else suggest(key, known)
            raise ValueError(f"unknown key {key!r}{place}. {advice}")
    for key in required:
        if key not in table:
            raise ValueError(f"the key {key!r} is missing{place}")


def fields_of(kind: Any) -> dict[str, dataclasses.Field[Any]]:
    return {field.name: field for field in dataclasses.fields(kind)}


def decode(value: Any, where: str) -> Any:
    if isinstance(value, list):
        if (tables := sum(isinstance(item, dict) for item in value)) > MAX_ASSETS:
            raise ValueError(f"{where} has {tables:,} tables, over the limit of {MAX_ASSETS}")
        return [decode(item, where) for item in value]
    if isinstance(value, dict) and where == "dividend":
        return _build(_kind_of_dividend(value), value, where)
    if isinstance(value, dict) and where.split(".")[-1] == "rate":
        return _build(Curve, value, where)
    if isinstance(value, dict) and where.startswith("model"):
        return decode_model(value, where)
    if isinstance(value, datetime.date) and where.endswith(".times"):
        raise ValueError(f"{where} must be in years from the file's date, got {value}. Dates go under the key dates")
    if type(value) not in (int, float):
        raise ValueError(f"{where} must hold numbers, such as 0.25 without quotation marks, got {value!r}")
    return value


def _kind_of_dividend(table: dict[str, Any]) -> type[Pytree]:
    for key, kind in _DIVIDENDS_BY_KEY.items():
        if key in table:
            return kind
    check_keys(table, (), ("times", "dates", *_DIVIDENDS_BY_KEY), "dividend")
    raise ValueError("beside its times, [dividend] needs zero_rates for a yield, amounts of cash, or forward prices")


def version_of(part: Any) -> int:
    """The oldest format that can hold `part`, so that older releases open all that they can."""
    if isinstance(part, Surface | LocalVol):
        return 3 if isinstance(part, Surface) else 4
    inner = part._children() if isinstance(part, Pytree) else part if isinstance(part, tuple) else ()
    return max([2 if isinstance(part, _SINCE_VERSION_2) else 1, *map(version_of, inner)])


def has_surface(model: Model) -> bool:
    """No other model has times of its own."""
    return isinstance(model, Surface) or any(map(has_surface, model.components))


def decode_model(table: Any, where: str) -> Model:
    models = BUILT_IN_MODELS
    if not isinstance(table, dict) or "type" not in table:
        raise ValueError(f'[{where}] must be a table with a line such as type = "GBM". {suggest("", models)}')
    by_key = {name_key(name): kind for name, kind in models.items()} | {"vg": VarianceGamma}
    if (kind := by_key.get(name_key(table["type"]))) is None:
        raise ValueError(f"unknown type {table['type']!r} in [{where}]. {suggest(str(table['type']), models)}")
    return _build(kind, {key: value for key, value in table.items() if key != "type"}, where)


def decode_currencies(tables: Any) -> dict[str, Currency]:
    if not (isinstance(tables, dict) and all(isinstance(table, dict) for table in tables.values())):
        raise ValueError("currencies must have a table for each code, such as [currencies.EUR]")
    return {code: _build(Currency, table, f"currencies.{code}") for code, table in tables.items()}


def encode_currency(currency: Currency) -> dict[str, Any]:
    table = {key: getattr(currency, key) for key in fields_of(Currency)}
    table |= {"rate": encode(currency.rate), "assets": list(currency.assets), "corr": dict(currency.corr)}
    return {key: value for key, value in table.items() if value not in (None, [], {})}


def _build(kind: Any, table: dict[str, Any], where: str) -> Any:
    fields = fields_of(kind)
    required = [name for name, field in fields.items() if field.default is field.default_factory is dataclasses.MISSING]
    check_keys(table, required, [*fields, *["dates"] * ("times" in fields)], where)

    def argument(key: str, value: Any) -> Any:
        if fields[key].metadata.get("static") or (kind is Currency and key != "rate"):  # These hold text.
            return _frozen(value)
        return decode(value, f"{where}.{key}")

    arguments = {key: argument(key, value) for key, value in table.items()}
    try:
        return kind(**arguments)
    except (ValueError, TypeError, AttributeError) as error:  # A table where a number belongs, say.
        raise ValueError(f"in [{where}], {error}") from None


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def encode(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return [encode(item) for item in value]
    if not isinstance(value, Pytree):
        return np.asarray(value).tolist()
    table = {key: encode(item) for key in fields_of(value) if (item := getattr(value, key)) is not None}
    if not isinstance(value, Model):
        return table
    if isinstance(value, Surface):  # Its constructor pads the rows again.
        table = {key: rows[: len(value.expiries)] for key, rows in table.items()}
    if type(value) not in BUILT_IN_MODELS.values():
        raise ValueError(f"a market file holds only built-in models, and {type(value).__name__} is not one")
    return {"type": type(value).__name__} | table
