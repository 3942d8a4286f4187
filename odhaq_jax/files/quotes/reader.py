"""From a file of option quotes to what `calibrate` takes."""

import datetime
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from odhaq_jax.calibration.quote import MAX_QUOTES, Quote
from odhaq_jax.contracts.options import Call, Put
from odhaq_jax.files.markets.market_file import MarketFile
from odhaq_jax.files.quotes.american import as_european
from odhaq_jax.files.quotes.arbitrage import doubts, impossible_quotes, stale_lines
from odhaq_jax.files.quotes.chain import Chain, ChainOptions
from odhaq_jax.files.quotes.market import settle_market
from odhaq_jax.files.quotes.sources import read_sources
from odhaq_jax.files.spelling import settle_with, suggest
from odhaq_jax.files.tables.sheets import Source
from odhaq_jax.files.tables.table import Dropped
from odhaq_jax.market import Curve, Dividends, Market
from odhaq_jax.market.carry import carry

UNNAMED = "ASSET"


@dataclass(frozen=True, eq=False, repr=False)
class QuoteFile(Sequence[Quote]):
    """The usable quotes of a file, as a sequence of `Quote`, with their market and notes on how they were read.

    Attributes:
        market: Spots, rate and dividends, as given, stated in the file or implied by put-call parity.
        assets: The name of each asset in `market`.
        date: The valuation date, or None if nothing says.
        lines: Each quote's line in the file.
        dropped: Each quote left out, with its `line`, `reason` and `detail`.
        notes: What was implied or assumed.
        stale: The lines of the quotes that are kept although they break the smile.
        dropped_from: The name of the file of each of `dropped`.
    """

    quotes: tuple[Quote, ...]
    market: Market
    assets: tuple[str, ...]
    date: datetime.date | None
    lines: tuple[int, ...]
    dropped: tuple[Dropped, ...]
    notes: tuple[str, ...]
    stale: tuple[int, ...] = ()
    dropped_from: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.quotes)

    def __getitem__(self, index: Any) -> Any:
        return self.quotes[index]

    def __repr__(self) -> str:
        summary = f"<{len(self)} quotes, {len(self.dropped)} dropped, in a market of {', '.join(self.assets)}"
        return ". ".join([summary, *(note.rstrip(".") for note in self.notes)]) + ">"


def read_quotes(
    path: "Source | Sequence[Source] | Mapping[str, Source]",
    *,
    market: MarketFile | None = None,
    asset: str | None = None,
    spot: float | None = None,
    rate: float | Curve | None = None,
    dividend: float | Curve | Dividends | None = None,
    date: datetime.date | str | None = None,
    expiry: datetime.date | str | None = None,
    side: str | None = None,
    sheet: str | int | None = None,
    columns: Mapping[str, str] | None = None,
    time_unit: str | None = None,
    vol_unit: str | None = None,
    strike_unit: str | None = None,
    price_unit: str | None = None,
    grid: str | None = None,
    style: str | None = None,
    **spelling: str | None,
) -> QuoteFile:
    """Read the calls and puts in a file or a data frame. Keywords are needed only for what it does not say.

    Args:
        path: A CSV, TSV, xlsx or Parquet file, or a pandas DataFrame. For a file on each asset, a list of them, or a
            mapping from the assets' names. In a list, an unnamed asset is called after its file.
        market: A `MarketFile`. It numbers the assets, gives the rate, and supplies whatever else the file lacks.
        asset: The asset's name. It selects from a file that names several.
        spot: The price of the asset. It overrules the file, as `rate` and `dividend` do.
        rate: The interest rate, continuously compounded.
        dividend: The dividend yield, continuously compounded, or cash `Dividends`.
        date: The valuation date, with or without a time of day. It overrules the file, or selects from a file of
            several days or snapshots.
        expiry: A date, or a tenor such as "30d", for a file that has none. It selects from a file that has.
        side: "call" or "put", for a file that does not tell. It selects from a file that does.
        sheet: A sheet's name, or its number from 1.
        columns: The column name for any field, such as {"strike": "X", "price": "Theo"}.
        time_unit: "days", "weeks", "months" or "years", for times to expiry.
        vol_unit: "percent" or "fraction", for volatilities without a percent sign.
        strike_unit: "absolute", "hundredths" or "thousandths", or "percent" or "fraction" of the spot.
        price_unit: "currency", "hundredths" of it, or "underlying" for premiums in coins or the like.
        grid: "volatility" or "price", for the cells of a grid.
        style: "european" or "american"; by default what the file says. American quotes come back as the `Call` and
            `Put` quotes of the same volatilities, and the rate and the forwards allow for early exercise.
        **spelling: `encoding`, `separator`, `decimal`, `date_order` and `short_rows`.

    Raises:
        ValueError: If the file is ambiguous, lacks something or makes no sense. It names the keyword to pass.

    >>> import pandas as pd
    >>> chain = pd.DataFrame({"days": 365, "strike": [90, 100, 110], "call": [13.59, 7.97, 4.29]})
    >>> quotes = oj.read_quotes(chain, asset="ALDER", spot=100.0, rate=0.0, dividend=0.0)
    >>> len(quotes), quotes.assets, float(quotes[1].price)
    (3, ('ALDER',), 7.97)
    """
    if market is not None and not isinstance(market, MarketFile):
        raise ValueError("market must be a MarketFile, which names its assets. Otherwise pass spot, rate and dividend")
    for keyword, given in (("rate", rate), ("dividend", None if isinstance(dividend, Dividends) else dividend)):
        if not (given is None or isinstance(given, Curve) or (isinstance(given, numbers.Real) and abs(given) < 1)):
            raise ValueError(f"{keyword} must be a fraction, such as 0.02 for 2%, or a Curve, not {given!r}")

    needed = ["rate"] * (rate is None and market is None) + ["forward", "dividend"] * (dividend is None)
    options = ChainOptions(
        columns, asset, spot, date, expiry, side, time_unit, vol_unit, strike_unit, grid, price_unit, style,
        carry=needed, default_date=market.date if market else None, default_spots=_spots(market),
    )  # fmt: skip
    found = read_sources(path, options, sheet=sheet, **spelling)
    chains, several = [chain for _, chain in found], len({name for name, _ in found}) > 1
    name = ", ".join(dict.fromkeys(name for name, _ in found))
    if (count := sum(map(len, chains))) > MAX_QUOTES:
        raise ValueError(f"{name} has {count:,} quotes, over the limit of {MAX_QUOTES:,}. Select an asset or expiry.")
    assets = tuple(market.assets if market else (chain.asset or UNNAMED for chain in chains))
    positions = [_position(*each, assets) if market else index for index, each in enumerate(found)]
    placed = dict(zip(positions, chains, strict=True))
    files = {at: name for at, (name, _) in zip(positions, found, strict=True)}
    day = next((chain.date for chain in chains if chain.date), options.default_date)
    earlier = _for_quotes(market.on(day), positions) if market else None
    placed, rate, on_exercise = as_european(placed, earlier, rate, dividend)
    settled, notes = settle_market(placed, earlier, rate, dividend)

    if market and market.date and day != market.date:
        notes.insert(0, f"The valuation date moves from {market.date} to {day}.")
    quotes, lines, dropped, stale = list[Quote](), list[int](), list[Dropped](), list[int]()
    notes = [*dict.fromkeys(note for chain in chains for note in chain.notes), *on_exercise, *notes]
    dropped_from: tuple[str, ...] = ()
    for file in dict.fromkeys(files.values()):
        own = _usable(file, {at: chain for at, chain in placed.items() if files[at] == file}, settled)
        quotes, lines, stale = quotes + own.quotes, lines + own.lines, stale + own.stale
        dropped, dropped_from = dropped + own.dropped, dropped_from + (file,) * len(own.dropped)
        notes += [f"{file}: " * several + note for note in own.notes]
    rest = tuple(lines), tuple(dropped), tuple(notes), tuple(stale), dropped_from
    return QuoteFile(tuple(quotes), settled, assets, day, *rest)


