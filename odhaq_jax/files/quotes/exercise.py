"""The exercise style that a quote file states, in a column or in a title."""

import re

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.quotes.columns import yes_or_no
from odhaq_jax.files.quotes.moments import first_cells
from odhaq_jax.files.tables.cells import Cell, as_text, name_key
from odhaq_jax.files.tables.table import Table

_STYLES = ("american", "european", "bermudan")
_STYLE = f"({'|'.join(_STYLES)})"
# "American" alone may begin a company's name, so the word counts only beside these others.
_IN_CELL = re.compile(f"(?:call|put)?{_STYLE}(?:style|exercise|vanilla|call|put|options?)*")
_IN_TITLE = re.compile(
    rf"\b{_STYLE}[- ](?:style|exercise|call|put|option)|\b(?:style|exercise|type)\W+{_STYLE}|\({_STYLE}\)"
)
_NAMES_A_STYLE = re.compile("^(?!.*(settl|exp)).*style|exer(?!ciseprice)|extype|amer.*eur|eur.*amer|^(ae|ea)$")
_NAMES_A_PLACE = re.compile("exch|venue|market|region|country")
_ASKS_FOR_STYLE = re.compile(f"(?:is)?{_STYLE}(?:style|exercise|option|flag)*")
_OPPOSITES = {"american": "european", "european": "american"}


def stated_styles(table: Table) -> NDArray[np.str_]:
    """Each row's style, in lower case, or "" where the file does not say."""
    titles = "\n".join(", ".join(map(as_text, row)) for row in (*table.titles.rows, *table.footers))
    titled = {"".join(groups) for groups in _IN_TITLE.findall(titles.lower())}
    styles = np.full(len(table), titled.pop() if len(titled) == 1 else "")
    for position, name in enumerate(map(name_key, table.header)):
        if any(_style(name, cell) for cell in set(first_cells(table, position))) or _NAMES_A_STYLE.search(name):
            cells = table.cells(position)
            meanings = {cell: _style(name, cell) for cell in set(cells)}
            stated = np.array([meanings[cell] for cell in cells])
            styles = np.where(stated != "", stated, styles)
    return styles


def early_exercise_notes(styles: NDArray[np.str_], asset: str | None) -> list[str]:
    """A note if some quotes are Bermudan. A file does not give their dates, so they cannot be converted."""
    if not (count := int(np.sum(styles == "bermudan"))):
        return []
    return [
        f"The file says that {count:,} of the {len(styles):,} quotes{f' on {asset}' if asset else ''} are "
        "Bermudan, but they are read as European. The value of early exercise inflates their volatilities, "
        "and biases any rate or dividend yield that comes from put-call parity. Pass --rate and --dividend "
        "(rate= and dividend= in Python), and prefer quotes that are out of the money."
    ]


def _style(name: str, cell: Cell) -> str:
    word = name_key(cell)
    if (match := _IN_CELL.fullmatch(word)) and not _NAMES_A_PLACE.search(name):
        return match[1]
    if (match := _ASKS_FOR_STYLE.fullmatch(name)) and (answer := yes_or_no(cell)) is not None:
        return match[1] if answer else _OPPOSITES.get(match[1], "")
    if word and _NAMES_A_STYLE.search(name):  # Under such a name, A and Amer are abbreviations.
        return next((style for style in _STYLES if style.startswith(word) or word.startswith(style)), "")
    return ""
