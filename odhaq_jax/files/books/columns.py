"""Which column of a book holds what. A column that is not used could change a trade, so each one is reported."""

import difflib
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from odhaq_jax.files.books.clauses import field_of
from odhaq_jax.files.books.headings import Heading, parse_heading, words
from odhaq_jax.files.books.sheet_columns import is_note, sheet_field
from odhaq_jax.files.books.terms import asset_position, positions_by_name
from odhaq_jax.files.books.unpriced import CURRENCY, NOTIONAL, UnpricedTerm, unpriced_term
from odhaq_jax.files.books.wording import is_known_wording, is_side
from odhaq_jax.files.quotes.symbols import decode_symbol
from odhaq_jax.files.spelling import settle_with, suggest
from odhaq_jax.files.tables.cells import Row, as_text, is_missing, listed, name_key
from odhaq_jax.files.tables.containers import labelled_numbers
from odhaq_jax.files.tables.numerals import is_number
from odhaq_jax.files.tables.reader import Vocabulary, bare_key
from odhaq_jax.files.tables.table import Table

SYNONYMS = {
    "id": listed("trade id, trade, deal id, deal, reference, ref, trade ref"),
    "payoff": listed("payoff type, type, option type, option, product"),
    "assets": listed("asset, underlyings, underlying, underliers, underlier, tickers, ticker"),
    "weights": listed("weight, weightings, basket weights"),
    "strike": listed("strike price, exercise price, k"),
    "maturity": listed("tenor, term, t, time to maturity, time to expiry, days to expiry, days, years"),
    "expiry": listed("expiry date, expiration, expiration date, maturity date, exp date"),
    "quantity": listed("qty, position, units, contracts"),
    "side": listed("direction, buy/sell, sell/buy, b/s, long/short, l/s, bought/sold, buy or sell, long or short")
    + listed("our side, trade side, trade direction, position side, way, sign"),
    "right": listed("put/call, call/put, c/p, p/c, put or call, call or put, option right, cp flag"),
    "style": listed("exercise, exercise style, exercise type, option style, ex style, a/e, e/a, american/european")
    + listed("am/eu, eu/am"),
    "multiplier": listed("mult, contract multiplier, contract size, lot size, point value, shares per contract")
    + listed("units per contract, option multiplier, price multiplier, contract unit"),
    "fixings": listed("fixing, initial fixing, initial fixings, initial level, initial levels, initial price, s0")
    + listed("initial prices, initial spot, initial spots, initial, initial fixing level, initial value")
    + listed("reference level, reference levels, ref level, start level, init level, initial reference level"),
    "start": listed("start date, effective date, strike date, initial fixing date, issue date, inception")
    + listed("inception date, initial valuation date, initial observation date, strike fixing date, strike set date")
    + listed("trade date, deal date, traded, traded on, trade dt, booking date, execution date, pricing date"),
}
"""For each field, the other names of its column. Of several start dates, the one that is listed first counts."""

# These names may mean something else, so they count only where no column has one of the names above.
_FALLBACKS = {
    "payoff": listed("product type, instrument type, structure, instrument"),
    "assets": listed("symbol, underlying ticker, underlying asset, undl, und, stock"),
    "weights": listed("weighting, wt, wgt"),
    "strike": listed("strike level"),
    "maturity": listed("months, weeks, dte, ttm, days to maturity, months to expiry, years to maturity"),
    "quantity": listed("lots, size, shares, options, number of options, no of options, number of contracts")
    + listed("no of contracts, num contracts, net qty, net quantity, net position, position size, holding, pos"),
}
_PATTERNS = {
    "fixings": r"init(ial)? (fix\w*|lvl|levels?|ref\w*|spot|px|clos\w+)( (price|px|level|value|spot)s?)?",
    "multiplier": r"(?!upside|downside|buffer)(\w+ )?multip\w+",
    "side": r"(buy sell|long short|b s|side) (ind\w*|flag|code)",
}
_UNDERLYING = re.compile(
    r"(underlying|underlier|undl?|ul|root|chain)"
    r"( (symbol|sym|ticker|name|id|code|root|asset|stock|security|instrument))?"
    r"|basiswert|sous jacent"
)
SYMBOL_HEADING = re.compile(r"symbol|ticker|^(contract|instrument|security|occ|osi)")
# In a book with none of the fields that it describes, "Observation" or "Frequency" is only a remark.
_DESCRIBES = {"watch": {"barrier"}, "frequency": {"barrier", "averaging"}}
_SAMPLE = 50
_PER_ASSET = ("assets", "weights", "fixings")
_MAY_HOLD_SIDES = listed("position, pos, action, type, tradetype, transaction, transactiontype, dir, trade, deal")
_PARTS_OF_A_DATE = {"day", "week", "month", "year"}  # "Expiry month" is not a count of months.
_MISSPELLING = 0.8  # The likeness, from 0 to 1, above which an unknown column is taken for a misspelling.
_RESEMBLE_OTHER_WORDS = ("id", "side", "right", "style", "start", "fixings")


