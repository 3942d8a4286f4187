"""`odhaq explain`: a book and two market files in, the sources of its change in value out."""

import argparse
import sys
from pathlib import Path

from odhaq_jax.cli.book_options import FAULTS_BESIDE_A_FILE, SOME_NOT_OK, add_book_options, plan_output
from odhaq_jax.cli.table_options import table_keywords
from odhaq_jax.cli.wildcards import one_file
from odhaq_jax.files.tables import output

_SETTINGS = ("rtol", "atol", "max_evaluations", "workers", "scheduler", "currency")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--from", dest="old", type=one_file, required=True, metavar="FILE", help="the earlier market file")
    add("--to", dest="new", type=one_file, required=True, metavar="FILE", help="the later market file")
    add("--plot", type=Path, metavar="FILE", help="draw the totals as a waterfall, as PNG, SVG or PDF")
    add_book_options(parser)


def run(arguments: argparse.Namespace) -> int:
    from odhaq_jax.files.books.reader import read_book_table

    kind = plan_output(arguments, ["trades", "totals"], (arguments.old, arguments.new))
    table = read_book_table(arguments.book, **table_keywords(arguments))
    output.check_rows(kind, len(table))

    # These take seconds to load, which a file that is refused should not have to wait for.
    from odhaq_jax.books.explain import Between, totals_of
    from odhaq_jax.books.inputs import history_for
    from odhaq_jax.cli import book_report
    from odhaq_jax.files.markets.market_file import MarketFile

    old, new = map(MarketFile.read, (arguments.old, arguments.new))
    history = history_for(new, arguments.history, table_keywords(arguments))
    between = Between.of(table, old, new, history, arguments.time_unit, arguments.ignore_columns, arguments.strict)
    trades = between.explained(**{name: getattr(arguments, name) for name in _SETTINGS}, progress=True)

    tables, files, currency = {"trades": trades, "totals": totals_of(trades)}, [], old.money.known(arguments.currency)
    if arguments.out and kind:
        files = output.save(tables, arguments.out, kind)
    elif kind:
        output.write(tables, sys.stdout.buffer, kind)
    start, end = (old.date, new.date) if old.date != new.date else (arguments.old.name, arguments.new.name)
    subject = f"Change in the value of {table.name} from {start} to {end}" + f", in {currency}" * bool(currency)
    if arguments.plot:
        from odhaq_jax.cli.waterfall import draw_waterfall

        draw_waterfall(tables["totals"], book_report.plot_title(subject, trades), arguments.plot)
        files.append(arguments.plot)

    # Standard output that carries data carries nothing else.
    screen = sys.stderr if kind and not arguments.out else sys.stdout
    book_report.print_explanation(subject, trades, tables["totals"], files, screen)
    sys.stdout.flush()
    return SOME_NOT_OK if book_report.print_faults(table.name, trades, FAULTS_BESIDE_A_FILE, sys.stderr) else 0
