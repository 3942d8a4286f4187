"""The model that `odhaq calibrate` starts from: a built-in one sized to the quotes, a market file's, or the user's."""

import dataclasses
import runpy
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import cast

import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.calibration.targets import gather
from odhaq_jax.files.markets.market_file import MarketFile
from odhaq_jax.files.quotes.reader import QuoteFile
from odhaq_jax.files.spelling import suggest
from odhaq_jax.files.tables.cells import name_key
from odhaq_jax.models.base import Model
from odhaq_jax.models.bates import Bates
from odhaq_jax.models.cgmy import CGMY
from odhaq_jax.models.copula import Copula
from odhaq_jax.models.heston import Heston
from odhaq_jax.models.jumps import Kou, Merton
from odhaq_jax.models.local_vol import LocalVol
from odhaq_jax.models.mixtures import GBM, NIG, VarianceGamma
from odhaq_jax.models.surface.model import Surface
from odhaq_jax.numerics.precision import in_float64


def _nu(sigma: Array) -> float:
    """A moderately random clock, under which the forward is finite at any volatility."""
    return 0.2 / max(1.0, float(sigma.max()) ** 2)


def _nig(sigma: Array, corr: Array) -> NIG:
    covariance = corr * np.outer(sigma, sigma)
    if not np.linalg.eigvalsh(corr)[0] > 0:
        raise ValueError("NIG needs a positive definite correlation matrix; nearest_correlation gives one")
    variance = np.exp(np.linalg.slogdet(covariance)[1] / len(sigma))
    alpha = (_nu(sigma) * variance) ** -0.5
    return NIG(alpha, 0 * sigma, alpha * variance, covariance / variance)


# Each has about the given volatilities, and where it is skewed, the skew of equities.
_SEVERAL_ASSETS: dict[str, Callable[[Array, Array], Model]] = {
    "gbm": GBM,
    "vg": lambda sigma, corr: VarianceGamma(sigma, -sigma / 2, _nu(sigma), corr),
    "nig": _nig,
    "merton": lambda sigma, corr: Merton(0.8 * sigma, 0.7, -sigma / 2, sigma / 2, corr, corr),
}
_ONE_ASSET: dict[str, Callable[[float], Model]] = {
    "surface": lambda sigma: Surface(),
    "kou": lambda sigma: Kou(0.8 * sigma, 1.0, 0.3, 25.0, 10.0),
    "cgmy": lambda sigma: CGMY(10 * sigma**2, 5.0, 10.0, 0.5),
    "heston": lambda sigma: Heston(sigma**2, 1.5, sigma**2, 2 * sigma, -0.5),
    "bates": lambda sigma: Bates(0.8 * sigma**2, 1.5, 0.8 * sigma**2, 2 * sigma, -0.5, 0.4, -sigma / 2, sigma / 2),
}


@in_float64
def starting_model(
    name: str | None, values: Mapping[str, float], quotes: QuoteFile, earlier: MarketFile | None, by_margin: bool
) -> Model:
    """The model called `name`, or else that of the `earlier` market. A user's class takes its `values`.

    Several assets each get a margin of their own if that is asked for, or if the model covers only one.
    """
    count, old = len(quotes.assets), earlier.model if earlier else None
    if isinstance(old, LocalVol):  # The margins are the same under a copula, which prices a basket without simulation.
        old = Copula(old.margins, old.corr) if count > 1 else old.margins[0]
    if name is None:
        if by_margin and not isinstance(old, Copula):
            raise ValueError(
                "--closes, --baskets, --copula and --local-vol fit margins: name them, as in --model heston"
            )
        return cast(Model, old)
    sigma = _volatilities(quotes)
    if ":" in name:
        model = _users_model(name, values)
        if model.n_assets == count and not (by_margin and count > 1):
            return model
        if model.n_assets > 1:
            wanted = "a margin covers one" if by_margin else f"the quotes are on {count}"
            raise ValueError(f"{type(model).__name__} covers {model.n_assets} assets, but {wanted}")
        margins = [model if each > 0 else None for each in sigma]
    else:
        key = _key(name)
        if key in _SEVERAL_ASSETS and not (by_margin or isinstance(old, Copula)):
            _require_each([each > 0 for each in sigma], quotes.assets)
            return _SEVERAL_ASSETS[key](sigma, np.eye(count) if old is None else _correlation(old))
        margins = [_on_one_asset(key, each) if each > 0 else None for each in sigma]
    if isinstance(old, Copula):
        margins = [new or kept for new, kept in zip(margins, old.margins, strict=True)]
    _require_each(margins, quotes.assets)
    return cast(Model, margins[0]) if count == 1 else Copula(margins, None if old is None else _correlation(old))


