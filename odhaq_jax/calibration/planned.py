"""Prices of a family of quotes from one plan.

The plan sees only the family's own assets, picked by an array. Families of one kind on different assets, such as
baskets on each pair, therefore share their compiled code.
"""

import warnings

import jax.numpy as jnp
import numpy as np

from odhaq_jax.calibration.targets import Family, Targets
from odhaq_jax.conditioning.method import Conditioning
from odhaq_jax.contracts.options import Option, Payoff
from odhaq_jax.market import Market
from odhaq_jax.models.base import Model, Returns, ReturnsModel
from odhaq_jax.models.mixtures import MixtureModel
from odhaq_jax.numerics.pytree import Array, Pytree
from odhaq_jax.pricing.api import plan
from odhaq_jax.pricing.plans import Plan
from odhaq_jax.pricing.result import ConvergenceWarning
from odhaq_jax.volatility.carry import dividends


class Planned(Pytree):
    plan: Plan
    assets: Array
    option: Option
    market: Market

    def prices(self, model: Model) -> Array:
        return self.plan.price(_Subset(model, self.assets), self.option, self.market).ravel()


def plan_family(
    family: Family, targets: Targets, model: Model, market: Market, rtol: float, atol: float
) -> tuple[Planned, Array]:
    """A plan with a row of strikes for each maturity, and the place of each quote among its prices."""
    maturities, row = np.unique(targets.maturity[family.rows], return_inverse=True)
    ladders = [targets.strike[family.rows[row == k]] for k in range(len(maturities))]
    width, column = max(map(len, ladders)), np.empty(len(row), dtype=int)
    column[np.argsort(row, kind="stable")] = np.concatenate([np.arange(len(ladder)) for ladder in ladders])
    option = _Paying([np.resize(ladder, width) for ladder in ladders], maturities[:, None], family.payoff)

    assets = np.array(family.assets)
    market = Market(market.spot[assets], market.rate, [dividends(market)[asset] for asset in assets])
    # Conditioning has no strip to leave, so its plans outlast far wider moves than Fourier's.
    method = Conditioning() if isinstance(model, MixtureModel) else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # It matters only at the end, and is reported there.
        planned = plan(_Subset(model, assets), option, market, rtol=rtol, atol=atol, method=method)
    return Planned(planned, assets, option, market), row * width + column


class _Subset(ReturnsModel):
    model: Model
    assets: Array

    @property
    def n_assets(self) -> int:
        return len(self.assets)

    def returns(self, maturity: Array) -> Returns:
        return self.model.returns(maturity).take(jnp.asarray(self.assets, dtype=int))

    def log_drift(self, maturity: Array) -> Array:
        return jnp.broadcast_to(self.model.log_drift(maturity), self.model.n_assets)[self.assets.astype(int)]


class _Paying(Option):
    payoff: Payoff

    def legs(self, n_assets: int) -> tuple[tuple[int, ...], Payoff]:
        return tuple(range(n_assets)), self.payoff
