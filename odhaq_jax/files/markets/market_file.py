"""The market file: named assets, their market and a model, in TOML.

Its keys are the constructors' arguments, so a new built-in model needs only its place in `BUILT_IN_MODELS`.
"""

import dataclasses
import datetime
import os
import re
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from odhaq_jax.files.atomic import replacing
from odhaq_jax.files.markets.parsing import check_version, parse_toml, toml_text
from odhaq_jax.files.markets.writing import edit_toml, format_comment, format_toml
from odhaq_jax.files.spelling import suggest
from odhaq_jax.files.tables.cells import name_key
from odhaq_jax.files.tables.sheets import read_bytes
from odhaq_jax.market import Curve, Dividends, Forwards, Market
from odhaq_jax.models.base import Model
from odhaq_jax.models.bates import Bates
from odhaq_jax.models.cgmy import CGMY
from odhaq_jax.models.copula import Copula
from odhaq_jax.models.factor import FactorModel
from odhaq_jax.models.heston import Heston
from odhaq_jax.models.jumps import Kou, Merton
from odhaq_jax.models.mixtures import GBM, NIG, VarianceGamma
from odhaq_jax.models.parameters import MAX_ASSETS
from odhaq_jax.models.surface.model import Surface
from odhaq_jax.numerics.pytree import Pytree

VERSION = 3
MAX_MARKET_BYTES = 10_000_000
BUILT_IN_MODELS: dict[str, type[Model]] = {
    kind.__name__: kind
    for kind in (GBM, VarianceGamma, NIG, Merton, Kou, CGMY, Heston, Bates, Surface, FactorModel, Copula)
}
_SINCE_VERSION_2 = Dividends | Forwards | Bates | Copula
STAMP = " [odhaq]"
"""The mark on comments that describe the numbers as last written. The next update removes those comments."""

# Release 0.1.0 began a file with these two lines, and no stamp.
_UNSTAMPED_VERDICT = (
    r"^# Fitted to .*\.\n# \w+ on [\d,]+ quotes (?:converged|did not converge): RMSE [^ ]+(?: [^ ]+ in volatility)?\.\n"
)
_STALE_COMMENT = re.compile(rf"^# .*{re.escape(STAMP)}\n|{_UNSTAMPED_VERDICT}", re.MULTILINE)
_LONGEST_MESSAGE = 400
_DIVIDENDS_BY_KEY = {"zero_rates": Curve, "amounts": Dividends, "prices": Forwards}


