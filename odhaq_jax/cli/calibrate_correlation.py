"""What `odhaq calibrate` learns of correlation from `--closes` and `--baskets`."""

import argparse
from typing import NamedTuple

from odhaq_jax.arrays import Array
from odhaq_jax.calibration.quote import Quote
from odhaq_jax.files.quotes.baskets import read_basket_quotes
from odhaq_jax.files.quotes.closes import correlation_from_closes
from odhaq_jax.files.quotes.reader import QuoteFile

_SPELLING = ("encoding", "separator", "decimal", "date_order", "short_rows")
_FEW_DAYS = 30  # Below it, a correlation's standard error is near 0.2 or more.


class Evidence(NamedTuple):
    """`corr` is that of the closes, or None. The `baskets` go by their line in the file."""

    corr: Array
    baskets: dict[int, Quote]
    notes: list[str]


def read_evidence(arguments: argparse.Namespace, quotes: QuoteFile) -> Evidence:
    if (arguments.closes or arguments.baskets) and len(quotes.assets) < 2:
        raise ValueError(
            f"a correlation needs chains on several assets, but the quotes are on {quotes.assets[0]} alone"
        )
    spelling = {name: value for name in _SPELLING if (value := getattr(arguments, name))}
    corr, baskets, notes = None, {}, []
    if arguments.closes:
        found = correlation_from_closes(arguments.closes, quotes.assets, **spelling)
        corr, subject = found.matrix, "Correlation starts from" if arguments.baskets else "Correlation is"
        notes.append(f"{subject} that of the daily returns in {arguments.closes.name}, over {found.days:,} days.")
        notes += found.notes
        if found.days < _FEW_DAYS:
            notes.append("So few days give only a rough correlation.")
        if found.dropped:
            line, _, detail = found.dropped[0]
            notes.append(f"Rows of closes left out: {len(found.dropped):,}. The first is line {line}: {detail}.")
    if arguments.baskets:
        baskets = read_basket_quotes(arguments.baskets, quotes.assets, quotes.date, **spelling)
        notes.append(f"Correlation is fitted to {arguments.baskets.name}, with the margins held.")
    return Evidence(corr, baskets, notes)
