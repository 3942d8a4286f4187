"""The terms of a contract, from the symbol that an exchange or a vendor gives it."""

import re
from typing import NamedTuple

from odhaq_jax.files.tables.cells import Cell, as_text, filled
from odhaq_jax.files.tables.table import Table

# Options on these indices settle at the open under the index's own root, and at the close under the other roots.
EVENING_ROOTS = {"SPXW": "SPX", "SPXQ": "SPX", "SPXPM": "SPX", "NDXP": "NDX", "RUTW": "RUT"}

_SAMPLE_ROWS = 50
_STRIKE = r"(\d+(?:\.\d+)?)"
_OCC = re.compile(r"(?:O:)?[.^$]?([A-Z][A-Z0-9.]{0,6}) *(\d{6})([CP])(\d{8})")
_OLD_CBOE = re.compile(rf"[^(]*\(([A-Z]+\d?)(\d\d)(\d\d)([A-X]){_STRIKE}(?:-\w+)?\)")
_BLOOMBERG = re.compile(rf"([A-Z][\w/]*)(?: [A-Z]{{2}})? (\d\d?)/(\d\d?)/(\d\d) ([CP]){_STRIKE}(?: INDEX| EQUITY)?")
_DERIBIT = re.compile(rf"([A-Z_]+)-(\d\d?[A-Z]{{3}}\d\d)-{_STRIKE}-([CP])")
_SHORT_OCC = re.compile(rf"[-.]([A-Z]+\d?)(\d{{6}})([CP])(?!0\d){_STRIKE}")
_SPELLED_OUT = re.compile(rf"([A-Z][A-Z0-9./]*) (?:(\d\d)/(\d\d)/(\d{{4}})|(\d\d[A-Z]{{3}}\d\d)) {_STRIKE} ([CP])")


class ListedOption(NamedTuple):
    root: str
    expiry: str
    is_call: bool
    strike: float
    is_occ: bool = False


def decode_symbol(cell: Cell) -> ListedOption | None:
    """Reads SPX260417C06000000, 26 Apr 6000.00 (SPX2617D6000-E), SPX 4/17/26 C6000 and BTC-17APR26-60000-C."""
    text = as_text(cell).upper()
    if match := _OCC.fullmatch(text):
        return ListedOption(match[1], f"20{match[2]}", match[3] == "C", int(match[4]) / 1000, is_occ=True)
    if match := _OLD_CBOE.fullmatch(text):
        # A to L are the calls of January to December, and M to X the puts.
        is_put, month = divmod(ord(match[4]) - ord("A"), 12)
        return ListedOption(match[1], f"20{match[2]}-{month + 1}-{match[3]}", not is_put, float(match[5]))
    if match := _BLOOMBERG.fullmatch(text):
        return ListedOption(match[1], f"20{match[4]}-{match[2]}-{match[3]}", match[5] == "C", float(match[6]))
    if match := _DERIBIT.fullmatch(text):
        return ListedOption(match[1], match[2], match[4] == "C", float(match[3]))
    if match := _SHORT_OCC.fullmatch(text):  # Brokers write -SPX260417C6000, with the strike as it is spoken.
        return ListedOption(match[1], f"20{match[2]}", match[3] == "C", float(match[4]))
    if match := _SPELLED_OUT.fullmatch(text):  # They also write SPX 04/17/2026 6000.00 C and SPX 17APR26 6000 C.
        expiry = match[5] or f"{match[4]}-{match[2]}-{match[3]}"
        return ListedOption(match[1], expiry, match[7] == "C", float(match[6]))
    return None


def symbol_columns(table: Table) -> list[int]:
    """The columns of symbols. They are found by their cells, because they have many names, such as "Calls"."""
    samples = (filled([row[position] for row in table.rows[:_SAMPLE_ROWS]]) for position in range(len(table.header)))
    return [
        position
        for position, sample in enumerate(samples)
        if 2 * sum(decode_symbol(cell) is not None for cell in sample) > len(sample)
    ]


def row_contracts(table: Table) -> list[ListedOption | None]:
    """The first contract that a symbol names in each row."""
    contracts: list[ListedOption | None] = [None] * len(table)
    for position in symbol_columns(table):
        contracts = [known or decode_symbol(cell) for known, cell in zip(contracts, table.cells(position), strict=True)]
    return contracts
