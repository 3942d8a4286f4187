"""A Monte Carlo price, judged by the same tolerance as any other."""

import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.contracts.claim import Claim
from odhaq_jax.contracts.options import Option
from odhaq_jax.engine.problem import notional
from odhaq_jax.market import Market
from odhaq_jax.methods.montecarlo.monte_carlo import MonteCarlo, law_of, simulate
from odhaq_jax.models.base import Model
from odhaq_jax.pricing.accuracy import Accuracy, held_by
from odhaq_jax.pricing.inputs import check_terms, concrete, legs_of
from odhaq_jax.pricing.result import Result, warn_unless
from odhaq_jax.pricing.verdict import check_law


def simulated(model: Model, claim: Claim, market: Market, accuracy: Accuracy, method: MonteCarlo) -> Result:
    """The legs of a sum share their draws, and their errors are added, which overstates that of the sum."""
    if (inputs := concrete(model, claim, market, accuracy, None)) is None:
        raise ValueError("MonteCarlo cannot be traced or differentiated; use Fourier() or Conditioning()")
    model, claim, market = inputs
    parts, value, error, level = claim.parts(), 0.0, 0.0, 0.0
    for amount, option in parts:
        level += abs(amount) * _price_level(model, option, market) / len(parts)
        own_value, own_error, paths = simulate(method, model, option, market)
        value, error = value + amount * own_value, error + abs(amount) * own_error
    rtol, atol, relative_atol = accuracy.tolerances(max(held_by(part, model) for _, part in parts))
    # One run in twenty is outside its 95% error, but hardly any is outside twice that.
    excess = np.asarray(2 * error / (atol + relative_atol * level + rtol * np.abs(value) + 1e-300))
    warn_unless(excess <= 1, excess, "price", "Loosen rtol or atol, or raise paths.")
    return Result(np.asarray(value)[()], np.asarray(error)[()], (excess <= 1)[()], paths, None, "monte carlo")


def _price_level(model: Model, option: Option, market: Market) -> Array:
    check_terms(option)
    assets, payoff = legs_of(model, option, market)
    maturities, where = np.unique(option.maturity, return_inverse=True)
    levels = []
    for maturity in maturities:
        check_law(model, market, maturity)
        levels.append(notional(payoff, law_of(model, option, market, maturity).mean[list(assets)]))
    return np.array(levels)[where]
