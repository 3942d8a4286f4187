"""Which asset each row of a quote file is on."""

import dataclasses
import unicodedata
from collections.abc import Collection, Mapping

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.quotes.columns import decode_symbol
from odhaq_jax.files.quotes.listing import symbol_columns
from odhaq_jax.files.spelling import suggest
from odhaq_jax.files.tables.cells import is_missing, name_key
from odhaq_jax.files.tables.maturities import Terms
from odhaq_jax.files.tables.numerals import is_number
from odhaq_jax.files.tables.table import Dropped, Table

Groups = dict[str | None, NDArray[np.int64]]

_WEEKLY_ROOTS = {"SPXW": "SPX", "NDXP": "NDX", "RUTW": "RUT", "VIXW": "VIX"}


def rows_by_asset(
    table: Table, wanted: NDArray[np.bool_], named: Collection[str]
) -> tuple[Groups, tuple[Dropped, ...]]:
    """The wanted rows of each asset, and those that belong to none. `named` has the fields that the user chose."""
    rows = np.flatnonzero(wanted)
    groups: dict[str, list[int]] = {}
    spellings: dict[str, str] = {}
    for row, name in zip(rows.tolist(), _names(table, rows, named), strict=True):
        name = unicodedata.normalize("NFKC", name)
        name = "" if is_missing(name) or row in table.problems else _WEEKLY_ROOTS.get(name.upper(), name)
        groups.setdefault(spellings.setdefault(name.casefold(), name), []).append(row)
    nameless = groups.pop("", [])
    if len(groups) < 2:
        return {next(iter(groups), None): rows}, ()
    dropped = tuple(Dropped(int(table.lines[row]), "no asset", table.problems.get(row, "")) for row in nameless)
    return {name: np.array(group) for name, group in groups.items()}, dropped


def chosen_asset(table: Table, groups: Groups, asset: str) -> Groups:
    """The rows of one asset among several, or those of the only one under a new name."""
    for name, rows in groups.items():
        if len(groups) == 1 or str(name).casefold() == asset.casefold():
            return {asset: rows}
    raise ValueError(f"{table.name} has no quotes on {asset!r}. {suggest(asset, list(map(str, groups)))}")


def some_rows(table: Table, rows: NDArray[np.int64]) -> Table:
    if len(rows) == len(table):
        return table
    cells, problems = [table.rows[row] for row in rows], _renumbered(table.problems, rows)
    return dataclasses.replace(table, rows=cells, lines=table.lines[rows], problems=problems)


def some_terms(terms: Terms, rows: NDArray[np.int64]) -> Terms:
    return Terms(terms.expiry[rows], terms.years[rows], _renumbered(terms.problems, rows))


def _renumbered(problems: Mapping[int, str], rows: NDArray[np.int64]) -> dict[int, str]:
    return {new: problems[old] for new, old in enumerate(rows.tolist()) if old in problems}


def _names(table: Table, rows: NDArray[np.int64], named: Collection[str]) -> list[str]:
    symbols = symbol_columns(table)
    # "Underlying" heads a name as often as a price, and "Symbol" a contract's name as often as an asset's.
    for position in table.positions("asset") + table.positions("spot"):
        cells = table.text(position)
        names = [cells[row] for row in rows]
        distinct = {name for name in names if not is_missing(name)}
        if position in symbols or not distinct or (table.fields[position] == "spot" and any(map(is_number, distinct))):
            continue
        of_contracts = 2 * sum(any(map(str.isdigit, name)) for name in distinct) > len(names)
        if "asset" in named or name_key(table.header[position]) == "asset" or not of_contracts:
            return names
    contracts = (next(filter(None, (decode_symbol(table.rows[row][p]) for p in symbols)), None) for row in rows)
    return [contract.root if contract else "" for contract in contracts]
