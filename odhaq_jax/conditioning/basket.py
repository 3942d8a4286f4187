"""A basket has a closed form along one direction, and is smooth in the others (Choi 2018)."""

import itertools

import jax.numpy as jnp
import numpy as np

from odhaq_jax.conditioning import normal, roots
from odhaq_jax.conditioning.factors import Factors, principal, root_of
from odhaq_jax.conditioning.term import Conditioned, Normals
from odhaq_jax.formula.contract import Contract
from odhaq_jax.numerics.pytree import Array
from odhaq_jax.numerics.reductions import add_rows, mix_rows
from odhaq_jax.options import Payoff

# The least slope of a leg, as a share of the largest. A flat leg that can reach the strike alone makes a kink.
_LEANS, _KEPT_ALIGNMENT = (0.3, 0.1, 0.02), 0.95


class MonotoneBasket(Conditioned):
    """The first factor moves every leg the same way, so the basket crosses the strike once."""

    batch = 256

    def _line(self, normals: Normals, payoff: Payoff, strikes: Array, nodes: Array) -> roots.Exponentials:
        first, others = self.factors.loadings[:, :1], self.factors.loadings[:, 1:]
        centres = normals.centre + normals.deviation * mix_rows(others, nodes[: others.shape[1]])
        slopes = normals.deviation * first
        return roots.Exponentials(payoff.weights[:, None, None], centres[:, None], slopes[:, None], strikes)

    def given(self, normals: Normals, payoff: Payoff, strikes: Array, nodes: Array) -> Array:
        line = self._line(normals, payoff, strikes, nodes)
        root = roots.only_root(line, 1e-6 if payoff.digital else 1e-4)  # an option pays nothing at its root
        exercised = normal.below(-self.side * root)
        if payoff.digital:
            return exercised
        legs = line.amounts * normal.lognormal_mean(line.centres, line.slopes)
        received = add_rows(legs, line.slopes, of=lambda leg, slope: leg * normal.below(self.side * (slope - root)))
        return self.side * (received - strikes * exercised)


class FoldedBasket(MonotoneBasket):
    """The basket may cross the strike several times, as when correlations near one pull its legs apart."""

    def given(self, normals: Normals, payoff: Payoff, strikes: Array, nodes: Array) -> Array:
        line = self._line(normals, payoff, strikes, nodes)
        points, total = roots.breakpoints(line), line.zeros()
        legs = line.amounts * normal.lognormal_mean(line.centres, line.slopes)
        for low, high in itertools.pairwise(points):
            value = normal.between(low, high)
            if not payoff.digital:
                moments = legs * normal.between(low - line.slopes, high - line.slopes)
                value = self.side * (add_rows(moments) - strikes * value)
            total += jnp.where(self.side * line.excess(0.5 * (low + high)) > 0, value, 0.0)
        return total


class Directions:
    """The factors of a basket, led by the `steepest` direction or by the nearest `monotone` one."""

    def __init__(self, contract: Contract, strike: float) -> None:
        returns = contract.law.returns
        self._root, self._own = root_of(returns.corr)
        self._exposure = _exposure(contract, strike, self._root)
        self._steepest = _unit(self._exposure @ self._root)
        self._monotone = _nearest_monotone(self._root, self._exposure, self._steepest)
        self.alignment = float(self._monotone @ self._steepest)

    def steepest(self) -> Factors:
        return principal(self._root, self._own, np.abs(self._exposure), self._steepest)

    def monotone(self) -> Factors:
        return principal(self._root, self._own, np.abs(self._exposure), self._monotone)


def _exposure(contract: Contract, strike: float, root: Array) -> Array:
    """Each leg's amount times its volatility, near the likeliest point where the basket meets the strike."""
    law, weights = contract.law, contract.payoff.weights
    deviation = law.returns.volatility * np.sqrt(law.returns.clock.mean)
    amounts = np.append(weights * np.exp(law.location + law.returns.skew * law.returns.clock.mean), -strike)
    slopes, long = np.vstack([deviation[:, None] * root, np.zeros(len(root))]), amounts > 0
    point = np.zeros(len(root))
    for _ in range(4):
        legs = amounts * np.exp(slopes @ point)
        gain, loss = legs @ long + 1e-150, -(legs @ ~long) + 1e-150
        slope = legs / np.where(long, gain, loss) @ slopes
        target = slope * (slope @ point - np.log(gain / loss)) / (slope @ slope + 1e-150)
        point = 0.3 * point + 0.7 * target * min(1.0, 6 / (np.linalg.norm(target) + 1e-150))
    return amounts[:-1] * np.exp(slopes[:-1] @ point) * (deviation + 1e-12)


def _nearest_monotone(root: Array, exposure: Array, steepest: Array) -> Array:
    """Turn `steepest` as little as makes every leg rise with it, and then a little more if that costs little."""
    legs = (np.sign(exposure)[:, None] * root)[exposure != 0]
    least = _turned(steepest, legs, 0.0)
    if least @ least < 1e-16:  # no turn will do, so take one that moves all legs equally, however little
        return _unit(np.linalg.solve(root, np.sign(exposure)))
    for lean in _LEANS:
        direction = _unit(_turned(steepest, legs, lean * np.max(legs @ least, initial=0)))
        if direction @ steepest > _KEPT_ALIGNMENT * np.linalg.norm(least) and np.all(legs @ direction >= 0):
            return direction
    return _unit(least)


def _turned(vector: Array, legs: Array, slope: float) -> Array:
    """Nearly the closest to `vector` along which all `legs` have at least this `slope`."""
    turned, held = vector, np.zeros(len(legs), bool)
    while (falling := ~held & (legs @ turned < slope)).any():
        held[np.argmin(np.where(falling, legs @ turned, np.inf))] = True
        turned = vector + np.linalg.lstsq(legs[held], slope - legs[held] @ vector)[0]
    return turned


def _unit(vector: Array) -> Array:
    length = np.linalg.norm(vector)
    return vector / length if length else np.eye(len(vector))[0]
