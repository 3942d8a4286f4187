"""A book as it has been read, and the trades in it that have several legs."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.files.books.lives import Event, Life, life_of_legs
from odhaq_jax.files.books.terms import Terms
from odhaq_jax.files.tables.cells import NO_RESULT, is_missing
from odhaq_jax.files.tables.table import renumbered

if TYPE_CHECKING:
    from odhaq_jax.contracts.claim import Claim


@dataclass(frozen=True, eq=False)
class Book:
    """One entry for each trade, in the file's order. `claim` gives the contract of any trade.

    A trade is one of three things. A plain option has `terms`, a strike and a maturity, which can be priced as
    columns. A trade with a barrier, a cap, averaging or several legs is in `structured`. A trade that could not be
    read has its reason in `problems`. The `terms` of the last two are `None`. `lives` has the past of those that
    have one. A book that `has_history` has been brought to the valuation date along past closes.

    `quantities` allow for the side, the multiplier and the notional, and the weights for any initial fixings.
    `currencies` has the code of the one that each trade is paid in, or "" if the market names none.
    """

    name: str
    ids: list[str]
    lines: NDArray[np.int64]
    terms: list[Terms | None]
    strikes: NDArray[np.float64]
    maturities: NDArray[np.float64]
    quantities: NDArray[np.float64]
    problems: dict[int, str]
    structured: dict[int, "Claim"]
    currencies: NDArray[np.str_]
    lives: dict[int, Life] = field(default_factory=dict)
    has_history: bool = False

    def claim(self, trade: int) -> "Claim":
        """One unit of a trade that is not in `problems`."""
        terms = self.terms[trade]
        return terms.at(self.strikes[trade], self.maturities[trade]) if terms else self.structured[trade]

    def paid(self) -> NDArray[np.float64]:
        """The cash that one unit of each trade has paid so far, by its history."""
        paid = np.zeros(len(self.ids))
        paid[list(self.lives)] = [life.paid for life in self.lives.values()]
        return paid

    def with_lives(self, lives: Mapping[int, Life], fixings: Mapping[int, Sequence[Event]]) -> "Book":
        """Each life begins with the trade's initial `fixings`."""
        rows = sorted((lives.keys() | fixings.keys()) - self.problems.keys())
        return replace(self, lives={row: lives.get(row, Life()).after(fixings.get(row, ())) for row in rows})

    def with_paid_legs(self, expired: Mapping[int, str]) -> "Book":
        """Settle the rows that have `expired`, each of which is given with the reason to fail it.

        A leg of a trade that is still live, such as a note's coupon, has been paid and is now worth nothing. A trade
        with no live leg fails.
        """
        from odhaq_jax.contracts.cash import Cash  # JAX takes seconds to load, and a refused file should not wait.

        live = {name for name, rows in self._rows_by_id().items() if any(row not in expired for row in rows)}
        paid = {row for row in expired if self.ids[row] in live}
        return replace(
            self,
            terms=[None if row in expired else terms for row, terms in enumerate(self.terms)],
            problems=self.problems | {row: reason for row, reason in expired.items() if row not in paid},
            structured=self.structured | {row: Cash(0.0, 0.0) for row in sorted(paid) if row not in self.problems},
        )

    def with_legs_joined(self, legs: Sequence[str] | None) -> "Book":
        """Rows that share an id fail together. If a column names their `legs`, they become one trade."""
        if len(set(self.ids)) == len(self.ids) or not (legs or self.problems):
            return self
        problems, structured, quantities = dict(self.problems), dict(self.structured), self.quantities.copy()
        kept, lives = np.ones(len(self.ids), bool), dict(self.lives)
        for first, *others in (rows for rows in self._rows_by_id().values() if len(rows) > 1):
            rows = [first, *others]
            if (bad := next((row for row in rows if row in self.problems), None)) is not None:
                reason = f"its leg on line {self.lines[bad]} fails: {self.problems[bad]}"
                problems |= {row: reason for row in rows if row not in self.problems}
            if legs and not all(is_missing(legs[row]) for row in rows):
                kept[others], quantities[first] = False, abs(quantities[first]) or 1.0
                try:
                    if bad is None:
                        structured[first] = self._sum(rows, legs, quantities[first])
                        amounts = (self.quantities[rows] / quantities[first]).tolist()
                        lives[first] = life_of_legs(amounts, [self.lives.get(row, Life()) for row in rows])
                except ValueError as error:
                    problems[first] = str(error)

        at = np.flatnonzero(kept)
        structured = {row: claim for row, claim in structured.items() if row not in problems}
        return replace(
            self,
            ids=[self.ids[row] for row in at],
            terms=[None if row in problems or row in structured else self.terms[row] for row in at.tolist()],
            problems=renumbered(problems, at),
            structured=renumbered(structured, at),
            lives=renumbered({row: life for row, life in lives.items() if row not in problems}, at),
            quantities=quantities[at],
            **{name: getattr(self, name)[at] for name in ("lines", "strikes", "maturities", "currencies")},
        )

    def _rows_by_id(self) -> dict[str, list[int]]:
        rows = defaultdict(list)
        for row, name in enumerate(self.ids):
            if not is_missing(name) and name != NO_RESULT:
                rows[name].append(row)
        return rows

    def _sum(self, rows: list[int], legs: Sequence[str], size: float) -> "Claim":
        # JAX takes seconds to load, and a refused file should not wait.
        from odhaq_jax.contracts.claim import Portfolio

        line_of: dict[str, int] = {}
        for row in rows:
            if (line := line_of.setdefault(legs[row].casefold(), self.lines[row])) != self.lines[row]:
                raise ValueError(f"the leg {legs[row]!r} stands twice, on lines {line} and {self.lines[row]}")
        return Portfolio(tuple(map(self.claim, rows)), self.quantities[rows] / size)
