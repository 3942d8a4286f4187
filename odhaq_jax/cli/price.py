"""`odhaq price`: a book and a market file in, prices and risk out."""

import argparse
import sys
from pathlib import Path

from odhaq_jax.cli.table_options import add_table_options, table_keywords
from odhaq_jax.files.tables import output

SOME_NOT_OK = 1
_FAULTS_BESIDE_A_FILE = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The exit status is 0 if every trade is ok, 1 if some are not, and 2 if nothing could be priced."
    parser.add_argument("book", type=Path, metavar="BOOK", help="the trades, as CSV, xlsx or Parquet")
    parser.add_argument("--market", type=Path, required=True, metavar="FILE", help="the market file, in TOML")
    parser.add_argument("--out", type=Path, metavar="FILE", help="write to a .csv, .json, .xlsx or .parquet file")
    parser.add_argument("--format", choices=output.FORMATS, help="instead of a table, or of what --out implies")
    parser.add_argument("--greeks", action="store_true", help="add the risk by trade and summed by asset")
    parser.add_argument("--check", action="store_true", help="compare each price with Monte Carlo")
    parser.add_argument("--paths", type=int, metavar="N", help="paths for --check, which it implies")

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


def run(arguments: argparse.Namespace) -> int:
    from odhaq_jax.files.books.reader import parse_book, read_book_table

    kind, files = _plan_output(arguments)
    table = read_book_table(arguments.book, **table_keywords(arguments))
    output.check_rows(kind, len(table))

    # These take seconds to load, which a file that is refused should not have to wait for.
    from odhaq_jax.books.results import risk_by_asset
    from odhaq_jax.books.run import prepare, value_book
    from odhaq_jax.cli import book_report
    from odhaq_jax.files.markets.market_file import MarketFile

    market = MarketFile.read(arguments.market)
    check = arguments.check if arguments.paths is None else arguments.paths
    job = prepare(market, arguments.greeks, check, arguments.rtol, arguments.atol, arguments.max_evaluations)
    book = parse_book(table, market.assets, market.date, arguments.time_unit, arguments.ignore_columns)

    trades = value_book(book, market, job, arguments.workers, arguments.scheduler, progress=True)
    tables = {"trades": trades} | ({"assets": risk_by_asset(trades).reset_index()} if arguments.greeks else {})
    if kind is None:
        book_report.print_trades(trades, sys.stdout)
    elif files:
        output.save(tables, arguments.out, kind)
    else:
        output.write(tables, sys.stdout.buffer, kind)

    # Standard output that carries data carries nothing else.
    screen = sys.stderr if kind and not files else sys.stdout
    book_report.print_summary(trades, tables.get("assets"), files, screen)
    sys.stdout.flush()
    faults = book_report.print_faults(book.name, trades, _FAULTS_BESIDE_A_FILE if kind else len(trades), sys.stderr)
    return SOME_NOT_OK if faults else 0


def _plan_output(arguments: argparse.Namespace) -> tuple[str | None, list[Path]]:
    """The format, or None for a table, and the files. Whatever would fail after the pricing fails now."""
    if arguments.out is None:
        if arguments.format in ("xlsx", "parquet"):
            raise ValueError(f"--format {arguments.format} needs --out FILE")
        return arguments.format, []
    kind = output.format_of(arguments.out, arguments.format)
    files = list(output.destinations(arguments.out, kind, ["trades", "assets"] if arguments.greeks else ["trades"]))
    inputs = [path.expanduser().resolve() for path in (arguments.book, arguments.market)]
    for file in files:
        if file.expanduser().resolve() in inputs:
            raise ValueError(f"{file} is an input of this run. Give --out another name.")
    return kind, files
