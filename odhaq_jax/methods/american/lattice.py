"""The price of an American option on a trinomial lattice, for curves, cash dividends and any number of boundaries.

The lattice is that of the Brownian motion, with a node on the spot. Its weights of 1/6, 2/3 and 1/6 make a step exact
to the fourth power of the spacing. A plain maximum of holding and exercising would spoil that with an erratic error of
the second power, and would hide gamma from autodiff. So each maximum is rounded, by just as much as makes the lattice
exact for the shape that the price has there. What is left falls as the third power of the spacing.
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
from odhaq_jax.numerics.xla import kept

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


class _Steps(NamedTuple):
    """A row for each step. A pair in it stands for its first number, less the second times the growth over the nodes.

    `exercise` is the pair for today's value of exercise at the start of the step, and `gain` for what that earns over
    exercise at its end. `chance` is that of a move up. `cash` is what a call gains by exercise just before the step,
    when a dividend is paid, in the units of a pair's second number.
    """

    chance: Array
    exercise: Array
    gain: Array
    cash: Array


def node_count(steps: int) -> int:
    return 2 * math.ceil(_REACH * math.sqrt(steps / 3)) + 3


def spacing_of(terms: ExerciseTerms, steps: Array) -> Scalar:
    """Between the nodes, in the log of the price."""
    return terms.sigma * jnp.sqrt(3 * terms.maturity / steps)


def lattice_value(terms: ExerciseTerms, most_steps: int, steps: Array = None) -> Scalar:
    """The value on about `most_steps`. Lattices of fewer `steps` share one program, which reverse mode cannot pass."""
    half, wanted = node_count(most_steps) // 2, most_steps if steps is None else steps
    growth = jnp.exp(jnp.minimum(spacing_of(terms, wanted) * np.arange(-half, half + 1), _LARGEST_LOG))
    rows, count = _steps(terms, wanted, most_steps + len(terms.times))

    @jax.checkpoint
    def back(values: Array, row: _Steps) -> Array:
        chance, exercise, gain, cash = row
        held = values[1:-1] + chance * (values[2:] - 2 * values[1:-1] + values[:-2])
        exercised, earned = (pair[0] - pair[1] * growth[1:-1] for pair in (exercise, gain))
        values = jnp.pad(_exercise_at_any_time(held, exercised, earned, chance), 1)  # The edges are too far to matter.

        def with_dividend(values: Array) -> Array:
            return _exercise_once(values, exercise[0] - (exercise[1] - cash) * growth)

        return jax.lax.cond(cash > 0, with_dividend, lambda same: same, values) if len(terms.times) > 2 else values

    payoff = _exercise_once(jnp.zeros_like(growth), rows.exercise[-1, 0] - rows.exercise[-1, 1] * growth)
    if steps is None:
        return jax.lax.scan(lambda values, row: (back(values, row), None), payoff, rows, reverse=True)[0][half]

    def step(done: Array, values: Array) -> Array:
        return back(values, _Steps(*(column[count - 1 - done] for column in rows)))

    return jax.lax.fori_loop(0, count, step, payoff)[half]


def lattice_error(values: Array) -> Array:
    """The error of the first row of `values`, which has a row for each of the `COARSER` lattices."""
    return (jnp.abs(values[1:] - values[0]).T * _GAP_WEIGHTS).max(axis=-1)


def lattice_floor(terms: ExerciseTerms, steps: int) -> Scalar:
    """What the edges and rounding may cost. A call whose strike is less than its dividends grows towards one edge."""
    size = jnp.maximum(terms.shares, jnp.abs(terms.strike) * terms.discounts).max() + terms.cash.sum()
    unbounded = jnp.maximum(terms.cash.sum() - (terms.strike * terms.discounts).min(), 0.0) * (terms.side > 0)
    beyond = normal.below(terms.sigma * jnp.sqrt(terms.maturity) - _REACH)
    return 2 * unbounded * beyond + size * (2 * normal.below(-_REACH) + math.sqrt(steps) * EPSILON)


def _steps(terms: ExerciseTerms, steps: Array, length: int) -> tuple[_Steps, Array]:
    """The steps, which are equal between two of the market's dates, and their number. The other rows do nothing."""
    widths, is_call = jnp.diff(terms.times) * steps / terms.maturity, terms.side > 0
    counts = jnp.maximum(jnp.ceil(widths - _ROUNDING), 1).astype(int)
    ends, chances, rows = counts.cumsum(), widths / (6 * counts), np.arange(length)
    stretch = (rows[:, None] >= ends[:-1]).sum(axis=1)
    place, bend = rows - (ends - counts)[stretch], _bend(spacing_of(terms, steps))

    # Between two dates, three amounts grow at a steady rate: today's value of the share, the discount, and the factor
    # that makes the growth over the nodes a martingale. Cash dividends are a sure part of the share, so those that are
    # still unpaid come off the strike.
    means = jnp.append(0.0, (counts * jnp.log1p(chances * bend)).cumsum())
    logs = jnp.stack([jnp.log(terms.shares), jnp.log(terms.discounts), -means])
    unpaid = (terms.cash.sum() - terms.cash.cumsum())[stretch]

    def exercise(place: Array) -> tuple[Array, Array]:
        passed = jnp.minimum(place / counts[stretch], 1.0)
        share, discount, scale = jnp.exp(logs[:, stretch] + passed * jnp.diff(logs)[:, stretch])
        strike = terms.strike * discount - unpaid
        return jnp.column_stack([jnp.where(is_call, share, strike), jnp.where(is_call, strike, share) * scale]), scale

    (now, scale), (later, _) = exercise(place), exercise(place + 1)
    chance = jnp.where(rows < ends[-1], chances[stretch], 0.0)
    gain = now - later * (1 + chance[:, None] * bend * np.array([0.0, 1.0]))
    cash = jnp.where(is_call & (place == 0), terms.cash[stretch] * scale, 0.0)
    return kept(_Steps(chance, now, gain, cash)), ends[-1]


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
