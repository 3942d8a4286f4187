"""The price of an American option on a trinomial lattice, for curves, cash dividends and any number of boundaries.

The lattice is that of the Brownian motion, with a node on the spot. Its weights of 1/6, 2/3 and 1/6 make a step exact
to the fourth power of the spacing. A plain maximum of holding and exercising would spoil that with an erratic error of
the second power, and would hide gamma from autodiff. So each maximum is rounded, by just as much as makes the lattice
exact for the shape that the price has there. What is left falls as the third power of the spacing.

The number of steps is traced, so only forward mode can differentiate the price.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, Scalar
from odhaq_jax.methods.american.terms import ExerciseTerms
from odhaq_jax.numerics import normal
from odhaq_jax.numerics.precision import EPSILON

COARSER = np.array([1.0, 1 / 2, 1 / 4, 1 / 8])
"""The steps of the lattices that give a price and its error, as shares of the first."""

# At the third power of the spacing, the others miss by 2.8, 8 and 23 times as much as the first. Each error also swings
# with the place of the boundary between two nodes, so two lattices can agree by chance. Hence three gaps, and a margin.
_GAP_WEIGHTS = 4 / (COARSER[1:] ** -1.5 - 1)
_REACH = 7.5  # deviations on each side of the spot
_LARGEST_LOG = 200.0
_ROUNDING = 1e-6  # of a step
_TINY = 1e-100
_KINK = 5  # nodes, within which a kink is rounded


class _Stretch(NamedTuple):
    """The `count` equal steps between two of the market's dates. `chance` is that of a step up.

    Three amounts grow at a steady rate within it: today's value of the share, the discount, and the factor that makes
    the growth over the nodes a martingale. `logs` holds them at the start, and `slopes` what a step adds. Cash
    dividends are a sure part of the share, so those still `unpaid` come off the strike. `cash` is today's value of one
    that is paid at the start.
    """

    count: Array
    chance: Array
    logs: Array
    slopes: Array
    unpaid: Array
    cash: Array

    def legs(self, terms: ExerciseTerms, step: Array) -> tuple[Array, Array]:
        """Exercise is worth the first of these, less the second times the growth from the middle node."""
        share, discount, scale = jnp.exp(self.logs + step * self.slopes)
        strike = terms.strike * discount - self.unpaid
        return jnp.where(terms.side > 0, share, strike), jnp.where(terms.side > 0, strike, share) * scale


def node_count(steps: int) -> int:
    return 2 * math.ceil(_REACH * math.sqrt(steps / 3)) + 3


def lattice_value(terms: ExerciseTerms, steps: Array, most_steps: int) -> Scalar:
    """The value on about so many `steps`. The nodes suffice for `most_steps`."""
    half, spacing = node_count(most_steps) // 2, terms.sigma * jnp.sqrt(3 * terms.maturity / steps)
    growth = jnp.exp(jnp.minimum(spacing * np.arange(-half, half + 1), _LARGEST_LOG))
    inner, stretches = growth[1:-1], _stretches(terms, steps, spacing)

    def exercised(legs: tuple[Array, Array], growth: Array = growth) -> Array:
        return legs[0] - legs[1] * growth

    def back(values: Array, stretch: _Stretch) -> tuple[Array, None]:
        mean_growth = 1 + stretch.chance * _bend(spacing)

        def step(done: Array, state: tuple[Array, tuple[Array, Array]]) -> tuple[Array, tuple[Array, Array]]:
            (values, later), now = state, stretch.legs(terms, stretch.count - 1 - done)
            gain = exercised((now[0] - later[0], now[1] - mean_growth * later[1]), inner)
            held = values[1:-1] + stretch.chance * (values[2:] - 2 * values[1:-1] + values[:-2])
            found = _exercise_at_any_time(held, exercised(now, inner), gain, stretch.chance)
            return jnp.pad(found, 1), now  # The edges are too far out to matter.

        values, now = jax.lax.fori_loop(0, stretch.count, step, (values, stretch.legs(terms, stretch.count)))
        if len(stretches.count) > 1:
            before = exercised((now[0], now[1] - stretch.cash * jnp.exp(stretch.logs[2])))
            values = jnp.where(stretch.cash > 0, _exercise_once(values, before), values)
        return values, None

    last = jax.tree.map(lambda leaf: leaf[-1], stretches)
    payoff = _exercise_once(jnp.zeros_like(growth), exercised(last.legs(terms, last.count)))
    return jax.lax.scan(back, payoff, stretches, reverse=True)[0][half]


def lattice_error(values: Array) -> Array:
    """The error of the first row of `values`, which has a row for each of the `COARSER` lattices."""
    return (jnp.abs(values[1:] - values[0]).T * _GAP_WEIGHTS).max(axis=-1)


def lattice_floor(terms: ExerciseTerms, steps: int) -> Scalar:
    """What the edges and rounding may cost. A call whose strike is less than its dividends grows towards one edge."""
    size = jnp.maximum(terms.shares, jnp.abs(terms.strike) * terms.discounts).max() + terms.cash.sum()
    unbounded = jnp.maximum(terms.cash.sum() - (terms.strike * terms.discounts).min(), 0.0) * (terms.side > 0)
    beyond = normal.below(terms.sigma * jnp.sqrt(terms.maturity) - _REACH)
    return 2 * unbounded * beyond + size * (2 * normal.below(-_REACH) + math.sqrt(steps) * EPSILON)


def _stretches(terms: ExerciseTerms, steps: Array, spacing: Scalar) -> _Stretch:
    widths, is_call = jnp.diff(terms.times) * steps / terms.maturity, terms.side > 0
    count = jnp.maximum(jnp.ceil(widths - _ROUNDING), 1).astype(int)
    chance = widths / (6 * count)
    means = jnp.append(0.0, (count * jnp.log1p(chance * _bend(spacing))).cumsum())
    logs = jnp.column_stack([jnp.log(terms.shares), jnp.log(terms.discounts), -means])
    unpaid = terms.cash.sum() - terms.cash.cumsum()
    cash = jnp.where(is_call, terms.cash, 0.0)  # Only a call gains by exercise just before a dividend.
    return _Stretch(count, chance, logs[:-1], jnp.diff(logs, axis=0) / count[:, None], unpaid[:-1], cash[:-1])


def _exercise_at_any_time(held: Array, exercised: Array, gain: Array, chance: Scalar) -> Array:
    """The rounded maximum of `held` and `exercised`, where exercise earns `gain` over exercise one step later.

    At `x` nodes past the boundary, the value exceeds that of exercise by `unit * x^2`, for a `unit` that the pricing
    equation ties to the `gain`. One step back from such a shape gives `unit * (x^2 - chance * (1 - x)^2)` at the node
    next to the boundary. Solving that for `x` restores the shape, wherever the boundary lies between the nodes.
    """
    chance = jnp.maximum(chance, EPSILON)
    excess, unit = held - exercised, gain * (0.5 / chance)
    is_near = (excess < unit) & (unit > _TINY)
    unit = jnp.where(is_near, unit, 1.0)
    least = chance**2 * unit
    square = least + (1 - chance) * jnp.maximum(excess + chance * unit, 0.0)
    restored = (square + least - 2 * jnp.sqrt(square * least)) * (1 - chance) ** -2
    return jnp.where(is_near, exercised + restored, held)


def _exercise_once(held: Array, exercised: Array) -> Array:
    """Their maximum, changed beside its kink so that a sum over the nodes equals the integral between them.

    A hat function smooths the kink, which adds a twelfth of the rise from one node to the next. Three cubic B-splines
    take that off again. They lie on the side where the option is held, so no value falls below that of exercise.
    """
    excess = held - exercised
    padded = jnp.pad(excess, _KINK, mode="edge")
    rise = jnp.abs(padded[_KINK + 1 : 1 - _KINK] - padded[_KINK - 1 : -_KINK - 1]) / 2
    is_near = (padded[2 * _KINK :] * padded[: -2 * _KINK] <= 0) & (jnp.abs(excess) < _KINK * rise - _TINY)
    nodes = jnp.where(is_near, excess, 0.0) / jnp.where(is_near, rise, 1.0)
    # The second difference of a cube is the smoothed kink, and the fourth is the spline.
    weights = np.array([1, -2, 1, 0, 0, 0, 0]) - np.convolve([3, -3, 1], [1, -4, 6, -4, 1]) / 12
    cubes = sum(weight * jnp.maximum(nodes + 1 - at, 0.0) ** 3 for at, weight in enumerate(weights))
    return jnp.where(is_near, exercised + rise * cubes / 6, jnp.where(excess < 0, exercised, held))


def _bend(spacing: Scalar) -> Scalar:
    """The second difference of the growth over the nodes, as a share of that growth."""
    return (2 * jnp.sinh(spacing / 2)) ** 2
