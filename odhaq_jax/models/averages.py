"""The law of the prices at an Asian's fixings, and which models have one."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.contracts.asian import LATENESS, schedule
from odhaq_jax.market import Market
from odhaq_jax.models.base import Law, Model, Returns, law_at
from odhaq_jax.models.cgmy import CGMY
from odhaq_jax.models.diagnosis import is_users_own
from odhaq_jax.models.factor import FactorModel
from odhaq_jax.models.jumps import Kou, Merton
from odhaq_jax.models.local_vol import LocalVol
from odhaq_jax.models.margins import MarginModel
from odhaq_jax.models.mixtures import MixtureModel
from odhaq_jax.numerics.pytree import require

_LEVY = MixtureModel, Merton, Kou, CGMY
_NEEDS_LEVY = "a contract with dates needs a Levy model, whose returns over separate periods are independent and alike"
# A user's `log_cf` is compared with one year's at these shares of the last fixing time, and at these frequencies.
_SHARES, _FREQUENCIES, _TOLERANCE = np.array([0.01, 0.3, 1.0]), np.array([0.5, 3.0, 20.0]), 1e-9


class AverageLaw(Law):
    """`returns` are those of one year. `location` and `forward` have a row for each fixing; `variance` is the last's.

    `steps` has the years from each fixing to the one before it, and `shares` each fixing's weight in the mean. Both are
    zero for padding. `assets` are the option's positions in the `model`, or `None` for all.
    """

    steps: Array
    shares: Array
    model: Model
    assets: Array

    @property
    def amounts(self) -> Array:
        """What each asset at each fixing is expected to add to the mean."""
        return self.shares[:, None] * self.forward

    @property
    def mean(self) -> Array:
        return self.amounts.sum(axis=0)

    def over(self, years: Array) -> Returns:
        returns = self.model.returns(years)
        return returns if self.assets is None else returns.take(self.assets.astype(int))

    def take(self, assets: Array) -> Self:
        if assets is None:
            return self
        by_asset = {name: getattr(self, name)[..., assets] for name in ("location", "forward", "variance")}
        return self.replace(returns=self.returns.take(assets), assets=1.0 * assets, **by_asset)


@jax.jit
def average_law(model: Model, market: Market, maturity: Array, fixings: Array, elapsed: Array = 0.0) -> AverageLaw:
    """The law of all the model's prices, once some years have `elapsed`. A fixing that is due today stays today's."""
    _, times, shares = schedule(fixings)
    sound = times[-1] <= maturity + LATENESS
    times = jnp.where(times > 0, times - elapsed, 0.0)
    laws = jax.vmap(law_at, (None, None, 0))(model, market, times)
    sound &= has_like_increments(model, times[-1])
    discount = market.discount(maturity - elapsed) * jnp.where(sound, 1.0, jnp.nan)
    steps = jnp.diff(times, prepend=0.0)
    return AverageLaw(
        model.returns(1.0), laws.location, laws.forward, laws.variance[-1], discount, steps, shares, model, None
    )


def is_levy(model: Model) -> bool:
    """Whether `check_levy` lets it pass."""
    if isinstance(model, FactorModel):
        return all(map(is_levy, model.own + model.common))
    return isinstance(model, _LEVY) or not type(model).__module__.startswith("odhaq_jax.")


def check_levy(model: Model) -> None:
    """Refuse a built-in model that has no law between two dates. A user's own is judged by its numbers."""
    require(not isinstance(model, LocalVol), "an Asian needs a Levy model: under LocalVol, write it as a PathContract")
    if isinstance(model, FactorModel):
        for factor in model.own + model.common:
            check_levy(factor)
    elif type(model).__module__.startswith("odhaq_jax."):
        require(isinstance(model, _LEVY), f"{type(model).__name__} gives no law between two dates: {_NEEDS_LEVY}")


def has_like_increments(model: Model, last: Array) -> Array:
    """False for a user's model whose `log_cf` is not proportional to the maturity, as a Levy process's is."""
    if isinstance(model, MarginModel):  # Its margins say only what each law is at one date.
        return True
    return _is_proportional(*jax.lax.stop_gradient((model, last))) if is_users_own(model) else True


def check_increments(model: Model, last: Array) -> None:
    """Refuse such a model, for a contract whose `last` date is this."""
    reason = "its log_cf is not proportional to the maturity"
    message = f"{type(model).__name__} gives no law between two dates, as {reason}: {_NEEDS_LEVY}"
    require(has_like_increments(model, last), message)


@jax.jit
def _is_proportional(model: Model, last: Array) -> Array:
    directions = np.vstack([np.eye(model.n_assets), np.ones(model.n_assets)])
    waves = np.concatenate(_FREQUENCIES[:, None, None] * directions) + 0j
    years = jnp.append(1.0, _SHARES * jnp.where(last > 0, last, 1.0))
    rates = jax.vmap(lambda time: jax.vmap(model.log_cf, (0, None))(waves, time) / time)(years)
    return jnp.all(jnp.abs(rates - rates[0]) <= _TOLERANCE * (1 + jnp.abs(rates[0])))
