"""The names that vendors give to the columns of an option chain."""

import re

from odhaq_jax.files.tables.cells import Cell, Row, as_text, listed, name_key
from odhaq_jax.files.tables.dates import is_written_date
from odhaq_jax.files.tables.maturities import tenor_years
from odhaq_jax.files.tables.numerals import is_number
from odhaq_jax.files.tables.reader import Vocabulary

QUOTE_NAMES = {
    "bid": listed("bid, bid price, best bid, px bid, bid px, bid 1545, bid eod, geld"),
    "ask": listed("ask, ask price, best ask, px ask, ask px, ask 1545, ask eod, offer, best offer, brief"),
    "price": listed("price, mid, mid price, midpoint, px mid, mark, mark price, premium, option price, market price"),
    "settlement": listed("settlement, settle, settlement price, settle price, settle pr"),
    "last": listed("last, last price, last sale, ltp, last traded price, px last, close, close price, closing price"),
    "volatility": listed(
        "volatility, iv, ivol, implied volatility, implied vol, impl vol, imp vol, impl volatility, mid iv, iv mid, "
        "mark iv, ivm, sigma, market vol"
    ),
    "vol": ["vol"],  # Beside prices, "Vol" means volume, so it is read only if there are no prices.
}
_SIDE_NAMES = {"call": ("call", "calls", "c", "ce"), "put": ("put", "puts", "p", "pe")}

# Title rows have these names too, so they do not count towards finding the header.
_BACKGROUND_NAMES = {
    "asset": listed("ticker, symbol, root, underlying symbol, underlying ticker, underlying name, act symbol"),
    "forward": listed("fwd, forward price, implied forward"),
    "rate": listed("r, interest rate, risk free rate, risk free, riskless rate, zero rate"),
    "dividend": listed("q, div, dividend yield, div yield"),
}

SYNONYMS = {
    "strike": listed("strikes, strike price, strike pr, exercise price, k, basispreis"),
    "moneyness": listed("k/s, relative strike, k/f, forward moneyness"),
    "expiry": listed(
        "expiration, expiry date, expiration date, expiry dt, exp date, exp, exdate, expire date, expires, expiries, "
        "maturity, maturities, maturity date, verfall, échéance"
    ),
    "time": listed(
        "t, tau, ttm, tte, dte, dtm, tenor, term, days, months, years, expiry days, maturity days, maturity years"
    )
    + [f"{unit} to {end}" for unit in ("time", "days", "years") for end in ("maturity", "expiry", "expiration", "exp")]
    + [
        f"{span} {unit}"
        for span in listed("t, tau, ttm, tte, time, tenor, term, time to maturity, time to expiry")
        for unit in listed("days, months, years, yrs, in days, in months, in years")
    ],
    "side": listed("type, option type, opt type, option typ, right, cp, cp flag, call put, put call, is call, flag"),
    "spot": listed(
        "spot price, s0, underlying, underlying price, underlying last, underlying value, underlying close, "
        "stock price, index level, index price"
    ),
    "date": listed(
        "quote date, quote datetime, valuation date, value date, pricing date, data date, as of, as of date"
    ),
    **_BACKGROUND_NAMES,
    **QUOTE_NAMES,
} | {
    f"{side}_{field}": [f"{word} {name}" for word in words for name in names]
    + [f"{name} {word}" for word in words for name in names]
    + ([side, f"{side}s"] if field == "price" else [])
    for side, words in _SIDE_NAMES.items()
    for field, names in QUOTE_NAMES.items()
}

# Such as 25DP, 10 Delta Call, P25, 25D RR and BF10, without their spaces and punctuation.
_DELTA_WORD = "(?:delta|δ|call|put|[cp]|rr|bf|fly|str|riskreversal|butterfly|strangle)"
DELTA_LABEL = re.compile(rf"(?:iv|vol)?(?:\d\d?d?{_DELTA_WORD}+|(?:d|{_DELTA_WORD})+\d\d?d?{_DELTA_WORD}*)(?:iv|vol)?")

_GRID_CORNER = re.compile(r"strike|money|matur|expir|tenor|days|vol|delta|\\", re.IGNORECASE)

_SIDES = {"call": True, "put": False}
_SIDE_CELLS = {word: _SIDES[side] for side, words in _SIDE_NAMES.items() for word in words} | {
    "true": True,
    "false": False,
}
_ANSWERS = dict.fromkeys(("1", "true", "yes", "y"), True) | dict.fromkeys(("0", "false", "no", "n"), False)


def is_call_cell(cell: Cell) -> bool | None:
    sides = sides_named(as_text(cell))
    return sides[0] if len(sides) == 1 else _SIDE_CELLS.get(name_key(cell))


def yes_or_no(cell: Cell) -> bool | None:
    return _ANSWERS.get(name_key(cell))


def sides_named(text: str) -> list[bool]:
    """For each of the words call and put in a text, in order of first mention, whether it is call."""
    return [_SIDES[word] for word in dict.fromkeys(re.findall(r"(?<![a-z])(call|put)s?(?![a-z])", text.lower()))]


def is_term(cell: Cell) -> bool:
    return tenor_years(cell) is not None or is_written_date(cell)


def grid_axis(row: Row) -> list[int]:
    """The positions of the strikes or expiries that head the columns of a grid, or none if this is no such row."""
    terms = [position for position, cell in enumerate(row) if is_term(cell)]
    numbers = [position for position, cell in enumerate(row) if is_number(cell) or name_key(cell) == "atm"]
    if len(terms) >= 2 and not numbers:
        return terms
    # A row of data starts with its own expiry or strike, where a header has a name or nothing.
    return numbers if len(numbers) >= 3 and not terms and len(numbers) < len(row) else []


def header_score(row: Row, vocabulary: Vocabulary) -> float:
    fields = vocabulary.fields(row) - _BACKGROUND_NAMES.keys()
    if len(fields) > 1 and any(field.rpartition("_")[2] in QUOTE_NAMES for field in fields):
        return 1 + len(fields)
    if len(fields) == 1 and fields & QUOTE_NAMES.keys() and any(name_key(cell).endswith("symbol") for cell in row):
        return 2
    # A grid by delta has a header too. It must be found, so that the refusal can name the true cause.
    keys = [name_key(cell) for cell in row]
    if sum(bool(DELTA_LABEL.fullmatch(key)) for key in keys) > 1 or ("atm" in keys and sum(map(is_term, row)) > 1):
        return 2
    if axis := grid_axis(row):
        if fields & {"expiry", "time", "date", "strike", "moneyness"}:
            return 2
        corner = " ".join(as_text(cell) for position, cell in enumerate(row) if position not in axis)
        return 1 if not corner.strip() or _GRID_CORNER.search(corner) else 0
    return 0
