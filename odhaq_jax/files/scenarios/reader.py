"""Read a set of scenarios. A `ValueError` names the file, the scenario and the shock at fault."""

import datetime
import itertools
import os
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from odhaq_jax.files.markets.parsing import check_version, parse_toml, toml_text
from odhaq_jax.files.scenarios.shocks import Scenario, ShockReader, key_of, size_of
from odhaq_jax.files.scenarios.table import read_rows
from odhaq_jax.files.spelling import suggest
from odhaq_jax.files.tables.sheets import Source, read_bytes, source_name

VERSION = 3
MAX_SCENARIOS = 10_000
MAX_SCENARIO_BYTES = 50_000_000

ScenarioSource: TypeAlias = "Source | Mapping[str, Mapping[str, object]]"
_Named: TypeAlias = list[tuple[object, Any]]


class ShockGrid(NamedTuple):
    """A scenario for each pair of a change of all `spots` and a shift of all `volatilities`."""

    spots: Sequence[float]
    volatilities: Sequence[float]

    def shocks(self) -> dict[str, dict[str, str]]:
        """Each scenario's shocks, by its name. The volatility varies fastest."""
        sizes = ([f"{100 * size + 0.0:+.12g}%" for size in axis] for axis in self)
        return {f"spot {a} vol {b}": {"spot": a, "volatility": b} for a, b in itertools.product(*sizes)}


class Scenarios(NamedTuple):
    """Those `listed` include the ones of the `grid`."""

    listed: list[Scenario]
    grid: ShockGrid | None = None

    def with_grid(self, grid: ShockGrid, assets: Sequence[str]) -> "Scenarios":
        reader = ShockReader(assets, None)
        _check_names([scenario.name for scenario in self.listed] + list(shocks := grid.shocks()))
        return Scenarios(self.listed + list(itertools.starmap(reader.scenario, shocks.items())), grid)


def read_scenarios(
    source: ScenarioSource,
    assets: Sequence[str],
    date: datetime.date | None,
    currencies: Sequence[str] = (),
    **spelling: Any,
) -> Scenarios:
    """For a market's `assets`, `date` and other `currencies`. `spelling` settles how a table is written."""
    name, document, versions = "scenarios", dict[str, Any](), list[object]()
    if isinstance(source, Mapping):
        named: _Named = list(source.items())
    elif not (isinstance(source, str | os.PathLike) or hasattr(source, "columns")):
        example = '{"crash": {"spot": -0.2}}'
        raise ValueError(f"scenarios must be a path, a data frame or a dict such as {example}, got {source!r:.60}")
    elif (name := source_name(source)).lower().removesuffix(".txt").endswith(".toml"):
        document, named = parse_toml(name, toml_text(name, read_bytes(Path(source), MAX_SCENARIO_BYTES))), []
        versions = [document.get("version")]
    else:
        versions, named = read_rows(source, spelling)

    try:
        for version in versions:
            check_version(int(version) if type(version) is float and version % 1 == 0 else version, VERSION, "scenario")
        for key in document.keys() - (known := ("version", "scenario", "grid")):
            raise ValueError(f"unknown key {key!r}. Shocks go under a line [[scenario]]. {suggest(key, known)}")
        named += _listed(document.get("scenario", []))
        _check_names(names := [_name(label) for label, _ in named])
        reader = ShockReader(assets, date, currencies)
        scenarios = Scenarios([reader.scenario(label, own) for label, (_, own) in zip(names, named, strict=True)])
        if "grid" in document:
            return scenarios.with_grid(_grid(document["grid"]), assets)
        if not names:
            raise ValueError("there is no scenario")
        return scenarios
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _listed(tables: object) -> _Named:
    if not (isinstance(tables, list) and all(isinstance(table, dict) for table in tables)):
        raise ValueError("each scenario must start with the line [[scenario]], in double brackets")
    for number, table in enumerate(tables, 1):
        if "name" not in table:
            raise ValueError(f'scenario {number} has no name. Give it a line such as name = "crash"')
    return [(table.pop("name"), table) for table in tables]


def _name(label: object) -> str:
    name = " ".join(str(label).split())
    if not name or any(unicodedata.category(each) == "Cc" for each in name) or isinstance(label, list | dict):
        raise ValueError(f"{label!r:.60} is not a usable name for a scenario")
    return name


def _check_names(names: Sequence[str]) -> None:
    _check_count(len(names))
    for name, count in Counter(names).most_common(1):
        if count > 1:
            raise ValueError(f"{count} scenarios are named {name!r}")


def _check_count(count: int) -> None:
    if count > MAX_SCENARIOS:
        raise ValueError(f"{count:,} scenarios are over the limit of {MAX_SCENARIOS:,}")


def _grid(table: object) -> ShockGrid:
    axes = {key_of(key): sizes for key, sizes in table.items()} if isinstance(table, dict) else {}
    if not axes or axes.keys() - {"spot", "volatility"} or not all(type(own) is list and own for own in axes.values()):
        raise ValueError("[grid] takes a list for spot, one for volatility or both, as in spot = [-0.1, 0, 0.1]")
    grid = ShockGrid(*(sorted({size_of(key, size) for size in axes.get(key, [0])}) for key in ("spot", "volatility")))
    _check_count(len(grid.spots) * len(grid.volatilities))
    return grid
