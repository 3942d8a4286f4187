"""The options of every subcommand that reads a table."""

import argparse
from typing import Any

from odhaq_jax.files.spelling import DATE_ORDERS

_KEYWORDS = ("sheet", "columns", "encoding", "separator", "decimal", "date_order", "short_rows")


def add_table_options(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("reading the table", "Needed only where the file itself does not tell.")
    group.add_argument("--sheet", metavar="NAME", help="a workbook's sheet, by name or by number from 1")
    group.add_argument(
        "--columns", type=_column, action="append", metavar="FIELD=NAME", help="the column of a field; may be repeated"
    )
    group.add_argument("--encoding", metavar="CODEC", help="such as cp1250")
    group.add_argument("--separator", metavar="CHAR", help="the character between cells, or 'tab'")
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, '.' or ','")
    group.add_argument("--date-order", choices=DATE_ORDERS, help="for dates like 01/02/03")
    group.add_argument("--short-rows", choices=("pad", "drop"), help="for rows with fewer cells than the header")
    return group


def table_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """The options that were given, as keywords of `read_table` and of the readers built on it."""
    given = {key: value for key in _KEYWORDS if (value := getattr(arguments, key)) is not None}
    return given | ({"columns": dict(given["columns"])} if "columns" in given else {})


def _column(text: str) -> tuple[str, str]:
    field, _, name = map(str.strip, text.partition("="))
    if not (field and name):
        raise argparse.ArgumentTypeError(f"expected FIELD=NAME, such as strike=K, got {text!r}")
    return field.lower(), name
