"""The market file that `odhaq calibrate --out` leaves, and when an existing one may be changed."""

from collections.abc import Sequence
from pathlib import Path

from odhaq_jax.calibration.result import Calibration
from odhaq_jax.calibration.verdict import poor_fit
from odhaq_jax.files.markets.currencies import Currencies
from odhaq_jax.files.markets.market_file import STAMP, MarketFile
from odhaq_jax.files.quotes.reader import QuoteFile
from odhaq_jax.models.base import Model

_LISTED = 10


def fitted_file(quotes: QuoteFile, model: Model, earlier: MarketFile | None) -> MarketFile:
    """It keeps the currencies of the `earlier` file. The quotes' rate is that of their own currency."""
    market, money = quotes.market, earlier.money if earlier else Currencies()
    if earlier and (code := money.of_assets[quotes[0].option.legs(len(quotes.assets))[0][0]]) != money.home:
        market, money = market.replace(rate=earlier.market.rate), money.with_each("rate", {code: market.rate})
    return MarketFile(quotes.assets, market, model, quotes.date, money.home or None, money.others).dated_since(earlier)


def file_to_update(path: Path, assets: Sequence[str], currencies: Sequence[str], force: bool) -> MarketFile | None:
    """The market now at `path`, if any. Without `force`, refuse to lose any of its assets or currencies."""
    if not _has_content(path):
        return None
    try:
        old = MarketFile.read(path)
    except ValueError as error:
        if force:
            return None
        raise ValueError(
            f"{path} exists, and is no market file that can be updated. Give --out another name, or pass --force to "
            f"replace it. {error}"
        ) from None
    kept = set(map(str.casefold, assets))
    if not force and (lost := [name for name in old.assets if name.casefold() not in kept]):
        raise ValueError(
            f"{path} would lose {_listed(lost)}, as this fit covers only {_listed(assets)}. To refit within that file, "
            f"pass --market {path} and no --model. Or give --out another name, or pass --force to accept the loss."
        )
    if not force and (lost := [code for code in old.money.codes if code and code not in currencies]):
        raise ValueError(
            f"{path} would lose its currencies, {_listed(lost)}. To keep them, pass --market {path}. Or give --out "
            "another name, or pass --force to accept the loss."
        )
    return old


def reason_to_leave(path: Path, fit: Calibration, force: bool) -> str:
    """Why this fit may not take the place of what is at `path`, or nothing if it may."""
    if _has_content(path) and not fit.converged:
        return f"Left {path} as it was, since the fit did not converge. To keep this fit, give --out a new name."
    if _has_content(path) and poor_fit(fit.explained) and not force:
        return f"Left {path} as it was, since the fit is poor. To keep this fit, give --out a new name or pass --force."
    return ""


def save_fit(fitted: MarketFile, path: Path, comment: str, force: bool) -> None:
    # This is asked again, as the file may have changed during the fit.
    if file_to_update(path, fitted.assets, fitted.money.codes, force):
        fitted.update(path, comment)
    else:
        fitted.write(path, "\n".join(line + STAMP for line in comment.splitlines()))


def _has_content(path: Path) -> bool:
    file = path.expanduser()
    return file.is_file() and file.stat().st_size > 0


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_LISTED]) + f" and {len(names) - _LISTED} more" * (len(names) > _LISTED)