@dataclasses.dataclass(frozen=True, eq=False)
class MarketFile:
    """What a market file holds.

    Attributes:
        assets: A name for each asset, in the order of the market and the model. Case does not tell names apart.
        market: Spots, rate and dividends.
        model: Any model. Only the built-in ones can be written.
        date: The valuation date, from which expiry dates are counted.

    >>> import pathlib, tempfile
    >>> file = oj.MarketFile(["ALDER"], oj.Market(100, 0.03, oj.Dividends([0.5], [2.0])), oj.GBM(0.2))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file.write(path := pathlib.Path(folder, "market.toml"))
    ...     oj.MarketFile.read(path).market.dividend.amounts.tolist()
    [2.0]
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
        return cls._parse(name, toml_text(name, read_bytes(path, MAX_MARKET_BYTES)))

    def write(self, path: str | os.PathLike[str], comment: str = "") -> None:
        """Write a whole new file that reads back bit for bit, with `comment` at its top.

        Any old file stays as it was if this is interrupted, or raises `ValueError` for what would not read back.
        """
        self._save(path, format_comment(comment) + format_toml(self._document()))

    def update(self, path: str | os.PathLike[str], comment: str = "") -> None:
        """Make an existing market file hold this market, as safely as `write`, and keep its comments and layout.

        `comment` goes at the top, in place of that of the last update.
        """
        name, data = Path(path).name, read_bytes(path, MAX_MARKET_BYTES)
        text = toml_text(name, data)
        old = self._parse(name, text)
        same_order = list(map(str.casefold, old.assets)) == list(map(str.casefold, self.assets))
        before = old._document() | {"version": None}  # The file may state another version than it needs.
        edited = edit_toml(_STALE_COMMENT.sub("", text), before, self._document(), same_order)
        self._save(path, (format_comment(comment, STAMP) + edited).replace("\n", "\r\n" if b"\r" in data else "\n"))

    @classmethod
    def _parse(cls, name: str, text: str) -> "MarketFile":
        document = parse_toml(name, text)
        try:
            check_version(document.get("version"), VERSION, "market")
            _check_keys(document, ("version", "assets", "spot", "model"), ("date", "rate", "dividend"), "")
            assets = _names(document["assets"])
            market = Market(**{key: _decode(document[key], key) for key in _fields(Market) if key in document})
            return cls(assets, market, _decode_model(document["model"], "model"), document.get("date"))
        except ValueError as error:
            message = f"{name}: {error}"  # It may quote a value of any length.
            raise ValueError(message[:_LONGEST_MESSAGE] + "..." * (len(message) > _LONGEST_MESSAGE)) from None

    def _document(self) -> dict[str, Any]:
        version = _version_of((self.market, self.model))
        document = {"version": version, "date": self.date, "assets": list(self.assets), **_encode(self.market)}
        return {key: value for key, value in document.items() if value is not None} | {"model": _encode(self.model)}

    def _save(self, path: str | os.PathLike[str], text: str) -> None:
        """Reading the text back also checks a market or model that JAX rebuilt, which no constructor has seen."""
        name, data = Path(path).name, text.encode()
        try:
            if len(data) > MAX_MARKET_BYTES:
                raise ValueError(f"It is over the limit of {MAX_MARKET_BYTES // 10**6} MB.")
            if self._parse(name, toml_text(name, data))._document() != self._document():
                raise ValueError("Its values would differ.")
        except ValueError as error:
            raise ValueError(f"{path} was not written, as it would not read back. {error}") from None
        with replacing(path) as file:
            file.write(data)


def _names(assets: Any) -> tuple[str, ...]:
    assets = [assets] if isinstance(assets, str) else assets
    if not isinstance(assets, Collection) or isinstance(assets, dict) or not all(isinstance(a, str) for a in assets):
        raise ValueError(f'assets must be a list of names, such as ["ABC", "XYZ"], got {assets!r}')
    names = tuple(name.strip() for name in assets)
    if len(names) > MAX_ASSETS:
        raise ValueError(f"assets has {len(names):,} names, over the limit of {MAX_ASSETS}")
    counts = Counter(name.casefold() for name in names)
    for name in names:
        if not name or not name.isprintable():
            raise ValueError(f"assets: {name!r} is not a usable name")
        if counts[name.casefold()] > 1:
            raise ValueError(f"assets lists {name!r} twice")
    return names


def _day(date: Any) -> datetime.date | None:
    try:
        return None if date is None else datetime.date.fromisoformat(str(date)[:10])
    except ValueError:
        raise ValueError(f"date must be written as 2025-01-31, got {date!r}") from None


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
        if (tables := sum(isinstance(item, dict) for item in value)) > MAX_ASSETS:
            raise ValueError(f"{where} has {tables:,} tables, over the limit of {MAX_ASSETS}")
        return [_decode(item, where) for item in value]
    if isinstance(value, dict) and where in ("rate", "dividend"):
        return _build(Curve if where == "rate" else _kind_of_dividend(value), value, where)
    if isinstance(value, dict) and where.startswith("model"):
        return _decode_model(value, where)
    if isinstance(value, datetime.date) and where.endswith(".times"):
        raise ValueError(f"{where} must be in years from the file's date, as days over 365, got {value}")
    if type(value) not in (int, float):
        raise ValueError(f"{where} must hold numbers, such as 0.25 without quotation marks, got {value!r}")
    return value


def _kind_of_dividend(table: dict[str, Any]) -> type[Pytree]:
    for key, kind in _DIVIDENDS_BY_KEY.items():
        if key in table:
            return kind
    _check_keys(table, (), ("times", *_DIVIDENDS_BY_KEY), "dividend")
    raise ValueError("beside its times, [dividend] needs zero_rates for a yield, amounts of cash, or forward prices")


def _version_of(part: Any) -> int:
    """The oldest format that can hold `part`, so that older releases open all that they can."""
    if isinstance(part, Surface):
        return 3
    inner = part._children() if isinstance(part, Pytree) else part if isinstance(part, tuple) else ()
    return max([2 if isinstance(part, _SINCE_VERSION_2) else 1, *map(_version_of, inner)])


def _decode_model(table: Any, where: str) -> Model:
    models = BUILT_IN_MODELS
    if not isinstance(table, dict) or "type" not in table:
        raise ValueError(f'[{where}] must be a table with a line such as type = "GBM". {suggest("", models)}')
    by_key = {name_key(name): kind for name, kind in models.items()} | {"vg": VarianceGamma}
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
    except (ValueError, TypeError, AttributeError) as error:  # A table where a number belongs, say.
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
    if isinstance(value, Surface):  # Its constructor pads the rows again.
        table = {key: rows[: len(value.expiries)] for key, rows in table.items()}
    if type(value) not in BUILT_IN_MODELS.values():
        raise ValueError(f"a market file holds only built-in models, and {type(value).__name__} is not one")
    return {"type": type(value).__name__} | table
