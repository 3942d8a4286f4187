"""The market file that `odhaq calibrate --out` leaves, and when an existing one may be changed."""

from collections.abc import Sequence
from pathlib import Path

from odhaq_jax.calibration.result import Calibration
from odhaq_jax.calibration.verdict import poor_fit
from odhaq_jax.files.markets.market_file import STAMP, MarketFile

_LISTED = 10


def file_to_update(path: Path, assets: Sequence[str], force: bool) -> MarketFile | None:
    """The market now at `path`, if any. Without `force`, refuse where a market of these `assets` would lose some."""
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
    return old


def reason_to_leave(path: Path, fit: Calibration, force: bool) -> str:
    """Why this fit may not take the place of what is at `path`, or nothing if it may."""
    if _has_content(path) and not fit.converged:
        return f"Left {path} as it was, since the fit did not converge. To keep this fit, give --out a new name."
    if _has_content(path) and poor_fit(fit.explained) and not force:
        return f"Left {path} as it was, since the fit is poor. To keep this fit, give --out a new name or pass --force."
    return ""


def save_fit(fitted: MarketFile, path: Path, comment: str, force: bool) -> None:
    if file_to_update(path, fitted.assets, force):  # Asked again, as the file may have changed during the fit.
        fitted.update(path, comment)
    else:
        fitted.write(path, "\n".join(line + STAMP for line in comment.splitlines()))


def _has_content(path: Path) -> bool:
    file = path.expanduser()
    return file.is_file() and file.stat().st_size > 0


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_LISTED]) + f" and {len(names) - _LISTED} more" * (len(names) > _LISTED)