class _Usable(NamedTuple):
    quotes: list[Quote]
    lines: list[int]
    dropped: list[Dropped]
    stale: list[int]
    notes: list[str]


def _usable(name: str, chains: Mapping[int, Chain], market: Market) -> _Usable:
    """The quotes of one file that are possible in the `market`. The keys of `chains` are positions in it."""
    kept, impossible, stale = list[tuple[int, Quote]](), list[Dropped](), set[int]()
    for position, chain in chains.items():
        forwards, discount = carry(market, chain.maturity)
        faults = impossible_quotes(chain, forwards[:, position], discount)
        usable = np.setdiff1d(np.arange(len(chain)), list(faults))
        kept += zip(chain.line[usable].tolist(), _quotes(chain, usable, position), strict=True)
        impossible += faults.values()
        stale.update(stale_lines(chain, usable, forwards[:, position], discount))
    if not kept:
        raise ValueError(
            f"{name}: every quote is impossible in this market. Line {impossible[0].line} is {impossible[0].reason}: "
            f"{impossible[0].detail}. Are the spot and the units right?"
        )
    kept.sort(key=lambda each: each[0])
    dropped = sorted(impossible + [each for chain in chains.values() for each in chain.dropped])
    notes = list(doubts(len(impossible), len(kept), sorted(stale)))
    return _Usable([quote for _, quote in kept], [line for line, _ in kept], dropped, sorted(stale), notes)


def _for_quotes(market: MarketFile, positions: Sequence[int]) -> Market:
    """With the rate of the currency that the quoted assets are in."""
    codes = sorted({market.money.of_assets[position] for position in positions})
    if len(codes) > 1:
        raise ValueError(f"the quotes are on assets in {' and '.join(codes)}. Fit the assets of one currency at a time")
    return market.market.replace(rate=market.money.rate(codes[0], market.market))


def _spots(market: MarketFile | None) -> dict[str | None, float]:
    if market is None:
        return {}
    spots: dict[str | None, float] = dict(zip(map(str.casefold, market.assets), market.market.spot, strict=True))
    return spots | ({None: float(market.market.spot[0])} if len(spots) == 1 else {})


def _position(name: str, chain: Chain, assets: Sequence[str]) -> int:
    known = [asset.casefold() for asset in assets]
    if chain.asset is None and len(assets) > 1:
        raise ValueError(f"{name} does not say which of the market's assets it quotes. {settle_with('asset', 'NAME')}")
    if chain.asset is not None and chain.asset.casefold() not in known:
        raise ValueError(
            f"{name} quotes {chain.asset!r}, which is not in the market. {suggest(chain.asset, assets)} "
            f"To rename or select an asset: {settle_with('asset', 'NAME')}"
        )
    return known.index(chain.asset.casefold()) if chain.asset else 0


def _quotes(chain: Chain, rows: NDArray[np.int64], asset: int) -> list[Quote]:
    columns = chain.is_call, chain.strike, chain.maturity, chain.price, chain.bid, chain.ask, chain.volatility
    quotes = []
    for is_call, strike, maturity, price, bid, ask, volatility in zip(
        *(c[rows].tolist() for c in columns), strict=True
    ):
        option = (Call if is_call else Put)(strike, maturity, asset)
        spread = {"bid": bid, "ask": ask} if bid <= ask else {}
        quotes.append(Quote(option, price, **spread) if price > 0 else Quote(option, volatility=volatility))
    return quotes
