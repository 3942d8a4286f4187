"""TOML as editors save it, and the little of a writer that nested tables of numbers need."""

import datetime
import json
import re
import tomllib
from typing import Any

from odhaq_jax.files.tables.delimited import decode

_WIDTH = 100
_HINTS = {
    r"\d,\d": "Write decimals with a point and no digit grouping, as in 1234.5.",
    r"\d[./]\d\d?[./]\d": "Write a date as 2025-01-31.",
    r"[\u201c\u201d\u201e\u2018\u2019]": 'Use straight quotation marks, as in "ABC".',
    r"\d ?%": "Write a fraction, as in 0.03 for 3%.",
    r";": "Separate the entries of a list with commas.",
}


def parse_toml(name: str, data: bytes) -> dict[str, Any]:
    text = re.sub(r"\r+\n?", "\n", decode(name, data, None, "Save it as UTF-8.")).replace("\xa0", " ")
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise ValueError(f"{name} is nested too deeply.") from None
    except tomllib.TOMLDecodeError as error:
        problem = f"{name} is not valid TOML: {error}."
        if place := re.search(r"at line (\d+)", str(error)):
            line = text.split("\n")[int(place[1]) - 1].strip()
            hint = next((hint for pattern, hint in _HINTS.items() if re.search(pattern, line)), "")
            problem = f"{problem} The line is {line[:_WIDTH]!r}. {hint}".rstrip()
        raise ValueError(problem) from None
    if not document:
        raise ValueError(f"{name} is empty.")
    return document


def format_toml(table: dict[str, Any], path: tuple[str, ...] = ()) -> str:
    """Keys must be bare words. A float is written with the fewest digits that read back as the same float."""
    pairs, sections = [], []
    for key, value in table.items():
        title = ".".join((*path, key))
        if isinstance(value, dict):
            sections.append(f"\n[{title}]\n{format_toml(value, (*path, key))}")
        elif isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
            sections += [f"\n[[{title}]]\n{format_toml(item, (*path, key))}" for item in value]
        elif isinstance(value, list) and len(value) > 1 and any(isinstance(item, list | dict) for item in value):
            pairs.append(f"{key} = [\n" + "".join(f"    {_inline(item)},\n" for item in value) + "]\n")
        else:
            pairs.append(f"{key} = {_inline(value)}\n")
    return "".join(pairs + sections)


def _inline(value: Any) -> str:
    match value:
        case dict():
            return "{ " + ", ".join(f"{key} = {_inline(item)}" for key, item in value.items()) + " }"
        case list():
            return f"[{', '.join(map(_inline, value))}]"
        case datetime.date():
            return value.isoformat()
    return json.dumps(value, ensure_ascii=False)
