"""Which asset each row of a quote file is on."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.quotes.symbols import EVENING_ROOTS, ListedOption, row_contracts, symbol_columns
from odhaq_jax.files.spelling import suggest
from odhaq_jax.files.tables.cells import is_missing, name_key
from odhaq_jax.files.tables.numerals import is_number
from odhaq_jax.files.tables.table import Dropped, Table

Groups = dict[str | None, NDArray[np.int64]]


class Grouping(NamedTuple):
    """The rows of each asset, those left out, and the lines that name no asset."""

    groups: Groups
    dropped: tuple[Dropped, ...]
    nameless_lines: NDArray[np.int64]


WEEKLY_ROOTS = EVENING_ROOTS | {"VIXW": "VIX"}


def rows_by_asset(
    table: Table, rows: NDArray[np.int64], named: Collection[str], asset: str | None, notes: list[str]
) -> Grouping:
    """Group these `rows` by asset. `named` has the fields whose columns the user chose."""
    every = row_contracts(table)
    contracts = [every[row] for row in rows.tolist()]
    names = _names(table, rows, named) or _roots(contracts)
    adjusted = _adjusted_roots(contracts, names)
    plain = {name: _plain_name(name) for name in set(names)}
    own = [
        "" if row in table.problems else contract.root if contract and contract.root in adjusted else plain[name]
        for row, name, contract in zip(rows.tolist(), names, contracts, strict=True)
    ]
    found: dict[str, list[int]] = {}
    for row, name in zip(rows.tolist(), in_one_spelling(own), strict=True):
        found.setdefault(name, []).append(row)

    nameless, dropped = found.pop("", []), []
    if len(found) > 1:
        dropped = [Dropped(int(table.lines[row]), "no asset", table.problems.get(row, "")) for row in nameless]
    for root in sorted(adjusted & found.keys()):
        notes.append(f"{root} is an adjusted contract, which delivers something other than {root[:-1]} alone.")
        if root != (asset or "").upper() and found.keys() - adjusted:
            dropped += [Dropped(int(table.lines[row]), "adjusted contract", root) for row in found.pop(root)]
    groups: Groups = {name: np.array(group) for name, group in found.items()}
    if len(found) < 2 and not dropped:
        groups = {next(iter(found), None): rows}
    return Grouping(groups, tuple(dropped), table.lines[nameless])


def chosen_asset(table: Table, groups: Groups, asset: str) -> Groups:
    """The rows of one asset among several, or those of the only one under a new name."""
    for name, rows in groups.items():
        if len(groups) == 1 or str(name).casefold() == asset.casefold():
            return {asset: rows}
    raise ValueError(f"{table.name} has no quotes on {asset!r}. {suggest(asset, list(map(str, groups)))}")


def in_one_spelling(names: list[str]) -> list[str]:
    """Names that differ only in case, in Unicode form or by a final full stop get their commonest spelling."""
    usual: dict[str, str] = {}
    spellings = {
        name: usual.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)
        for name, _ in Counter(names).most_common()
    }
    return ["" if is_missing(name) else spellings[name] for name in names]


def _plain_name(name: str) -> str:
    name = unicodedata.normalize("NFKC", name)
    return "" if is_missing(name) else WEEKLY_ROOTS.get(name.upper(), name)


def _roots(contracts: list[ListedOption | None]) -> list[str]:
    """The root of each symbol. In a file on one asset, only the root of an OCC symbol is used as its name."""
    roots = [contract.root if contract else "" for contract in contracts]
    several = len({_plain_name(root) for root in set(roots)} - {""}) > 1
    return roots if several or any(contract and contract.is_occ for contract in contracts) else [""] * len(roots)


def _adjusted_roots(contracts: list[ListedOption | None], names: list[str]) -> set[str]:
    """After a split or a merger, the old contracts keep trading under their root with a digit added."""
    roots = {contract.root for contract in contracts if contract}
    standard = roots | {re.sub(r"\W", "", name).upper() for name in set(names)}
    return {root for root in roots if root[-1].isdigit() and root[:-1] in standard}


def _names(table: Table, rows: NDArray[np.int64], named: Collection[str]) -> list[str]:
    """The asset of each row if a column names it, and otherwise nothing."""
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
    return []
