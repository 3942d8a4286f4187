"""Read TOML as editors save it. tomllib does so eight times as fast as tomlkit, on a 200 by 200 matrix."""

import re
import sys
import tomllib
from collections.abc import Iterator
from typing import Any

from odhaq_jax.files.tables.delimited import decode
from odhaq_jax.installation import install_hint

MAX_DEPTH = 64
MAX_VALUES = 1_000_000  # Twelve times the two matrices of a Merton model on 200 assets.

_WIDTH = 100
_DEEP_KEY = re.compile(
    rf"""(?:^|[{{,])[ \t\[]*+(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+') *+\. *+){{{MAX_DEPTH}}}""", re.MULTILINE
)
_ENDLESS_NUMBER = re.compile(r"(?<![\da-fA-F_])[\da-fA-F_]{10000}")
_TOO_LARGE = f"holds a number too large to compute with: the limit is {sys.float_info.max:.2g}."
_HINTS = {
    r"\d,\d": "Write decimals with a point and no digit grouping, as in 1234.5.",
    r"\d[./]\d\d?[./]\d": "Write a date as 2025-01-31.",
    r"[\u201c\u201d\u201e\u2018\u2019]": 'Use straight quotation marks, as in "ABC".',
    r"\d ?%": "Write a fraction, as in 0.03 for 3%.",
    r";": "Separate the entries of a list with commas.",
}


def toml_text(name: str, data: bytes) -> str:
    return re.sub(r"\r+\n?", "\n", decode(name, data, None, "Save it as UTF-8.")).replace("\xa0", " ")


def parse_toml(name: str, text: str) -> dict[str, Any]:
    if text.count(",") + text.count("=") > MAX_VALUES:
        raise ValueError(f"{name} is over the limit of {MAX_VALUES:,} values.")
    if _ENDLESS_NUMBER.search(text):  # tomllib takes over 100 bytes of memory for each digit.
        raise ValueError(f"{name} {_TOO_LARGE}")
    too_deep = f"{name} is nested too deeply: the limit is {MAX_DEPTH} levels."
    if _DEEP_KEY.search(text):  # tomllib's time and memory grow with the square of a key's parts.
        raise ValueError(too_deep)
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise ValueError(too_deep) from None
    except tomllib.TOMLDecodeError as error:
        problem = f"{name} is not valid TOML: {error}."
        if place := re.search(r"at line (\d+)", str(error)):
            line = text.split("\n")[int(place[1]) - 1].strip()
            hint = next((hint for pattern, hint in _HINTS.items() if re.search(pattern, line)), "")
            problem = f"{problem} The line is {line[:_WIDTH]!r}. {hint}".rstrip()
        raise ValueError(problem) from None
    except ValueError:  # Python refuses to convert some thousands of digits.
        raise ValueError(f"{name} {_TOO_LARGE}") from None
    if not document:
        raise ValueError(f"{name} is empty.")
    for key, depth, value in _entries(document):
        if depth > MAX_DEPTH:
            raise ValueError(too_deep)
        if isinstance(value, int) and abs(value) > sys.float_info.max:
            raise ValueError(f"{name}: {key[:_WIDTH]} {_TOO_LARGE}")
    return document


def check_version(version: object, latest: int, kind: str) -> None:
    """Refuse a `kind` of file whose `version` is missing, invalid, or later than the `latest` this release reads."""
    if version is None:
        raise ValueError(f"a {kind} file starts with a line such as `version = 1`, and this one has no version")
    if type(version) is not int or version < 1:
        raise ValueError(f"version must be a whole number, such as {latest}, got {version!r}")
    if version > latest:
        raise ValueError(
            f"the file has format version {version}, and this release reads up to version {latest}. "
            f"Upgrade odhaq-jax. {install_hint()}"
        )


def _entries(value: Any, key: str = "", depth: int = 0) -> Iterator[tuple[str, int, Any]]:
    """Every value, outer ones first, with its dotted key and its depth."""
    yield key, depth, value
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _entries(item, f"{key}.{name}" if key else name, depth + 1)
    elif isinstance(value, list):
        for item in value:
            yield from _entries(item, key, depth + 1)
