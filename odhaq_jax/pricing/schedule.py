"""Repricing from frozen nodes: a pure function, with no adaptivity and no call to the host."""

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.formula.contract import is_linear, notional
from odhaq_jax.formula.terms import Closed
from odhaq_jax.market import Market
from odhaq_jax.models.base import Law, Model, law_at
from odhaq_jax.numerics import chebyshev
from odhaq_jax.numerics.pytree import Array, Pytree, static
from odhaq_jax.options import Payoff
from odhaq_jax.pricing.stacks import Stack, add_by


class Bands(Pytree):
    """A row for each band. It serves the strikes from `lower` up to `upper`, in units of the notional.

    So a strike passes from band to band as the spots move. `home` is a strike that the band was built for.
    """

    closed: Closed
    lower: Array
    upper: Array
    home: Array
    narrowest: Array


class Schedule(Pytree):
    """All that repricing reads. `maturity_of` is each band's position in the option's maturities."""

    bands: Bands
    maturity_of: Array
    stacks: tuple[Stack, ...]
    interpolates: bool = static()
    has_certain_bands: bool = static()


def reprice(
    assets: tuple[int, ...],
    schedule: Schedule,
    model: Model,
    market: Market,
    payoff: Payoff,
    strike: Array,
    maturity: Array,
) -> Array:
    """Lay the strikes out with a row for each maturity, price the rows, and put them back."""
    shape = jnp.broadcast_shapes(strike.shape, maturity.shape)
    order = np.argsort([size == 1 for size in (1,) * (len(shape) - maturity.ndim) + maturity.shape], kind="stable")
    strikes = jnp.broadcast_to(strike, shape).transpose(order)
    laws = jax.vmap(lambda each: law_at(model, market, each).take(assets))(maturity.ravel())
    prices = _price_rows(schedule, laws, payoff, strikes.reshape(maturity.size, -1))
    return prices.reshape(strikes.shape).transpose(np.argsort(order))


def _price_rows(schedule: Schedule, laws: Law, payoff: Payoff, strikes: Array) -> Array:
    bands, n_maturities = schedule.bands, len(strikes)
    laws, strikes = jax.tree.map(
        lambda leaf: leaf[schedule.maturity_of if n_maturities > 1 else np.zeros(len(bands.home), int)], (laws, strikes)
    )
    unit = jax.lax.stop_gradient(jax.vmap(notional, (0, None))(laws, payoff))[:, None]
    unit = unit + (unit == 0)
    served = ~((strikes < bands.lower[:, None] * unit) | (strikes >= bands.upper[:, None] * unit))
    strikes = jnp.where(served, strikes, bands.home[:, None] * unit)
    anchors = strikes
    if schedule.interpolates:
        fixed = jax.lax.stop_gradient(strikes)
        low, high = jnp.where(served, fixed, jnp.inf).min(1), jnp.where(served, fixed, -jnp.inf).max(1)
        low = jnp.where(served.any(1), low, fixed[:, 0])[:, None]
        width = jnp.maximum(high[:, None] - low, jnp.minimum(bands.narrowest[:, None] * unit, 0.5 * jnp.abs(low)))
        anchors = low + width * chebyshev.POINTS
    sums = validity = jnp.zeros_like(anchors)
    for each in schedule.stacks:
        more, valid = each.sums(laws, payoff, anchors)
        sums, validity = sums + more, validity + valid
    if schedule.interpolates:
        position = jnp.where(served, strikes - low, 0.0) / (width + (width == 0))
        sums, validity = chebyshev.evaluate(chebyshev.fit(sums), position), validity.sum(axis=1, keepdims=True)
    closed = jax.vmap(lambda row, law, ks: law.discount * row.values(law, payoff, ks))(bands.closed, laws, strikes)
    if schedule.has_certain_bands:
        certain = is_linear(payoff, strikes) | jax.vmap(_stands_still, (0, None))(laws, payoff)[:, None]
        validity = validity + jnp.where((bands.closed.intrinsic[:, None] == 0) | certain, 0.0, jnp.nan)
    return add_by(jnp.where(served, closed + sums + validity, 0.0), schedule.maturity_of, n_maturities)


def _stands_still(law: Law, payoff: Payoff) -> Array:
    """Jensen's inequality is an equality only for returns that are not random."""
    gap = law.returns.log_growth() - 2 * law.returns.cumulant(list(0.5 * jnp.eye(len(payoff.weights))))
    return ((gap < 1e-15) | (payoff.weights == 0)).all()
