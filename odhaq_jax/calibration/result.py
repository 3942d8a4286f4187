"""What a fit gives back, and what it warns of."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.calibration.entries import parameters
from odhaq_jax.calibration.verdict import FitWarning, IdentificationWarning, poor_fit
from odhaq_jax.display import Tabular
from odhaq_jax.pricing.result import ConvergenceWarning

_LISTED = 8
_MOST_GIVEN_UP = 0.1  # of the quotes, before a warning


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Tabular):
    """A fitted model. It prints as its verdict over a table of parameters, which `to_frame()` gives too.

    Each array has an entry for each contract, in the order of the quotes.

    Attributes:
        model: The best model found.
        rmse: The root mean square of `residuals`, whatever the weights.
        converged: Whether `model` is a local optimum, and every price meets its tolerance.
        complaint: Why not, or "".
        explained: The share of the quotes' time value that the model gives, from 0 to 1, under the fit's weights.
            For a `Copula` it is the least over the margins and the correlation.
        standard_errors: A tree like the model. An entry is zero if fixed, and infinite if it moves no price.
        unidentified: The names of the entries that the quotes do not determine.
        at_bounds: The names of the entries that have ended on a bound.
        inside: Of the quotes with a bid and an ask, the share whose model price lies between them. NaN if none has.
        steps: How many models were tried.
        prices: The model's prices.
        residuals: Model minus market, in price.
        quoted_volatilities: The market's Black volatilities, or NaN where there is none.
        volatility_residuals: Model minus market, in Black volatility, or NaN where either has none.
        given_up: The places of the quotes that a `Surface` leaves outside their bid and ask, or far from their price.
    """

    model: Any
    complaint: str
    standard_errors: Any
    unidentified: tuple[str, ...]
    steps: int
    prices: Array
    residuals: Array
    quoted_volatilities: Array
    volatility_residuals: Array
    explained: float
    at_bounds: tuple[str, ...] = ()
    inside: float = np.nan
    given_up: tuple[int, ...] = ()

    @property
    def converged(self) -> bool:
        return not self.complaint

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean(self.residuals**2)))

    @property
    def verdict(self) -> str:
        """The outcome in plain words."""
        errors = self.volatility_residuals[np.isfinite(self.volatility_residuals)]
        in_volatility = f", {np.sqrt(np.mean(errors**2)):.2%} in volatility" if errors.size else ""
        outcome = "converged" if self.converged else "did not converge"
        subject = f"{type(self.model).__name__} on {len(self.prices):,} quotes"
        inside = "" if np.isnan(self.inside) else f", {self.inside:.1%} inside bid and ask"
        summary = f"{subject} {outcome}: RMSE {self.rmse:.4g}{in_volatility}{inside}."
        bounded = f"It ends on a bound of {_listed(self.at_bounds)}." if self.at_bounds else ""
        return " ".join(filter(None, (summary, bounded, poor_fit(self.explained))))

    def _caption(self) -> str:
        return self.verdict

    def _rows(self) -> dict[str, Any]:
        rows = []
        for leaf, errors in zip(parameters(self.model), parameters(self.standard_errors), strict=True):
            for name, index, _ in leaf.entries():
                error = errors.value[index]
                status = "fixed" if error == 0 else "not identified" if name in self.unidentified else "fitted"
                rows.append((name, leaf.value[index], error, "on a bound" if name in self.at_bounds else status))
        return dict(zip(("parameter", "value", "standard_error", "status"), zip(*rows, strict=True), strict=True))


def _listed(names: tuple[str, ...]) -> str:
    return ", ".join(names[:_LISTED]) + f" and {len(names) - _LISTED} more" * (len(names) > _LISTED)


def warnings_of(fit: Calibration) -> Iterator[Warning]:
    if fit.complaint:
        yield ConvergenceWarning(f"the fit did not converge: {fit.complaint}.")
    if names := fit.unidentified:
        advice = "Hold such parameters fixed, or add quotes that depend on them."
        yield IdentificationWarning(f"the quotes do not identify {_listed(names)}. {advice}")
    if names := fit.at_bounds:
        advice = "The quotes pull the model beyond it, so check them, and treat the model's Greeks with care."
        yield FitWarning(f"the fit ends on a bound of {_listed(names)}. {advice}")
    if doubt := poor_fit(fit.explained):
        yield FitWarning(doubt)
    if len(fit.given_up) > _MOST_GIVEN_UP * len(fit.prices):
        count = f"{len(fit.given_up):,} of the {len(fit.prices):,} quotes"
        advice = "They may be stale or American, or the forwards may be wrong."
        yield FitWarning(f"the surface has given up {count}, which given_up lists. {advice}")
