"""The market file: named assets, their market and a model, in TOML.

Its keys are the constructors' arguments, so a new built-in model needs no code here.
"""

import dataclasses
import datetime
import os
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import odhaq_jax
from odhaq_jax.files.atomic import replacing
from odhaq_jax.files.markets.toml import format_toml, parse_toml
from odhaq_jax.files.spelling import suggest
from odhaq_jax.files.tables.cells import name_key
from odhaq_jax.files.tables.sheets import read_bytes
from odhaq_jax.market import Curve, Market
from odhaq_jax.models.base import Model
from odhaq_jax.numerics.pytree import Pytree

VERSION = 1
MAX_MARKET_BYTES = 10_000_000


@dataclasses.dataclass(frozen=True, eq=False)
class MarketFile:
    """What a market file holds.

    Attributes:
        assets: A name for each asset, in the order of the market and the model. Case does not tell names apart.
        market: Spots, rate and dividends.
        model: Any model. Only the built-in ones can be written.
        date: The valuation date, from which expiry dates are counted.
    """

    assets: Sequence[str]
    market: Market
    model: Model
    date: datetime.date | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "assets", _names(self.assets))
        object.__setattr__(self, "date", _day(self.date))
        for part, count in (("spot", len(self.market.spot)), ("the model", self.model.n_assets)):
            if count != len(self.assets):
                raise ValueError(f"assets has {len(self.assets)} names, but {part} covers {count} assets")

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "MarketFile":
        """Read a market file. A `ValueError` names the file and the key at fault."""
        name = Path(path).name
        document = parse_toml(name, read_bytes(path, MAX_MARKET_BYTES))
        try:
            _check_version(document.get("version"))
            _check_keys(document, ("version", "assets", "spot", "model"), ("date", "rate", "dividend"), "")
            market = Market(**{key: _decode(document[key], key) for key in _fields(Market) if key in document})
            return cls(document["assets"], market, _decode_model(document["model"], "model"), document.get("date"))
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None

    def write(self, path: str | os.PathLike[str], comment: str = "") -> None:
        """Write a file that reads back bit for bit, with `comment` at its top. An interruption keeps the old file."""
        document = {"version": VERSION, "date": self.date, "assets": list(self.assets), **_encode(self.market)}
        document = {key: value for key, value in document.items() if value is not None} | {"model": _encode(self.model)}
        remarks = "".join(f"# {''.join(filter(str.isprintable, line))}\n" for line in comment.splitlines())
        with replacing(path) as file:
            file.write((remarks + format_toml(document)).encode())


def built_in_models() -> dict[str, type[Model]]:
    homes = odhaq_jax._HOME_OF.items()
    public = {name: getattr(odhaq_jax, name) for name, home in homes if home.startswith("models")}
    return {name: kind for name, kind in public.items() if isinstance(kind, type) and Model in kind.__mro__[1:]}


def _names(assets: Any) -> tuple[str, ...]:
    assets = [assets] if isinstance(assets, str) else assets
    if not isinstance(assets, Collection) or isinstance(assets, dict) or not all(isinstance(a, str) for a in assets):
        raise ValueError(f'assets must be a list of names, such as ["ABC", "XYZ"], got {assets!r}')
    names = tuple(name.strip() for name in assets)
    folded = [name.casefold() for name in names]
    for name in names:
        if not name or not name.isprintable():
            raise ValueError(f"assets: {name!r} is not a usable name")
        if folded.count(name.casefold()) > 1:
            raise ValueError(f"assets lists {name!r} twice")
    return names


def _day(date: Any) -> datetime.date | None:
    try:
        return None if date is None else datetime.date.fromisoformat(str(date)[:10])
    except ValueError:
        raise ValueError(f"date must be written as 2025-01-31, got {date!r}") from None


def _check_version(version: Any) -> None:
    if version is None:
        raise ValueError(f"a market file starts with the line `version = {VERSION}`, and this one has no version")
    if type(version) is not int or version < 1:
        raise ValueError(f"version must be a whole number, such as {VERSION}, got {version!r}")
    if version > VERSION:
        raise ValueError(
            f"the file has format version {version}, and this release reads up to version {VERSION}. "
            "Upgrade with: pip install --upgrade odhaq-jax"
        )


def _check_keys(table: dict[str, Any], required: Sequence[str], optional: Sequence[str], where: str) -> None:
    place, known = where and f" in [{where}]", (*required, *optional)
    for key in table:
        if key not in known:
            misplaced = where and key in ("version", "assets", "date", *_fields(Market))
            advice = "Move it above the first line in square brackets." if misplaced else suggest(key, known)
            raise ValueError(f"unknown key {key!r}{place}. {advice}")
    for key in required:
        if key not in table:
            raise ValueError(f"the key {key!r} is missing{place}")


def _fields(kind: Any) -> dict[str, dataclasses.Field[Any]]:
    return {field.name: field for field in dataclasses.fields(kind)}


def _decode(value: Any, where: str) -> Any:
    if isinstance(value, list):
        return [_decode(item, where) for item in value]
    if isinstance(value, dict) and where in ("rate", "dividend"):
        return _build(Curve, value, where)
    if isinstance(value, dict) and where.startswith("model"):
        return _decode_model(value, where)
    if type(value) not in (int, float):
        raise ValueError(f"{where} must hold numbers, such as 0.25 without quotation marks, got {value!r}")
    return value


def _decode_model(table: Any, where: str) -> Model:
    models = built_in_models()
    if not isinstance(table, dict) or "type" not in table:
        raise ValueError(f'[{where}] must be a table with a line such as type = "GBM". {suggest("", models)}')
    by_key = {name_key(name): kind for name, kind in models.items()} | {"vg": models["VarianceGamma"]}
    if (kind := by_key.get(name_key(table["type"]))) is None:
        raise ValueError(f"unknown type {table['type']!r} in [{where}]. {suggest(str(table['type']), models)}")
    return _build(kind, {key: value for key, value in table.items() if key != "type"}, where)


def _build(kind: Any, table: dict[str, Any], where: str) -> Any:
    fields = _fields(kind)
    required = [name for name, field in fields.items() if field.default is field.default_factory is dataclasses.MISSING]
    _check_keys(table, required, list(fields), where)
    arguments = {
        key: _frozen(value) if fields[key].metadata.get("static") else _decode(value, f"{where}.{key}")
        for key, value in table.items()
    }
    try:
        return kind(**arguments)
    except (ValueError, TypeError, AttributeError, OverflowError) as error:  # A table where a number belongs, say.
        raise ValueError(f"in [{where}], {error}") from None


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def _encode(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return [_encode(item) for item in value]
    if not isinstance(value, Pytree):
        return np.asarray(value).tolist()
    table = {key: _encode(item) for key in _fields(value) if (item := getattr(value, key)) is not None}
    if not isinstance(value, Model):
        return table
    if type(value) not in built_in_models().values():
        raise ValueError(f"a market file holds only built-in models, and {type(value).__name__} is not one")
    value.validate()  # A model that an optimiser rebuilt has not been checked, and must read back.
    return {"type": type(value).__name__} | table