@dataclass(frozen=True)
class Layout:
    """Columns by position. A field has several if they are numbered, or if each holds a part of the payoff's name.

    `sheet` has the field that a column would have in a term sheet. For the rows that have no use for it, that column
    is also among the others. Those `in_sheets` have been read for some row.
    """

    fields: dict[str, list[int]]
    unpriced: dict[int, UnpricedTerm]
    unused: list[int]
    sheet: dict[int, str]
    in_sheets: frozenset[int] = frozenset()

    def of(self, *fields: str) -> list[int]:
        return [position for field in fields for position in self.fields.get(field, [])]

    def first(self, field: str) -> int | None:
        return next(iter(self.of(field)), None)

    def with_column(self, table: Table, field: str, name: str, cells: Row) -> tuple[Table, "Layout"]:
        """The table and its layout, with one more column for a field."""
        fields = self.fields | {field: [*self.of(field), len(table.header)]}
        return table.with_column(name, cells), replace(self, fields=fields)


def find_layout(table: Table, ignore_columns: str | Iterable[str] | None, assets: Sequence[str]) -> Layout:
    """`assets` are the names in the market."""
    ignored = _ignored(table, ignore_columns)
    headings = {at: parse_heading(as_text(name)) for at, name in enumerate(table.header) if at not in ignored}
    symbols = _symbol_columns(table, headings)
    # A column of contract symbols may serve as the id, but "Symbol" or "Option" is then not an asset or a payoff.
    others = {at: heading for at, heading in headings.items() if at not in symbols or table.fields[at] == "id"}
    candidates = _candidates(table, others)
    candidates |= _underlyings(table, others, candidates.get("assets", []), assets)
    fields = {field: _choose(table, field, found, headings) for field, found in candidates.items()}
    fields |= {"symbol": symbols[:1]} if symbols else {}
    rest = [at for at in headings if not any(at in own for own in fields.values())]
    positions = positions_by_name(assets)
    unpriced = {at: term for at in rest if (term := unpriced_term(as_text(table.header[at]), positions))}
    further = _further_fields(table, rest, unpriced)
    for at, field in further.items():
        fields.setdefault(field, []).append(at)
    unused = [at for at in rest if at not in unpriced and at not in further]
    sheet = {at: in_sheet for at in rest if (in_sheet := sheet_field(table.label(at)))}
    layout = Layout(fields, {at: term for at, term in unpriced.items() if at not in further}, unused, sheet)
    _check_complete(table, layout, needs_assets=len(assets) > 1)
    return layout


def remarks_on_unused(table: Table, layout: Layout) -> list[str]:
    unused = [at for at in layout.unused if at not in layout.in_sheets]
    named = [at for at in unused if not _is_unnamed(table, at)]
    remarks = [f"these columns are not used: {', '.join(repr(as_text(table.header[at])) for at in named)}"]
    for at in (at for at in unused if at not in named):
        held = [text for text in table.text(at) if not is_missing(text)]
        is_index = at == 0 and all(map(str.isdigit, held)) and len(set(held)) == len(table)  # As pandas saves one.
        if held and not (is_index and ("quantity" in layout.fields or held[0] in ("0", "1"))):
            remarks.append(f"column {at + 1} has no name and is not used, though it holds {held[0]!r}")
    return remarks[not named :]


def check_all_used(table: Table, layout: Layout) -> None:
    if remarks := remarks_on_unused(table, layout):
        advice = "Under --strict, each must be removed, or named in --ignore-columns (ignore_columns= in Python)."
        raise table.error(table.header_line, f"{'; '.join(remarks)}. {advice}")


