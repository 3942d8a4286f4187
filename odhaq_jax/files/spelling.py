"""How a file is spelled, for the cases where its content does not tell."""

import difflib
from collections.abc import Collection, Iterable
from dataclasses import dataclass

DATE_ORDERS = ("dmy", "mdy", "ymd")
_LISTED = 20


@dataclass(frozen=True)
class Spelling:
    """What the user says about a file. Whatever is None is worked out from the content.

    Attributes:
        encoding: A Python codec name, such as "cp1250". A byte-order mark overrules it.
        separator: The character between the cells of a text file, or "tab".
        decimal: The decimal mark, "." or ",".
        date_order: "dmy", "mdy" or "ymd", for dates like 01/02/03.
        short_rows: "pad" if a row shorter than the header lacks its last cells, "drop" to give up on such rows.
    """

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    short_rows: str | None = None

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, (".", ","))
        check_choice("date_order", self.date_order, DATE_ORDERS)
        check_choice("short_rows", self.short_rows, ("pad", "drop"))
        if self.separator not in (None, "tab") and len(str(self.separator)) != 1:
            raise ValueError(f"separator must be one character or 'tab', not {self.separator!r}")


def check_choice(keyword: str, value: str | None, choices: Collection[str]) -> None:
    if value is not None and value not in choices:
        raise ValueError(f"{keyword} must be {' or '.join(map(repr, choices))}, not {value!r}")


def settle_with(keyword: str, *choices: str) -> str:
    """The last sentence of a message: it names the flag and the keyword, as either kind of user may be reading."""
    flag = f"--{keyword.replace('_', '-')} {' or '.join(choices)}".rstrip()
    return f"Pass {flag} ({keyword}= in Python)."


def suggest(word: str, known: Iterable[str]) -> str:
    """The last sentence of a message about an unknown name: the nearest known one, or failing that the first few."""
    names = {name.casefold(): name for name in known}
    if nearest := difflib.get_close_matches(word.casefold(), names, n=1):
        return f"Did you mean {names[nearest[0]]!r}?"
    listed = list(names.values())
    return f"Choose from {', '.join(listed[:_LISTED])}{'...' if len(listed) > _LISTED else '.'}"
