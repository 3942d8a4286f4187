"""What a trade pays, from the words in a book: its payoff, its assets and their weights."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from odhaq_jax.files.spelling import suggest
from odhaq_jax.files.tables.cells import Cell, is_missing, name_key
from odhaq_jax.files.tables.numerals import is_number

PAYOFFS = {
    "call": "BasketCall",
    "put": "BasketPut",
    "basket call": "BasketCall",
    "basket put": "BasketPut",
    "spread call": "BasketCall",
    "spread put": "BasketPut",
    "exchange": "BasketCall",
    "call on min": "CallOnMin",
    "put on min": "PutOnMin",
    "call on max": "CallOnMax",
    "put on max": "PutOnMax",
}
_ALIASES = {
    "c": "call",
    "p": "put",
    "spread": "spread call",
    "worst-of call": "call on min",
    "worst-of put": "put on min",
    "best-of call": "call on max",
    "best-of put": "put on max",
}
_BY_KEY = {name_key(name): _ALIASES.get(name, name) for name in (*PAYOFFS, *_ALIASES)}
_DIGITAL = re.compile("^(digital|binary)|(digital|binary)$")


class Terms(NamedTuple):
    """A payoff but for its strike and maturity. Equal payoffs have equal terms, however the book spells them.

    `option` names a class of options. A minimum or maximum is taken over `weights * prices`, like a basket's sum.
    """

    option: str
    digital: bool
    assets: tuple[int, ...]
    weights: tuple[float, ...]


def parse_payoff(text: str) -> tuple[str, bool]:
    """One of `PAYOFFS`, and whether it is digital."""
    if is_missing(text):
        raise ValueError("the payoff is missing")
    key, digital = _DIGITAL.subn("", name_key(text), count=1)
    if key not in _BY_KEY:
        known = [f"{'digital ' * digital}{name}" for name in (*PAYOFFS, *_ALIASES) if len(name) > 1]
        raise ValueError(f"unknown payoff {text!r}. {suggest(text, known)}")
    return _BY_KEY[key], bool(digital)


def parse_assets(text: str, names: Sequence[str], positions: Mapping[str, int]) -> list[int]:
    """The assets' positions in the market. `positions` is keyed by case-folded name."""
    if text.casefold() in positions:
        return [positions[text.casefold()]]
    if is_missing(text):
        if len(names) > 1:
            raise ValueError(f"the assets are missing. {suggest('', names)}")
        return [0]

    # Names may hold spaces, commas or slashes, so the most deliberate separator present is the one meant.
    separator = next((mark for mark in ";|,/+" if mark in text), None)
    assets = []
    for word in filter(None, (part.strip() for part in _unbracketed(text).split(separator))):
        position = positions.get(word.casefold(), positions.get(word.strip("'\"").casefold()))
        if position is None:
            raise ValueError(f"unknown asset {word!r}. {suggest(word, names)}")
        if position in assets:
            raise ValueError(f"the asset {word!r} is listed twice")
        assets.append(position)
    if not assets:
        raise ValueError(f"the assets {text!r} hold no name")
    return assets


def split_weights(cell: Cell) -> list[Cell]:
    """The numbers in a cell, still unread. A comma separates them only where it cannot be a decimal mark."""
    if is_missing(cell):
        return []
    if not isinstance(cell, str) or is_number(cell):
        return [cell]
    text = re.sub(r"\s+%", "%", _unbracketed(cell))
    separator = next((mark for mark in (r"[;|]", r",?\s+") if re.search(mark, text)), ",")
    return [part.strip() for part in re.split(separator, text.rstrip(";|,"))]


def settle_terms(payoff: str, digital: bool, assets: Sequence[int], weights: Sequence[float]) -> Terms:
    """Check that the parts fit together, and fill in the weights if there are none."""
    count, option = len(assets), PAYOFFS[payoff]
    is_spread, is_basket = payoff.startswith(("spread", "exchange")), option.startswith("Basket")
    if payoff in ("call", "put") and count > 1:
        raise ValueError(f"a {payoff} takes one asset, not {count}. Did you mean 'basket {payoff}'?")
    if weights and len(weights) != count:
        raise ValueError(f"{len(weights)} weights for {count} assets. Write one for each, as in 0.6;0.4")
    if is_spread and not (min(weights) < 0 < max(weights) if weights else count == 2):
        raise ValueError(f"the payoff {payoff!r} takes two assets, long then short, or weights of both signs")
    if not is_basket and min(weights, default=1) <= 0:
        raise ValueError(f"the weights of a {payoff} must be positive")
    weights = weights or ((1.0, -1.0) if is_spread else [1 / count if is_basket else 1.0] * count)
    ordered_assets, ordered_weights = zip(*sorted(zip(assets, weights, strict=True)), strict=True)
    return Terms(option, digital, ordered_assets, ordered_weights)


def _unbracketed(text: str) -> str:
    """A data frame that is saved as text shows its lists in brackets."""
    return text[1:-1].strip() if text[0] + text[-1] in ("[]", "()", "{}") else text
