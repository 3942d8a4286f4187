"""Cut a book into parts that are priced as batches. The cut depends on the book alone, never on the workers."""

import dataclasses
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, Self, TypeAlias

import jax
import numpy as np
from numpy.typing import NDArray

from odhaq_jax.contracts.american import Exercisable
from odhaq_jax.contracts.asian import Averaged
from odhaq_jax.contracts.claim import Claim
from odhaq_jax.contracts.options import Option
from odhaq_jax.contracts.path import PathOption
from odhaq_jax.engine.plain import Settings
from odhaq_jax.engine.sums import Batch, Holdings
from odhaq_jax.files.books.reader import Book
from odhaq_jax.files.books.terms import Terms
from odhaq_jax.market import Market
from odhaq_jax.models.base import Model
from odhaq_jax.pricing.accuracy import Accuracy
from odhaq_jax.pricing.holdings import holdings_of, holdings_of_trades
from odhaq_jax.pricing.inputs import concrete
from odhaq_jax.pricing.template import plain_pricer

Rows: TypeAlias = NDArray[np.intp]
Floats: TypeAlias = NDArray[np.float64]

# A contract with dates can take seconds, so its parts are small enough to keep many threads or workers busy.
_MOST_WITH_DATES, _FEWEST_PARTS_WITH_DATES = 16, 8


@dataclasses.dataclass(frozen=True, eq=False)
class PlainTrades:
    """Options of one class on one number of assets, as columns, so that no Python runs for each trade."""

    option: str
    digital: bool
    rows: Rows
    assets: Rows
    weights: Floats
    strikes: Floats
    maturities: Floats

    def take(self, chosen: slice | Rows) -> Self:
        columns: tuple[Any, ...] = self.rows, self.assets, self.weights, self.strikes, self.maturities
        return type(self)(self.option, self.digital, *(column[chosen] for column in columns))

    def claims(self) -> Iterator[tuple[Rows, Claim]]:
        """Ladders, each with the positions of the trades that it stands for."""
        _, groups = np.unique(np.hstack([self.assets, self.weights]), axis=0, return_inverse=True)
        for group in range(groups.max() + 1):
            members = np.flatnonzero(groups == group)
            yield members, self._ladder(members)

    def holdings(self, model: Model, market: Market, accuracy: Accuracy, greeks: bool) -> Holdings:
        # An option on one asset is priced under that asset's own margin, and each class of margin needs its own batch.
        sets, places = np.unique(self.assets, axis=0, return_inverse=True)
        variants = np.array([model.variant(tuple(own)) or 0 for own in sets.tolist()])[places.ravel()]
        groups = (np.flatnonzero(variants == variant) for variant in np.unique(variants))
        batches = [self._batch(members, model, market, accuracy, greeks) for members in groups]
        return holdings_of(batches, np.zeros(len(self.rows), bool), accuracy)

    def _batch(self, members: Rows, model: Model, market: Market, accuracy: Accuracy, greeks: bool) -> Batch:
        count, sample, assets = len(members), self._ladder(members), self.assets[members]
        concrete(model, sample, market, accuracy, None)  # This checks a user's own model.
        template, pricer = plain_pricer(model, sample, market, None, greeks)
        legs = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), template.leg)
        legs = legs.replace(
            strike=self.strikes[members],
            maturity=self.maturities[members],
            payoff=legs.payoff.replace(weights=self.weights[members]),
            assets=None if legs.assets is None else assets,
        )
        columns = members, np.ones(count), assets, np.full(count, template.held)
        return Batch(pricer, Settings.of(model, market), legs, *columns)

    def _ladder(self, members: Rows) -> Option:
        assets, weights = (tuple(column[members[0]].tolist()) for column in (self.assets, self.weights))
        terms = Terms(self.option, self.digital, assets, weights)
        return terms.at(self.strikes[members], self.maturities[members])  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True, eq=False)
class StructuredTrades:
    """Any `contracts`, one for each of the book's `rows`. The value of those that `follow_path` depends on the way."""

    rows: Rows
    contracts: Sequence[Claim]
    follow_path: bool = False

    def take(self, chosen: slice) -> Self:
        return type(self)(self.rows[chosen], self.contracts[chosen], self.follow_path)

    def claims(self) -> Iterator[tuple[Rows, Claim]]:
        return zip(np.arange(len(self.rows))[:, None], self.contracts, strict=True)

    def holdings(self, model: Model, market: Market, accuracy: Accuracy, greeks: bool) -> Holdings:
        try:
            holdings = holdings_of_trades([(model, claim, market) for claim in self.contracts], accuracy, None, greeks)
        except ValueError as error:
            raise error.__cause__ or error from None  # Its place in this part would mean nothing to the user.
        assert holdings is not None
        return holdings


