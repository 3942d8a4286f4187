"""What is integrated: a price alone, or a price and its Greeks, each as one more figure of the same integrand."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.formula.base import Formula
from odhaq_jax.formula.contract import Contract
from odhaq_jax.models.base import Law
from odhaq_jax.models.mixtures import Mixture
from odhaq_jax.numerics.packing import pack, packing_of

_AT_THE_KINK = 1e-12  # of the price level


class Risk(NamedTuple):
    """`tangents` has a row for each first derivative, which says how the packed law moves.

    The figures are the price, those derivatives, and a triangle of gammas by the spots. `moves` has the typical move
    that turns each into an amount of money. `growth` has the first two derivatives of each log forward by its spot.
    """

    tangents: Array
    growth: Array
    moves: Array


def figures(function: Callable[[Formula, Contract], Array], formula: Formula | None, contract: Contract) -> Array:
    """The discounted `function`, and its derivatives if the contract has a risk. The figures are on the last axis."""

    def discounted(formula: Formula, law: Law) -> Array:
        return law.discount * function(formula, contract.replace(law=law))

    if contract.risk is None:
        return discounted(formula, contract.law)[..., None]  # type: ignore[arg-type]
    packing, (slope, bend), count = packing_of(contract.law), contract.risk.growth, contract.n_assets

    def moved(law: Law) -> Formula:
        return formula and formula.moved(contract.replace(law=law))  # type: ignore[return-value]

    def of_law(vector: Array) -> tuple[Array, Array]:
        return (discounted(moved(packing.unpack(vector)), packing.unpack(vector)),) * 2

    def gamma(first: Array, second: Array) -> Array:
        def of_spots(moves: Array) -> Array:
            return discounted(moved(contract.law), grown(contract.law, moves * (slope + 0.5 * bend * moves)))

        return jax.jvp(lambda at: jax.jvp(of_spots, (at,), (first,))[1], (jnp.zeros(count),), (second,))[1]

    gammas = jax.vmap(gamma, out_axes=-1)(*(np.eye(count)[index] for index in np.triu_indices(count)))
    law, tangents = pack(contract.law), contract.risk.tangents
    if slope.ndim > 1:  # a law at many dates has far more numbers than there are Greeks
        slopes, value = jax.jacfwd(lambda moves: of_law(law + moves @ tangents), has_aux=True)(0 * tangents[:, 0])
        return jnp.concatenate([value[..., None], slopes, gammas], axis=-1)
    slopes, value = jax.jacfwd(of_law, has_aux=True)(law)
    # A part of the law that nothing moves may have no derivative.
    slopes = jnp.where(jnp.any(tangents != 0, axis=0), slopes, 0.0)
    return jnp.concatenate([value[..., None], slopes @ tangents.T, gammas], axis=-1)


def grown(law: Law, log_factor: Array) -> Law:
    return law.replace(location=law.location + log_factor, forward=law.forward * jnp.exp(log_factor))


def slack(contract: Contract, price: Array, xp: Any = jnp) -> Array:
    """What each figure may be off by, beyond `rtol` of itself: a Greek, what shifts the price by its tolerance."""
    if contract.risk is None:
        return contract.atol[None]
    return xp.append(contract.atol, (contract.atol + contract.rtol * xp.abs(price)) / contract.risk.moves)


def price_only(contract: Contract, amount: Array) -> Array:
    """An `amount` for the price, and zero for any other figure."""
    return amount[None] if contract.risk is None else jnp.append(amount, jnp.zeros_like(contract.risk.moves))


def certain_error(contract: Contract) -> Array:
    """The Greeks of a certain price are those of its payoff, unless it is at a kink, or a jump is about to move it."""
    none = price_only(contract, jnp.zeros(()))
    if contract.risk is None:
        return none
    payoff, returns = contract.payoff, contract.law.returns
    legs, level = payoff.weights * contract.law.mean, payoff.level(contract.law.mean)
    near = _AT_THE_KINK * jnp.abs(legs).sum()
    tied = payoff.rainbow & ((jnp.abs(legs - level) <= near).sum() > 1) & (contract.intrinsic > 0)
    diffuses = isinstance(returns, Mixture) and not returns.clock.random
    unknown = contract.is_still & (near > 0) & ((jnp.abs(level - contract.strike) <= near) | tied | (not diffuses))
    return none.at[1:].set(jnp.where(unknown, jnp.inf, 0.0))