def wants_local_vol(local_vol: bool, copula: bool, earlier: MarketFile | None) -> bool:
    """A refit of a `LocalVol` is one too, unless a copula is asked for."""
    return local_vol or (earlier is not None and isinstance(earlier.model, LocalVol) and not copula)


def local_vol_of(fitted: Model, fitted_to_baskets: bool) -> tuple[LocalVol, str]:
    """From a fit of one asset or of a copula, with a note for the report."""
    note = "The model to be written is a LocalVol of these margins."
    if fitted_to_baskets:
        note += " Its correlation was fitted under a copula, so it gives the baskets' prices only roughly."
    return LocalVol(fitted.margins, fitted.corr) if isinstance(fitted, Copula) else LocalVol([fitted]), note


def _on_one_asset(key: str, sigma: float) -> Model:
    return _ONE_ASSET[key](sigma) if key in _ONE_ASSET else _SEVERAL_ASSETS[key](np.array([sigma]), np.eye(1))


def _require_each(found: Sequence[object], assets: Sequence[str]) -> None:
    for name, each in zip(assets, found, strict=True):
        if not each:
            raise ValueError(f"a new model needs quotes on every asset, and {name} has none. Leave out --model")


def _key(name: str) -> str:
    key = {"variancegamma": "vg", "bs": "gbm", "blackscholes": "gbm"}.get(name_key(name), name_key(name))
    if key in ("factor", "factormodel"):
        raise ValueError("a factor model has no standard form: write it in a market file, and pass that as --market")
    if key == "copula":
        raise ValueError("name the model of the copula's margins, as in --model nig --copula")
    if key not in _SEVERAL_ASSETS | _ONE_ASSET:
        raise ValueError(f"unknown model {name!r}. {suggest(name, [*_SEVERAL_ASSETS, *_ONE_ASSET])}")
    return key


def _volatilities(quotes: QuoteFile) -> Array:
    """Each asset's volatility near the money, or NaN if it has no quotes."""
    targets, sigma = gather(quotes, quotes.market), []
    depth = np.abs(np.log(targets.strike / targets.forward)) / np.sqrt(targets.maturity)
    for position in range(len(quotes.assets)):
        rows = np.array(
            [row for family in targets.families if family.assets == (position,) for row in family.rows], int
        )
        rows = rows[targets.volatility[rows] > 0]
        sigma.append(
            np.median(targets.volatility[rows[depth[rows] <= np.median(depth[rows])]]) if rows.size else np.nan
        )
    return np.array(sigma)


def _correlation(model: Model) -> Array:
    """That of the Brownian parts where the model has them, and otherwise that of a year's returns."""
    if (corr := getattr(model, "corr", None)) is not None:
        return np.asarray(corr)
    returns = model.returns(np.float64(1.0))
    if (corr := getattr(returns, "corr", None)) is not None:
        return np.asarray(corr)
    covariance = np.asarray(returns.moments()[1])
    return covariance / np.sqrt(np.outer(np.diagonal(covariance), np.diagonal(covariance)))


def _users_model(name: str, values: Mapping[str, float]) -> Model:
    """`FILE.py:NAME` is a model in that file, or a class whose parameters have defaults or are among `values`."""
    file, _, attribute = name.rpartition(":")
    path = Path(file).expanduser()
    if not path.is_file():
        raise ValueError(f"--model {name}: there is no file {file!r}. Give your model as FILE.py:NAME")
    found = runpy.run_path(str(path)).get(attribute)
    if isinstance(found, Model):
        return found
    if not (isinstance(found, type) and issubclass(found, Model)):
        raise ValueError(f"{file} has no model or subclass of odhaq_jax.Model named {attribute!r}")
    fields = dataclasses.fields(found)  # type: ignore[arg-type]
    for field in fields:
        if field.name not in values and field.default is field.default_factory is dataclasses.MISSING:
            raise ValueError(f"{attribute} needs a starting value of {field.name}. Pass --set {field.name}=VALUE")
    return found(**{field.name: values[field.name] for field in fields if field.name in values})
