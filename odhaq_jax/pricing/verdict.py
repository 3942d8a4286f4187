"""What a plain call says about prices that have not converged: an error if it has none to give, or else a warning."""

from typing import Any

import jax
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.contracts.options import Option
from odhaq_jax.engine.estimate import CERTAIN, Estimate
from odhaq_jax.market import Market
from odhaq_jax.methods.fourier.method import Fourier
from odhaq_jax.methods.marginals.sampling import NO_TABLE
from odhaq_jax.methods.method import Method
from odhaq_jax.methods.montecarlo.monte_carlo import MonteCarlo
from odhaq_jax.methods.routes import is_simulated
from odhaq_jax.models.averages import check_increments
from odhaq_jax.models.base import Model, law_at
from odhaq_jax.models.copula import Copula
from odhaq_jax.numerics.pytree import require
from odhaq_jax.pricing.accuracy import Accuracy
from odhaq_jax.pricing.best_damping import check_damping
from odhaq_jax.pricing.template import Template, template_of
from odhaq_jax.quadrature.grids import FixedGrid

_SPENT = 0.05  # of the budget; with less spent than this, it was not the budget that ended the refinement
_EXPLAINED = 8  # of the missing prices


def check_law(model: Model, market: Market, maturity: float) -> None:
    finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(law_at(model, market, np.float64(maturity))))
    require(finite, f"the forward or the discount is not finite at maturity {maturity:g}")


def advice(
    model: Model, option: Option, market: Market, accuracy: Accuracy, found: Estimate, where: Array, method: Any
) -> str:
    """What to change, `where` the estimates missed. It raises `ValueError` if the inputs explain a missing price."""
    terms = (np.broadcast_to(each, option.shape) for each in (option.strike, option.maturity))
    missing = np.column_stack([each[~np.isfinite(found.value[..., 0])] for each in terms])[:_EXPLAINED]
    for _, maturity in missing:
        check_law(model, market, maturity)
        if option.fixings is not None or option.path is not None or option.is_american:
            check_increments(model, maturity)
    if isinstance(method, MonteCarlo):
        require(not (isinstance(model, Copula) and np.isnan(found.value).any()), NO_TABLE)
        return "Loosen rtol or atol, or raise paths."
    if not isinstance(method, Method | None):
        return "Build a new plan at these inputs, or loosen rtol or atol."
    template = template_of(model, option, market, method, traced=False)
    if template.only_fourier and option.path is None:
        for strike, maturity in missing:
            check_damping(model, market, template.leg.replace(strike=strike, maturity=maturity))
    return _advice(template, method, Estimate(*(field[where] for field in found)), accuracy.budget_on(template.route))


def _advice(template: Template, method: Method | None, missed: Estimate, budget: Array) -> str:
    """It names only what can help."""
    if np.all(missed.stage == CERTAIN):
        return "Nothing is random here, and at a kink of the payoff, or before a jump, a Greek has no one value."
    options = ["loosen rtol or atol"] if np.isfinite(missed.error).any() else []
    if isinstance(getattr(method, "rule", None), FixedGrid):
        options.append("raise the rule's level")
    elif np.any(missed.evaluations >= _SPENT * budget) or np.any(budget < 10**5):
        options.append("raise max_evaluations")
    may_sample = not (template.can_condition or template.leg.payoff.american or is_simulated(template.route))
    if isinstance(method, Fourier) and template.can_condition:
        options.append("try method=Conditioning()")
    elif may_sample and (len(template.assets) > 1 or not options):
        options.append("try method=MonteCarlo(sobol=True), if the model can be sampled")
    text = ", or ".join(options or ["move the inputs away from this degenerate case"])
    return f"{text[0].upper()}{text[1:]}."
