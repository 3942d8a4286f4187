"""A copula is fitted in steps: each margin to the quotes on its asset alone, and then the correlation to the others."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.calibration.entries import covers, parameters
from odhaq_jax.calibration.result import Calibration
from odhaq_jax.calibration.search import FitProblem, search
from odhaq_jax.calibration.surface.fit import fit_surface
from odhaq_jax.contracts.options import Option
from odhaq_jax.market import Market
from odhaq_jax.models.base import Model
from odhaq_jax.models.copula import Copula
from odhaq_jax.models.surface.model import Surface
from odhaq_jax.numerics.pytree import require

_BY_QUOTE = ("prices", "residuals", "quoted_volatilities", "volatility_residuals")


def fit_copula(model: Copula, problem: FitProblem) -> Calibration:
    """Quotes on several assets never move a margin, so each asset agrees with its own options."""
    errors, fits = _before_any_quote(model, problem), dict[str, tuple[Calibration, Array]]()
    free = [name for name, error in _entries(errors) if error]
    is_new = any(isinstance(each, Surface) and each.times is None for each in model.margins)
    require(bool(free) or is_new, "there is nothing to fit: every parameter is fixed")
    margins, margin_errors = list(model.margins), list(errors.margins)
    for asset, margin in enumerate(model.margins):
        if families := [family for family in problem.targets.families if family.assets == (asset,)]:
            part, rows = _of_margin(problem, model.replace(margins=margins), asset).only(families)
            families = [
                each._replace(assets=(0,), option=_on_first_asset(each.option)) for each in part.targets.families
            ]
            part = replace(part, targets=replace(part.targets, families=tuple(families)))
            fits[f"margins[{asset}]"] = (fit := _search(f"margins[{asset}]", margin, part)), rows
            margins[asset], margin_errors[asset] = fit.model, fit.standard_errors
        else:
            is_empty = isinstance(margin, Surface) and margin.times is None
            require(not is_empty, f"margins[{asset}] is an empty Surface, and no quote is on its asset alone")

    model, corr_errors = model.replace(margins=margins), errors.corr
    unidentified = [f"{key}.{name}" for key, (fit, _) in fits.items() for name in fit.unidentified]
    if families := [family for family in problem.targets.families if len(family.assets) > 1]:
        part, rows = replace(problem, fixed=(*problem.fixed, "margins")).only(families)
        fits["corr"] = (fit := _search("corr", model, part)), rows
        model, corr_errors, unidentified = fit.model, fit.standard_errors.corr, [*unidentified, *fit.unidentified]

    order = np.argsort(np.concatenate([rows for _, rows in fits.values()]))
    by_quote: dict[str, Any] = {
        name: np.concatenate([getattr(fit, name) for fit, _ in fits.values()])[order] for name in _BY_QUOTE
    }
    return Calibration(
        model=model,
        complaint=". ".join(f"for {key}, {fit.complaint}" for key, (fit, _) in fits.items() if fit.complaint),
        standard_errors=jax.tree.unflatten(jax.tree.structure(model), jax.tree.leaves((margin_errors, corr_errors))),
        unidentified=tuple(name for name in free if name in unidentified or not any(covers(key, name) for key in fits)),
        steps=sum(fit.steps for fit, _ in fits.values()),
        given_up=tuple(sorted(int(rows[at]) for fit, rows in fits.values() for at in fit.given_up)),
        explained=min(fit.explained for fit, _ in fits.values()),
        at_bounds=tuple(
            f"{key}.{name}".removeprefix("corr.") for key, (fit, _) in fits.items() for name in fit.at_bounds
        ),
        **by_quote,
    )


def _search(name: str, model: Model, problem: FitProblem) -> Calibration:
    try:
        if isinstance(model, Surface):
            return fit_surface(model, problem, must_move=False)
        return search(model, problem, must_move=False)
    except ValueError as error:
        raise ValueError(f"for {name}, {error}") from error


def _of_margin(problem: FitProblem, model: Copula, asset: int) -> FitProblem:
    """With the asset's own market, and the names that its margin knows."""

    def own(pattern: str) -> list[str]:
        if covers(pattern, prefix := f"margins[{asset}]"):
            return [leaf.name for leaf in parameters(model.margins[asset]) if next(leaf.entries(), None)]
        return [pattern.partition(".")[2]] if covers(prefix, pattern) else []

    def progress(margin: Model, rmse: float) -> None:
        if problem.progress:
            problem.progress(model.replace(margins=[*model.margins[:asset], margin, *model.margins[asset + 1 :]]), rmse)

    return replace(
        problem,
        market=Market(problem.market.spot[asset], problem.market.rate, problem.market.by_asset()[asset]),
        fixed=tuple(name for pattern in problem.fixed for name in own(pattern)),
        bounds={name: limits for pattern, limits in problem.bounds.items() for name in own(pattern)},
        progress=problem.progress and progress,
    )


def _on_first_asset(option: Option) -> Option:
    if terms := getattr(option, "terms", None):
        return option.replace(terms=_on_first_asset(terms))
    return option.replace(asset=0) if hasattr(option, "asset") else option.replace(assets=(0,))


def _before_any_quote(model: Copula, problem: FitProblem) -> Copula:
    """Standard errors that are zero for what is fixed, and infinite for the rest."""
    leaves = []
    for leaf in parameters(model):
        leaves.append(error := np.zeros(leaf.value.shape))
        for name, index, _ in leaf.entries():
            if not any(covers(pattern, name) for pattern in problem.fixed):
                error[index] = error[index[::-1] if leaf.kind else index] = np.inf
    return jax.tree.unflatten(jax.tree.structure(model), leaves)


def _entries(model: Model) -> Iterator[tuple[str, float]]:
    return ((name, float(leaf.value[index])) for leaf in parameters(model) for name, index, _ in leaf.entries())
