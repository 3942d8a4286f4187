"""Price one ladder, with its risk and its Monte Carlo check. This is all that a worker runs."""

import warnings
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

import odhaq_jax as oj
from odhaq_jax.books.ladders import Ladder
from odhaq_jax.contracts.options import Option
from odhaq_jax.market import Market
from odhaq_jax.models.base import Model

OK, NOT_CONVERGED, CHECK_FAILED, FAILED = "ok", "not converged", "check failed", "failed"

_CHECK_WIDTH = 2.5
"""In 95% half-widths, so about five standard errors: a right price fails its check once in a million."""

_LOOSEN = "Loosen --rtol or --atol, or raise --max-evaluations"

Columns: TypeAlias = dict[str, NDArray[Any]]
"""Results for one unit of each option, with a row for each strike. Risks by asset have a column for each of its own."""


@dataclass(frozen=True, eq=False)
class Job:
    """What is the same for every trade of a run. `tolerances` are keywords of `price`."""

    model: Model
    market: Market
    tolerances: dict[str, Any]
    greeks: bool = False
    check: Any = None

    @property
    def asset_risks(self) -> tuple[str, ...]:
        has_volatilities = np.shape(getattr(self.model, "sigma", ())) == (self.model.n_assets,)
        return ("delta", "gamma", "vega")[: 2 + has_volatilities] if self.greeks else ()


def value(job: Job, ladder: Ladder) -> Columns:
    """Never raises for a contract: whatever goes wrong becomes the reason of the strikes that it concerns."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", oj.ConvergenceWarning)  # Each trade's status says so.
            return _value(job, ladder)
    except Exception as error:  # Even a fault of ours in one contract must not cost a night's run the others.
        if len(ladder.strikes) == 1:
            return failure(ladder, str(error) if isinstance(error, ValueError) else repr(error))
    halves = [value(job, ladder._replace(strikes=strikes)) for strikes in np.array_split(ladder.strikes, 2)]
    return _join(*halves)


def failure(ladder: Ladder, reason: str) -> Columns:
    return {"status": _texts(ladder, FAILED), "reason": _texts(ladder, reason)}


def _value(job: Job, ladder: Ladder) -> Columns:
    option, scale = _contract(ladder, job.model.n_assets)
    market = job.market if np.all(scale == 1) else job.market.replace(spot=job.market.spot * scale)
    result = oj.price(job.model, option, market, **job.tolerances)
    columns = {"price": result.value, "error": result.error, "method": _texts(ladder, result.method)}
    faults = [(~result.converged, NOT_CONVERGED, f"the price misses the tolerance. {_LOOSEN}")]

    if job.greeks:
        greeks, own = oj.greeks(job.model, option, market, **job.tolerances), list(ladder.terms.assets)
        columns |= {"theta": greeks.theta, "rho": greeks.rho, "delta": (greeks.delta * scale)[:, own]}
        columns["gamma"] = (np.diagonal(greeks.gamma, axis1=1, axis2=2) * scale**2)[:, own]
        if "vega" in job.asset_risks:
            columns["vega"] = greeks.model.sigma[:, own]
        faults.insert(0, (~greeks.converged, NOT_CONVERGED, f"the Greeks miss the tolerance. {_LOOSEN}"))

    if job.check is not None:
        simulated = oj.price(job.model, option, market, method=job.check)
        columns |= {"check_price": simulated.value, "check_error": simulated.error}
        rounding = 1e-12 * (
            np.abs(result.value) + np.abs(ladder.strikes)
        )  # Where nothing is random, both errors are 0.
        agrees = np.abs(result.value - simulated.value) <= result.error + _CHECK_WIDTH * simulated.error + rounding
        faults.append((~agrees, CHECK_FAILED, "Monte Carlo disagrees by more than the two errors allow"))

    columns |= {"status": _texts(ladder, OK), "reason": _texts(ladder, "")}
    for rungs, status, reason in faults:  # The gravest comes last.
        columns["status"][rungs], columns["reason"][rungs] = status, reason
    return columns


def _contract(ladder: Ladder, n_assets: int) -> tuple[Option, NDArray[np.float64]]:
    """The option, and a factor on each spot: a weighted minimum or maximum is a plain one of scaled assets."""
    terms, scale = ladder.terms, np.ones(n_assets)
    kind = getattr(oj, terms.option)
    if kind.underlying == "basket":
        option = kind(ladder.strikes, ladder.maturity, terms.weights, assets=terms.assets)
    else:
        option = kind(ladder.strikes, ladder.maturity, assets=terms.assets)
        scale[list(terms.assets)] = terms.weights
    return oj.Digital(option) if terms.digital else option, scale


def _texts(ladder: Ladder, text: str) -> NDArray[np.object_]:
    return np.full(len(ladder.strikes), text, dtype=object)


def _join(first: Columns, second: Columns) -> Columns:
    """The rows of both. A failure has no numbers, so those are filled in with blanks."""

    def column(part: Columns, name: str, like: NDArray[Any]) -> NDArray[Any]:
        blank = "" if like.dtype == object else np.nan
        return part.get(name, np.full((len(part["status"]), *like.shape[1:]), blank, dtype=like.dtype))

    both = first | second
    return {name: np.concatenate([column(part, name, both[name]) for part in (first, second)]) for name in both}
