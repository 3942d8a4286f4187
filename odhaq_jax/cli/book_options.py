"""The options of every subcommand that prices a book."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from odhaq_jax.cli.pictures import check_picture
from odhaq_jax.cli.table_options import add_table_options
from odhaq_jax.cli.wildcards import one_file
from odhaq_jax.files.atomic import check_writable
from odhaq_jax.files.tables import output

SOME_NOT_OK = 1
FAULTS_BESIDE_A_FILE = 20


def add_book_options(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The exit status is 0 if every trade is ok, 1 if some are not, and 2 if nothing could be priced."
    parser.add_argument("book", type=one_file, metavar="BOOK", help="the trades, as CSV, xlsx or Parquet")
    parser.add_argument("--history", type=one_file, metavar="FILE", help="past closes, for fixings, coupons and calls")
    parser.add_argument("--out", type=Path, metavar="FILE", help="write to a .csv, .json, .xlsx or .parquet file")
    parser.add_argument("--format", choices=output.FORMATS, help="instead of a table, or of what --out implies")
    parser.add_argument("--currency", metavar="CODE", help="report in this currency, instead of the market file's own")

    accuracy = parser.add_argument_group("accuracy", "A price is ok when its error is within atol + rtol * price.")
    accuracy.add_argument("--rtol", type=float, help="relative tolerance")
    accuracy.add_argument("--atol", type=float, help="absolute tolerance, for one unit of a trade")
    accuracy.add_argument("--max-evaluations", type=int, metavar="N", help="the most work to spend on one contract")

    where = parser.add_argument_group("several processes", "These need Dask.").add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="start N workers on this machine")
    where.add_argument("--scheduler", metavar="ADDRESS", help="use a running cluster, such as tcp://127.0.0.1:8786")

    units = ("days", "weeks", "months", "years")
    reading = add_table_options(parser)
    reading.add_argument("--time-unit", choices=units, help="of maturities that are plain numbers")
    reading.add_argument(
        "--ignore-columns", nargs="+", action="extend", metavar="NAME", help="price as if these columns were not there"
    )
    reading.add_argument("--strict", action="store_true", help="stop if a column is neither used nor ignored")


def plan_output(arguments: argparse.Namespace, tables: list[str], inputs: Sequence[Path | None]) -> str | None:
    """The format, or None for text. Whatever would fail after the pricing fails now.

    `tables` names those that the run may write, and `inputs` are its files beside the book and the history.
    """
    kind, files = arguments.format, list[Path]()
    if arguments.out:
        kind = output.format_of(arguments.out, kind)
        files += output.destinations(arguments.out, kind, tables)
    elif kind in ("xlsx", "parquet"):
        raise ValueError(f"--format {kind} needs --out FILE")
    if arguments.plot:
        check_picture(arguments.plot)
        check_writable(arguments.plot)
    given = [path.expanduser().resolve() for path in (arguments.book, arguments.history, *inputs) if path]
    for file in filter(None, (*files, arguments.plot)):
        if file.expanduser().resolve() in given:
            raise ValueError(
                f"{file} is an input of this run. Give {'--out' if file in files else '--plot'} another name."
            )
    return kind