def _symbol_columns(table: Table, headings: Mapping[int, Heading]) -> list[int]:
    """The columns that hold symbols of listed options, the fullest first. They go by too many names to list."""
    counts, has_strikes = (
        {},
        any(heading.name.startswith("strike") for heading in headings.values()) or "strike" in table,
    )
    for at in headings:
        # A broker's column of symbols may hold mostly stocks. Under another name, such as "Hedge", the symbols may be
        # those of other trades, so they count only in a book that has no strikes without them.
        is_named = table.fields[at] == "assets" or SYMBOL_HEADING.search(name_key(table.header[at]))
        if not (is_named or table.fields[at]) and has_strikes:
            continue
        cells = table.cells(at) if is_named else [row[at] for row in table.rows[:_SAMPLE]]
        sample = [cell for cell in set(cells) if isinstance(cell, str) and not is_missing(cell)]
        count = sum(decode_symbol(text) is not None for text in sample)
        if count and (is_named or 2 * count > len(sample)):
            counts[at] = count
    return sorted(counts, key=counts.__getitem__, reverse=True)


def _underlyings(
    table: Table, headings: Mapping[int, Heading], found: list[int], assets: Sequence[str]
) -> dict[str, list[int]]:
    """In a broker's export, "Symbol" or "Ticker" is the contract's, and another column names the underlying.

    That column holds the assets, unless the columns already `found` name more of the market's assets than it does.
    """
    named = [at for at, heading in headings.items() if _UNDERLYING.fullmatch(heading.name) and heading.number is None]
    if not named or "assets" in table.named_fields or any(headings[at].number for at in found):
        return {}
    positions = positions_by_name(assets)

    def rows_with_assets(column: int) -> int:
        texts = table.text(column)
        known = {text for text in set(texts) if asset_position(re.split(r"[;|]", text)[0], positions) is not None}
        return sum(text in known for text in texts)

    best = max(named, key=rows_with_assets)
    rivals = [at for at in found if at != best]
    lead = rows_with_assets(best) - max(map(rows_with_assets, rivals), default=0)
    wins_a_tie = bool(rivals) and all(headings[at].name in ("symbol", "ticker") for at in rivals)
    return {"assets": [best]} if lead > 0 or (lead == 0 and wins_a_tie) else {}


def _further_fields(table: Table, columns: list[int], unpriced: dict[int, UnpricedTerm]) -> dict[int, str]:
    """Notionals, legs and clauses, by column. "Notional ccy" becomes a currency among the `unpriced`."""
    found = {at: field for at in columns if (field := field_of(as_text(table.header[at])))}
    for at in [at for at, term in unpriced.items() if term is NOTIONAL]:
        if {"ccy", "currency"} & set(words(table.label(at))) and _holds_only(
            table, at, lambda text: not is_number(text)
        ):
            unpriced[at] = CURRENCY
        else:
            found[at] = "notional"
    present = set(found.values())
    return {at: field for at, field in found.items() if present & _DESCRIBES.get(field, present)}


def _is_unnamed(table: Table, position: int) -> bool:
    return bool(re.fullmatch(r"|Unnamed: \d+", as_text(table.header[position])))


def _ignored(table: Table, given: str | Iterable[str] | None) -> set[int]:
    """A column is named as in the header, or as in a reason ("column 7"). Commas may separate several names."""
    labels = [(as_text(name), table.label(at)) for at, name in enumerate(table.header)]

    def named(name: str) -> set[int]:
        for key in (str.casefold, name_key):
            if found := {at for at, own in enumerate(labels) if key(name.strip()) in map(key, own)}:
                return found
        if "," in name:
            return set().union(*map(named, filter(str.strip, name.split(","))))
        known = [label for _, label in labels]
        raise ValueError(f"{table.name} has no column {name!r} to ignore. {suggest(name, known)}")

    if not isinstance(given, Iterable | None):
        raise ValueError(f"ignore_columns must be a list of column names, not {given!r}")
    names = [given] if isinstance(given, str) else [] if given is None else given
    return set().union(*(named(str(name)) for name in names))


