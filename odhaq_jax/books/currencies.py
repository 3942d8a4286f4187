"""A book in several currencies: each currency's trades are priced in a market of their own."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from odhaq_jax.books.parts import Floats, exposures, split
from odhaq_jax.books.valuation import Job
from odhaq_jax.contracts.american import Exercisable
from odhaq_jax.files.books.book import Book
from odhaq_jax.files.markets.currencies import Currencies
from odhaq_jax.market.dividends import Dated


def by_currency(book: Book, job: Job) -> Iterator[tuple[Job, Book]]:
    """For each currency, its job and the book without the trades in any other."""
    if not job.currencies.others:
        yield job, book
        return
    for code in job.currencies.codes:
        if (chosen := book.currencies == code).any():
            yield dataclasses.replace(job, currency=code), _only(book, chosen)


def without_unpriced_quantos(book: Book, job: Job) -> Book:
    """A quanto fails if the model defines no adjustment for it, or the market lacks a number that it needs."""
    faults: dict[int, str] = {}
    for own, trades in by_currency(book, job) if job.currencies.others else ():
        for part in split(trades, len(book.ids)):
            owners, assets, _ = exposures(part, job.model.n_assets)
            for asset in np.unique(assets)[::-1].tolist():
                rows = part.rows[owners[assets == asset]].tolist()
                if fault := job.currencies.quanto_fault(asset, own.currency, job.model):
                    faults |= dict.fromkeys(rows, fault)
                elif job.currencies.of_assets[asset] != own.currency:
                    faults |= _early_exercise(book, job, asset, rows)
    return failing(book, faults)


def failing(book: Book, faults: dict[int, str]) -> Book:
    """With these trades failed, for these reasons."""
    if not faults:
        return book
    kept = _only(book, ~np.isin(np.arange(len(book.ids)), list(faults)))
    return dataclasses.replace(kept, problems=book.problems | faults)


def exchange_rates(book: Book, currencies: Currencies, reporting: str) -> Floats:
    """For each trade, what one unit of its currency is worth in the `reporting` one. NaN if that is not known."""
    rates = np.full(len(book.ids), np.nan if currencies.home else 1.0)
    for code in currencies.codes if currencies.home else ():
        rates[book.currencies == code] = currencies.worth(code, reporting)
    return rates


def _early_exercise(book: Book, job: Job, asset: int, rows: list[int]) -> dict[int, str]:
    if not isinstance(job.market.by_asset()[asset], Dated):
        return {}
    fault = f"an American quanto needs the dividends of {job.currencies.assets[asset]} as a yield"
    claims = ((row, book.structured[row]) for row in rows if row in book.structured)
    return {row: fault for row, claim in claims if any(isinstance(option, Exercisable) for _, option in claim.parts())}


def _only(book: Book, chosen: np.ndarray) -> Book:
    """The other trades keep their rows, with nothing to price."""
    terms = [own if is_chosen else None for own, is_chosen in zip(book.terms, chosen.tolist(), strict=True)]
    structured = {row: claim for row, claim in book.structured.items() if chosen[row]}
    return dataclasses.replace(book, terms=terms, structured=structured)
