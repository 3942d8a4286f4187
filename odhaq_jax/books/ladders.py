"""Split a book into the calls that price it. The split depends on the book alone, never on the workers."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.books.reader import Book
from odhaq_jax.files.books.terms import Terms

MAX_STRIKES = 1024
"""A longer ladder is cut, so that the memory of one call is bounded and workers can share it."""


class Ladder(NamedTuple):
    """Options that differ only in their `strikes`, which are distinct, and so share a plan."""

    terms: Terms
    maturity: float
    strikes: NDArray[np.float64]


class Holders(NamedTuple):
    """The `rows` of the book that a ladder prices, and for each the position of its strike among the `rungs`."""

    rows: NDArray[np.intp]
    rungs: NDArray[np.intp]


def split(book: Book) -> tuple[list[Ladder], list[Holders]]:
    groups = defaultdict(list)
    for row, (terms, maturity) in enumerate(zip(book.terms, book.maturities.tolist(), strict=True)):
        if terms is not None:
            groups[terms, maturity].append(row)

    ladders, holders = [], []
    for (terms, maturity), members in groups.items():
        rows = np.array(members)
        strikes, rungs = np.unique(book.strikes[rows], return_inverse=True)
        for start in range(0, len(strikes), MAX_STRIKES):
            within = (start <= rungs) & (rungs < start + MAX_STRIKES)
            ladders.append(Ladder(terms, maturity, strikes[start : start + MAX_STRIKES]))
            holders.append(Holders(rows[within], rungs[within] - start))
    return ladders, holders