def _candidates(table: Table, headings: Mapping[int, Heading]) -> dict[str, list[int]]:
    found: dict[str, list[int]] = {}
    usual, fallbacks = Vocabulary(SYNONYMS), Vocabulary(_FALLBACKS)
    claimed = {at: field for at in headings if (field := table.fields[at])}
    for at, heading in headings.items():
        if name_key(heading.name) in _MAY_HOLD_SIDES and _holds_only(table, at, is_side):
            claimed[at] = "side"
        elif heading.name in ("fixing", "initial") and _holds_only(table, at, str.isalpha):
            claimed.pop(at, None)  # Such as "Close", or a trader's initials.
    for at, field in claimed.items():
        found.setdefault(field, []).append(at)

    for vocabulary in (usual, fallbacks):
        settled = set(found) | ({"maturity"} if vocabulary is fallbacks and "expiry" in found else set())
        for at, heading in headings.items():
            # A name that the table's reader knew but left alone has been overruled by `columns`.
            if at in claimed or usual.field(table.header[at]) or heading.unit & _PARTS_OF_A_DATE:
                continue
            alike = (field for field, pattern in _PATTERNS.items() if re.fullmatch(pattern, heading.name))
            if not (field := vocabulary.field(heading.name) or next(alike, None)):
                continue
            is_another_asset = field in _PER_ASSET and heading.number is not None
            if is_another_asset or (field not in settled and heading.number in (None, 1)):
                claimed[at] = field
                found.setdefault(field, []).append(at)
    return found


def _choose(table: Table, field: str, found: list[int], headings: Mapping[int, Heading]) -> list[int]:
    if len(found) == 1 or field in ("side", "right", "style"):
        return found
    if field == "start":
        order = [name_key(name) for name in (field, *SYNONYMS[field])]
        return [next((at for key in order for at in found if bare_key(table.header[at]) == key), found[0])]
    numbers = {headings[at].number or 1: at for at in found}
    if field in _PER_ASSET and len(numbers) == len(found):
        return [numbers[number] for number in sorted(numbers)]
    by_own_name = [at for at in found if bare_key(table.header[at]) == field]
    if field == "payoff":
        understood = [
            at for at in found if _holds_only(table, at, lambda text: is_known_wording(text) or is_note(text))
        ]
        return list(dict.fromkeys(by_own_name + understood)) if by_own_name else found
    if len(by_own_name) != 1:
        names = ", ".join(repr(table.header[at]) for at in found)
        advice = settle_with("columns", f"{field}=NAME")
        raise table.error(table.header_line, f"several columns could be the {field}: {names}. {advice}")
    return by_own_name


def _holds_only(table: Table, position: int, test: Callable[[str], bool]) -> bool:
    texts = [text for text in set(table.text(position)) if not is_missing(text)]
    return bool(texts) and all(map(test, texts))


def _check_complete(table: Table, layout: Layout, needs_assets: bool) -> None:
    unused = [as_text(table.header[at]) for at in layout.unused]
    absent = [field for field in SYNONYMS if field not in layout.fields]
    if {"bid", "ask"} <= set(map(bare_key, unused)) and "quantity" in absent and "id" in absent:
        raise table.error(table.header_line, "it has a bid and an ask but no id or quantity: quotes are not a book")
    likely = [field for field in absent if field not in _RESEMBLE_OTHER_WORDS]
    for name in unused:
        if meant := difflib.get_close_matches(bare_key(name), likely, n=1, cutoff=_MISSPELLING):
            advice = f"Did you mean {meant[0]!r}? {settle_with('columns', f'{meant[0]}={name}')} If not, rename it."
            raise table.error(table.header_line, f"unknown column {name!r}. {advice}")
    needs_assets &= not any(labelled_numbers(cell) for at in layout.of("weights") for cell in set(table.cells(at)))
    needed = {"payoff": "right" in absent, "strike": True, "assets": needs_assets, "maturity": "expiry" in absent}
    has_notes = any(is_note(text) for at in layout.of("payoff") for text in set(table.text(at)))
    if has_notes or "trigger" in layout.sheet.values():
        needed |= {"strike": False, "maturity": False}  # A note is struck at 100%, and its dates may give its end.
    for field in absent:
        if needed.get(field) and "symbol" not in layout.fields:
            names, advice = ", ".join(map(repr, table.header)), settle_with("columns", f"{field}=NAME")
            raise table.error(table.header_line, f"no {field} column among {names}. {advice}")
