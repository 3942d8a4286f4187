"""One GBM asset on flat rates, with one or two barriers that are always watched, by the method of images.

Among the paths that touch neither barrier, the density of the log price is a sum of normal densities, centred on the
reflections of the spot in the barriers (Kunitomo and Ikeda 1992). A missing barrier is put out of reach.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr

from odhaq_jax.arrays import Array, Figures, Scalar
from odhaq_jax.contracts.path import FAR
from odhaq_jax.engine import figures
from odhaq_jax.engine.path_problem import NoteProblem
from odhaq_jax.engine.problem import NO_VARIANCE
from odhaq_jax.engine.stage import SimpleStage
from odhaq_jax.numerics.precision import EPSILON

_REACH = 12.0  # deviations
# Once a deviation is three times the gap between the barriers, under 1e-19 of the paths are left, so time stops there.
# The images then run to nine deviations on each side.
_WIDEST = 3.0
_TURNS = np.arange(-14, 15)
# The formula for a rebate has the root of a rate that may be negative, though its value is smooth through zero. Below
# the first of these rates it is extrapolated from them.
_SAFE_RATES = 0.26 - 0.24 * np.cos(np.linspace(0, np.pi, 6))
_TO_POWERS = np.linalg.inv(np.vander(_SAFE_RATES))
_ROUNDING = 64 * EPSILON


class _Motion(NamedTuple):
    """The log of the underlying over its `level` today, in units of its `deviation` at the maturity.

    It has this `drift` by then, and its barriers are at `low` and `high`. `interest` is that up to the maturity.
    """

    level: Scalar
    deviation: Scalar
    drift: Scalar
    interest: Scalar
    low: Scalar
    high: Scalar

    @property
    def reach(self) -> Scalar:
        return jax.lax.stop_gradient(_REACH + abs(self.drift) + self.deviation)

    @property
    def rate(self) -> Scalar:
        """Twice the rate at which a driftless path is discounted, once the drift has been taken out."""
        return self.drift**2 + 2 * self.interest

    def until_all_have_touched(self) -> "_Motion":
        root = jnp.minimum(_WIDEST * (self.high - self.low), 1.0)
        scaled = self.deviation * root, self.drift * root, self.interest * root**2, self.low / root, self.high / root
        return _Motion(self.level, *scaled)


@dataclasses.dataclass(frozen=True)
class Images(SimpleStage):
    name = "closed form"

    @property
    def costs(self) -> Array:
        return np.array([2 * len(_TURNS)])

    def place(self, problem: NoteProblem) -> tuple[Any, Array]:  # type: ignore[override]
        return (), (problem.law.variance[0] > NO_VARIANCE) & (problem.payoff.weights[0] > 0)

    def outcome(self, state: Any, problem: NoteProblem, level: Array) -> tuple[Figures, Figures, Figures]:  # type: ignore[override]
        value = figures.figures(_value, None, problem)  # type: ignore[arg-type]
        motion = _motion(problem)[0]
        stake = problem.notional + abs(problem.terms.amounts * problem.terms.strike).sum()
        rounding = _ROUNDING * stake * (1 + abs(motion.drift) * motion.reach)
        rate = motion.until_all_have_touched().rate
        remainder = jnp.prod((_SAFE_RATES - rate) / 2) * jnp.exp(-rate / 2) / math.factorial(len(_SAFE_RATES))
        error = rounding + jnp.where(rate < _SAFE_RATES[0], remainder * abs(problem.terms.rebate), 0.0)
        error = jax.lax.stop_gradient(
            error / (jnp.ones(1) if problem.risk is None else jnp.append(1, problem.risk.moves))
        )
        return value, error, error


def _value(_: None, problem: NoteProblem) -> Scalar:
    terms, (motion, touches_today) = problem.terms, _motion(problem)
    amounts = jnp.column_stack([terms.amounts, terms.cash]) * problem.law.discounts(problem.law.years(terms.settlement))
    free = motion._replace(low=-motion.reach, high=motion.reach)
    if_touched = amounts[1] @ _pieces(problem, free, np.zeros(1))[:, 0]

    motion = motion.until_all_have_touched()
    turns = 2 * (motion.high - motion.low) * _TURNS
    images = _pieces(problem, motion, jnp.append(turns, 2 * motion.high + turns)) @ np.repeat([1, -1], len(_TURNS))
    if_untouched = (amounts[0] - amounts[1]) @ images + terms.rebate * _first_touch(motion)
    return if_touched + (1 - terms.touched) * jnp.where(touches_today, terms.rebate, if_untouched)


def _motion(problem: NoteProblem) -> tuple[_Motion, Array]:
    """Also whether the spot touches a barrier. The motion then has none."""
    law, terms = problem.law, problem.terms
    level, deviation = problem.payoff.level(law.forwards(0.0)), jnp.sqrt(law.returns.moments()[1][0, 0])
    drift = jnp.log(problem.payoff.level(law.forwards(law.maturity)) / level) / deviation - deviation / 2
    motion = _Motion(level, deviation, drift, -jnp.log(law.discounts(law.maturity)), 0.0, 0.0)
    touches, reach = (level <= terms.down) | (level >= terms.up), motion.reach
    places = jnp.clip(_place(motion, jnp.stack([terms.down, terms.up])), -reach, reach)
    low, high = jnp.where(touches, jnp.stack([-reach, reach]), places)
    return motion._replace(low=low, high=high), touches


def _place(motion: _Motion, levels: Array) -> Array:
    return jnp.log(jnp.maximum(levels, 1 / FAR) / motion.level) / motion.deviation


def _pieces(problem: NoteProblem, motion: _Motion, images: Array) -> Array:
    """The mean of each piece of the payoff, and last of cash, between the barriers, in a column for each image."""
    terms = problem.terms
    side, strike = jnp.append(terms.side, 1.0)[:, None], jnp.append(terms.strike, 0.0)[:, None]
    place = jnp.clip(_place(motion, strike), motion.low, motion.high)
    ends = jnp.stack([jnp.where(side > 0, place, motion.low), jnp.where(side > 0, motion.high, place)])

    # The first row is for the chance that a piece pays, and the second for the underlying when it does.
    tilts, centres = motion.deviation * np.array([0.0, 1.0])[:, None, None], images + motion.drift
    low, high = ends[:, None] - centres - tilts
    sign = jnp.where(low + high > 0, -1.0, 1.0)  # The nearer tail keeps a small chance accurate.
    below = _scaled_chance(motion.drift * images + tilts * (centres + tilts / 2), sign * jnp.stack([low, high]))
    chance, underlying = sign * (below[1] - below[0])
    is_digital = jnp.append(terms.digital > 0, True)[:, None]
    return jnp.where(is_digital, chance, side * (motion.level * underlying - strike * chance))


def _first_touch(motion: _Motion) -> Scalar:
    """Today's value of one unit that is paid at the first touch, if that comes by the maturity."""
    is_safe = motion.rate >= _SAFE_RATES[0]
    roots = jnp.sqrt(jnp.where(is_safe, motion.rate, _SAFE_RATES))[:, None] * np.array([-1.0, 1.0])
    barriers = jnp.stack([motion.low, motion.high])[:, None]
    distances = abs(barriers) + 2 * (motion.high - motion.low) * _TURNS
    roots, sizes = roots[..., None, None], abs(distances)
    chances = _scaled_chance(motion.drift * barriers + roots * sizes, -roots - sizes)
    values = (jnp.sign(distances) * chances).sum(axis=(1, 2, 3))
    return jnp.where(is_safe, values[0], jnp.polyval(_TO_POWERS @ values, jnp.minimum(motion.rate, 1.0), unroll=6))


def _scaled_chance(exponent: Array, score: Array) -> Array:
    """`exp(exponent)` times the normal distribution function, where the one may overflow and the other underflow."""
    return jnp.exp(exponent + log_ndtr(score, series_order=7))
