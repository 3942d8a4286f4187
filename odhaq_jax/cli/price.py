"""`odhaq price`: a book and a market file in, prices and risk out."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from odhaq_jax.cli.book_options import FAULTS_BESIDE_A_FILE, SOME_NOT_OK, add_book_options, plan_output
from odhaq_jax.cli.table_options import table_keywords
from odhaq_jax.cli.wildcards import one_file
from odhaq_jax.files.tables import output

if TYPE_CHECKING:
    from odhaq_jax.books.valuation import Job
    from odhaq_jax.files.markets.market_file import MarketFile
    from odhaq_jax.files.scenarios.reader import Scenarios


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--market", type=one_file, required=True, metavar="FILE", help="the market file, in TOML")
    parser.add_argument("--terms", action="store_true", help="print each trade as it is understood, and price nothing")
    parser.add_argument("--greeks", action="store_true", help="add the risk by trade and summed by asset")
    parser.add_argument("--check", action="store_true", help="compare each price with Monte Carlo")
    parser.add_argument("--paths", type=int, metavar="N", help="paths for --check, which it implies")
    parser.add_argument(
        "--scenarios",
        type=one_file,
        metavar="FILE",
        help="add the profit and loss under named shocks, from TOML or a table",
    )
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw the profit and loss by spot and volatility, as PNG, SVG or PDF"
    )
    add_book_options(parser)


def run(arguments: argparse.Namespace) -> int:
    from odhaq_jax.files.books.reader import parse_book, read_book_table

    kind = _plan_output(arguments)
    table = read_book_table(arguments.book, **table_keywords(arguments))
    output.check_rows(kind, len(table))

    # These take seconds to load, which a file that is refused should not have to wait for.
    from odhaq_jax.books.diary import events_table, with_lives
    from odhaq_jax.books.inputs import history_for
    from odhaq_jax.books.results import summaries
    from odhaq_jax.books.run import prepare, value_book
    from odhaq_jax.books.terms_in_words import described
    from odhaq_jax.cli import book_report
    from odhaq_jax.files.markets.market_file import MarketFile

    market = MarketFile.read(arguments.market)
    check = arguments.check if arguments.paths is None else arguments.paths
    accuracy = arguments.rtol, arguments.atol, arguments.max_evaluations
    job = prepare(market, arguments.greeks, check, *accuracy, arguments.currency)
    scenarios = _scenarios(arguments, market, job)
    history = history_for(market, arguments.history, table_keywords(arguments))
    options = arguments.time_unit, arguments.ignore_columns, arguments.strict
    book = parse_book(table, market.assets, market.date, *options, market.money, history)
    if arguments.terms:
        book_report.print_lines(described(book, market), sys.stdout)
        return SOME_NOT_OK if book.problems else 0

    trades = value_book(book, market, job, scenarios.listed, arguments.workers, arguments.scheduler, progress=True)
    trades = with_lives(trades, book) if history else trades
    sums, files = summaries(trades), []
    tables = {"trades": trades} | {name: frame.reset_index() for name, frame in sums.items()}
    tables |= {"events": events_table(book)} if history else {}
    if kind == "xlsx":
        from odhaq_jax.cli.book_workbook import with_readers_sheets

        inputs = {name: file.name for name in ("book", "market", "history") if (file := getattr(arguments, name))}
        tables = with_readers_sheets(tables, inputs, book, market, job.reporting)
    if kind is None:
        book_report.print_trades(trades, sys.stdout)
        book_report.print_events(tables.get("events"), sys.stdout)
    elif arguments.out:
        files = output.save(tables, arguments.out, kind)
    else:
        output.write(tables, sys.stdout.buffer, kind)
    if arguments.plot and scenarios.grid:
        from odhaq_jax.cli.scenario_plot import draw_grid

        title = book_report.plot_title(f"Profit and loss of {book.name}", trades)
        draw_grid(scenarios.grid, sums["scenarios"], title, arguments.plot)
        files.append(arguments.plot)

    # Standard output that carries data carries nothing else.
    screen = sys.stderr if kind and not arguments.out else sys.stdout
    book_report.print_summary(trades, sums, files, screen, kind is not None, job.reporting)
    sys.stdout.flush()
    faults = book_report.print_faults(book.name, trades, FAULTS_BESIDE_A_FILE if kind else len(trades), sys.stderr)
    return SOME_NOT_OK if faults else 0


def _scenarios(arguments: argparse.Namespace, market: "MarketFile", job: "Job") -> "Scenarios":
    """A plot brings a grid of its own, if the file has none."""
    from odhaq_jax.books.revaluation import standard_grid
    from odhaq_jax.books.run import scenarios_for
    from odhaq_jax.files.scenarios.reader import Scenarios

    scenarios = Scenarios([])
    if arguments.scenarios:
        scenarios = scenarios_for(market, arguments.scenarios, table_keywords(arguments))
    if arguments.plot and not scenarios.grid:
        return scenarios.with_grid(standard_grid(job.model), market.assets)
    return scenarios


def _plan_output(arguments: argparse.Namespace) -> str | None:
    if arguments.terms and (arguments.out or arguments.format or arguments.plot):
        raise ValueError("--terms prints text and prices nothing, so it takes no --out, --format or --plot")
    names = ["trades", "currencies", *["assets", "expiries", "pairs"] * arguments.greeks]
    names += ["scenarios"] * bool(arguments.scenarios or arguments.plot) + ["events"] * bool(arguments.history)
    return plan_output(arguments, names, (arguments.market, arguments.scenarios))