Part: TypeAlias = PlainTrades | StructuredTrades


def exposures(part: Part, n_assets: int) -> tuple[Rows, Rows, Floats]:
    """For each asset of each option: the position of its trade in the `part`, the asset, and the maturity."""
    if isinstance(part, PlainTrades):
        owners, slots = np.nonzero(part.weights)
        return owners, part.assets[owners, slots], part.maturities[owners]
    rows = []
    for owner, claim in enumerate(part.contracts):
        for _, option in claim.parts():
            assets, payoff = option.legs(n_assets)
            rows += [(owner, asset, option.maturity) for asset in np.compress(payoff.weights != 0, assets)]
    table = np.array(rows).reshape(-1, 3)
    return table[:, 0].astype(np.intp), table[:, 1].astype(np.intp), table[:, 2]


def split(book: Book, size: int) -> list[Part]:
    """Parts of at most `size` trades, which together hold every trade that was read.

    The kinds take turns, so that their programs can compile side by side.
    """
    kinds = [cut(whole, size) for whole in _plain(book)]
    kinds += [cut(whole, min(size, most)) for whole, most in _structured(book)]
    turns = itertools.zip_longest(*kinds)
    return [part for turn in turns for part in turn if part]


def cut(part: Part, size: int) -> list[Part]:
    return [part.take(slice(start, start + size)) for start in range(0, len(part.rows), size)]


def asset_sets(book: Book, n_assets: int) -> set[tuple[int, ...]]:
    """Each set of assets that an option of the book is on."""
    legs = (option.legs(n_assets) for claim in book.structured.values() for _, option in claim.parts())
    plain = {terms.assets for terms in set(book.terms) if terms}
    return plain | {tuple(sorted(assets)) for assets, payoff in legs if payoff.weights.any()}


def _structured(book: Book) -> Iterator[tuple[StructuredTrades, int]]:
    """The trades of each kind, and the most of them that a part should hold."""
    groups = defaultdict(list)
    for row, claim in book.structured.items():
        options = [option for _, option in claim.parts()]
        kinds = set(map(type, options))
        with_dates = next((_size_of(option) for option in options if isinstance(option, PathOption)), None)
        groups[Averaged in kinds, Exercisable in kinds, with_dates].append(row)
    for (*others, with_dates), rows in groups.items():
        trades = StructuredTrades(np.array(rows), [book.structured[row] for row in rows], any([*others, with_dates]))
        small = min(_MOST_WITH_DATES, math.ceil(len(rows) / _FEWEST_PARTS_WITH_DATES))
        yield trades, small if with_dates else len(rows)


def _size_of(option: PathOption) -> tuple[int, int]:
    """Its number of assets and its padded number of dates, which decide the program that prices it."""
    return np.size(option.given_weights), len(option.path.times)


def _plain(book: Book) -> Iterator[PlainTrades]:
    """The plain options, grouped by class and by the number of assets that have a weight."""
    codes: dict[Terms | None, int] = {}
    coded = np.array([codes.setdefault(terms, len(codes)) for terms in book.terms], np.intp)
    kinds = defaultdict(list)
    for terms, code in codes.items():
        if terms:
            held = [pair for pair in zip(terms.assets, terms.weights, strict=True) if pair[1]]
            kinds[terms.option, terms.digital, len(held)].append((code, held or [(terms.assets[0], 0.0)]))

    for (option, digital, size), members in kinds.items():
        places = np.full(len(codes), -1)
        places[[code for code, _ in members]] = np.arange(len(members))
        rows = np.flatnonzero(places[coded] >= 0)
        assets, weights = np.array([held for _, held in members])[places[coded[rows]]].transpose(2, 0, 1)
        columns = rows, assets.astype(np.intp), weights, book.strikes[rows], book.maturities[rows]
        trades, struck = PlainTrades(option, digital, *columns), (book.strikes[rows] != 0) | (size == 1)
        yield from (trades.take(np.flatnonzero(chosen)) for chosen in (struck, ~struck))
