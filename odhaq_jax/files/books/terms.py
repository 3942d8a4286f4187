"""What a trade pays, from the words in a book: its payoff, its assets and their weights."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from odhaq_jax.files.spelling import suggest
from odhaq_jax.files.tables.cells import is_missing

if TYPE_CHECKING:
    from odhaq_jax.contracts.options import Option

CASH = "cash"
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
    CASH: "Cash",
}
# A Bloomberg ticker ends in its sector, its exchange or both, as in "ALDER US Equity".
_TICKER_SUFFIX = re.compile(
    r"(?:\s+[a-z]{2})?\s+(?:equity|index|comdty|curncy)\b|\s+(?:US|UN|UW|UQ|LN|GY|GR|FP|NA|IM|SM|SW|SE|JP|JT|HK|AU|CN)$",
    re.IGNORECASE,
)


class Terms(NamedTuple):
    """A payoff without its strike and maturity. Equal payoffs have equal terms, however the book spells them.

    `option` names a class of options. A minimum or maximum is taken over `weights * prices`, like a basket's sum.
    """

    option: str
    digital: bool
    assets: tuple[int, ...]
    weights: tuple[float, ...]

    def at(self, strike: float, maturity: float) -> "Option":
        from odhaq_jax.contracts import options  # JAX takes seconds to load, and a refused file should not wait.

        option = getattr(options, self.option)(strike, maturity, weights=list(self.weights), assets=self.assets)
        return option.digital() if self.digital else option


def positions_by_name(names: Sequence[str]) -> dict[str, int]:
    """The position of each of a market's assets, by its case-folded name."""
    return {name.casefold(): position for position, name in enumerate(names)}


def parse_assets(cells: Sequence[str], names: Sequence[str], positions: Mapping[str, int]) -> list[int]:
    """The positions in the market of the assets that the cells list."""
    texts = [text for text in cells if text.casefold() in positions or not is_missing(text)]
    if not texts:
        if len(names) > 1:
            raise ValueError(f"the assets are missing. {suggest('', names)}")
        return [0]

    assets = []
    for word in (word for text in texts for word in _split_names(text, positions)):
        if (position := asset_position(word, positions)) is None:
            raise ValueError(f"unknown asset {word!r}. {suggest(word, names)}")
        if position in assets:
            raise ValueError(f"the asset {word!r} is listed twice")
        assets.append(position)
    if not assets:
        raise ValueError(f"the assets {texts[0]!r} hold no name")
    return assets


def _split_names(text: str, positions: Mapping[str, int]) -> list[str]:
    if asset_position(text, positions) is not None:
        return [text]
    # Names may hold spaces, commas or slashes, so the separator is the one present that is least likely in a name.
    separator = next((mark for mark in ";|,/+" if mark in text), None)
    parts = unbracketed(text).split(separator)
    if separator is None and any(asset_position(part, positions) is None for part in parts):
        parts = unbracketed(_TICKER_SUFFIX.sub("", text)).split()
    return [part.strip() for part in parts if part.strip()]


def asset_position(word: str, positions: Mapping[str, int]) -> int | None:
    unquoted = word.strip("'\"")
    suffix = _TICKER_SUFFIX.search(unquoted)
    # In "ALDER GE Equity", GE could be a second asset.
    is_ticker = suffix and suffix.end() == len(unquoted) and suffix[0].split()[0].casefold() not in positions
    typed = unicodedata.normalize("NFKC", unquoted).removesuffix(".")  # Without full-width letters or a full stop.
    spellings = (word, unquoted, unquoted[: suffix.start()] if suffix and is_ticker else word, typed)
    return next((positions[key] for key in map(str.casefold, spellings) if key in positions), None)


def settle_weights(payoff: str, count: int, weights: tuple[float, ...]) -> tuple[float, ...]:
    """Check that the parts fit together, and fill in the weights if there are none."""
    is_spread, is_basket = payoff.startswith(("spread", "exchange")), PAYOFFS[payoff].startswith("Basket")
    if payoff in ("call", "put") and count > 1:
        raise ValueError(f"a {payoff} takes one asset, not {count}. Did you mean 'basket {payoff}'?")
    if weights and len(weights) != count:
        raise ValueError(f"{len(weights)} weights for {count} assets. Write one for each, as in 0.6;0.4")
    if is_spread and not (min(weights) < 0 < max(weights) if weights else count == 2):
        raise ValueError(f"the payoff {payoff!r} takes two assets, long then short, or weights of both signs")
    if not is_basket and min(weights, default=1) <= 0:
        raise ValueError(f"the weights of a {payoff} must be positive")
    return weights or ((1.0, -1.0) if is_spread else (1 / count if is_basket else 1.0,) * count)


def make_terms(payoff: str, digital: bool, assets: Sequence[int], weights: Sequence[float]) -> Terms:
    ordered_assets, ordered_weights = zip(*sorted(zip(assets, weights, strict=True)), strict=True)
    return Terms(PAYOFFS[payoff], digital, ordered_assets, ordered_weights)


def unbracketed(text: str) -> str:
    """A data frame that is saved as text shows its lists in brackets."""
    return text[1:-1].strip() if text[0] + text[-1] in ("[]", "()", "{}") else text
