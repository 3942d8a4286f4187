"""Payoffs as sums of transforms and closed forms.

A transform's integrand is smooth where its payoff is out of the money, and oscillates where it is deep in it.
So where parity offers a choice, it goes to the side that is out of the money.
"""

import itertools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.formula.contract import Contract
from odhaq_jax.formula.terms import Closed, forward_contract
from odhaq_jax.fourier.transforms import Orthant, Simplex, Transform
from odhaq_jax.numerics.pytree import Array, is_traced, require
from odhaq_jax.options import Payoff

_MAX_SUBSET_ASSETS = 4
_IN_THE_MONEY = 0.75  # deviations, past which the many small integrals of the twin beat the one large integral

NO_TRANSFORM = (
    "a basket has a Fourier transform only if, of its weights and minus its strike, just one is positive or just "
    "one is negative; use method=Conditioning() or MonteCarlo() for these weights"
)


@dataclass(frozen=True)
class Expansion:
    """`closed + sum(factor * transform)` over the `pieces`."""

    closed: Closed
    pieces: tuple[tuple[float, Transform], ...] = ()

    def __add__(self, other: "Expansion") -> "Expansion":
        return Expansion(jax.tree.map(np.add, self.closed, other.closed), self.pieces + other.pieces)

    def __rmul__(self, factor: float) -> "Expansion":
        pieces = tuple((factor * own, transform) for own, transform in self.pieces)
        return Expansion(jax.tree.map(lambda leaf: factor * leaf, self.closed), pieces)


def has_transform(payoff: Payoff, strike: float) -> bool:
    legs = np.append(payoff.weights, -strike)
    return payoff.underlying != "basket" or 1 in (np.sum(legs > 0), np.sum(legs < 0))


def own_transform(payoff: Payoff, strike: Array) -> Transform:
    """The transform that the payoff has by itself or, if it has none, that of its twin.

    Traced weights and strikes are taken not to be zero; the basis is NaN if their signs allow no transform.
    """
    n_assets, order = len(payoff.weights), int(not payoff.digital)
    if payoff.underlying != "basket":
        return Orthant(np.eye(n_assets), np.zeros(n_assets), _direction(payoff), order)
    traced = is_traced((payoff, strike))
    xp = jnp if traced else np
    legs = payoff.side * xp.append(payoff.weights, -strike)
    present = np.arange(n_assets + 1) if traced else np.flatnonzero(legs)
    if len(present) == 2:
        unit, others, sign = present[1], present[:1], xp.sign(legs[present[0]])
    else:
        alone = xp.where((legs > 0).sum() == 1, legs > 0, legs < 0)[present]
        require(traced or alone.sum() == 1, NO_TRANSFORM)
        unit, rest = alone.argmax(), np.arange(len(present) - 1)
        unit, others, sign = xp.asarray(present)[unit], xp.asarray(present)[rest + (rest >= unit)], -1.0
        sign = xp.where(alone.sum() == 1, sign, np.nan)
    assets = xp.eye(n_assets + 1)[:-1]
    basis = (assets[:, others] - assets[:, unit, None]) * abs(sign)
    return (Orthant if len(present) == 2 else Simplex)(basis, order * assets[:, unit], sign, order)


def expand(contract: Contract, strike: float, keep_own: bool = False) -> Expansion:
    """Write the payoff in transforms. With `keep_own`, the first piece is its `own_transform`."""
    payoff = contract.payoff
    if payoff.underlying != "basket":
        return _rainbow(contract, strike, keep_own)
    transform = own_transform(payoff, strike)
    if transform.n_variables == 1:
        swap = not keep_own and payoff.side * contract.score(strike) < 0
        transform = transform.replace(sign=-transform.sign) if swap else transform
    else:
        swap = np.sum(payoff.side * np.append(payoff.weights, -strike) > 0) != 1
    return twin_of(payoff, _single(transform)) if swap else _single(transform)


def twin_of(payoff: Payoff, twin: Expansion) -> Expansion:
    """A basket payoff, from the one on the other side."""
    return Expansion(forward_contract(payoff, payoff.side)) + (-1.0 if payoff.digital else 1.0) * twin


def _single(transform: Transform) -> Expansion:
    return Expansion(Closed(np.zeros(len(transform.basis))), ((1.0, transform),))


def _direction(payoff: Payoff) -> float:
    """The side on which a rainbow pays only if every asset does: a call for the minimum, a put for the maximum."""
    return 1.0 if payoff.underlying == "min" else -1.0


def _rainbow(contract: Contract, strike: float, keep_own: bool) -> Expansion:
    payoff, n_assets = contract.payoff, len(contract.payoff.weights)
    direction, none = _direction(payoff), np.zeros(n_assets)
    if strike <= 0:
        return _mean(payoff) + Expansion(Closed(none, strike=-1.0))
    depth = -direction * contract.score(strike)
    threshold = _IN_THE_MONEY if payoff.side == direction else -_IN_THE_MONEY
    if keep_own or n_assets > _MAX_SUBSET_ASSETS or depth < threshold:
        side, expansion = direction, _single(own_transform(payoff, strike))
    else:
        side, expansion = -direction, _by_subsets(contract, strike, -direction)
    if side == payoff.side:
        return expansion
    if payoff.digital:
        return Expansion(Closed(none, cash=1.0)) + -1.0 * expansion
    return expansion + float(payoff.side) * (_mean(payoff) + Expansion(Closed(none, strike=-1.0)))


def _by_subsets(contract: Contract, strike: float, side: float) -> Expansion:
    """The option that pays if any asset does, by inclusion and exclusion over those that pay only if all do."""
    payoff, assets = contract.payoff, np.eye(len(contract.payoff.weights))
    total = Expansion(Closed(0 * assets[0]))
    for size in range(len(assets), 0, -1):
        for subset in itertools.combinations(assets, size):
            transform = Orthant(np.transpose(subset), 0 * assets[0], side, int(not payoff.digital))
            total = total + (-1.0) ** (size + 1) * _single(transform)
    return total


def _mean(payoff: Payoff) -> Expansion:
    """The mean of the minimum or maximum: each asset, times a digital on its being the one."""
    assets = np.eye(len(payoff.weights))
    pieces = tuple(
        (1.0, Orthant(np.delete(assets, k, axis=1) - unit[:, None], unit, _direction(payoff), 0))
        for k, unit in enumerate(assets)
    )
    return Expansion(Closed(0 * assets[0]), pieces)
