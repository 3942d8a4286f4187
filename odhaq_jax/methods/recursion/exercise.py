"""A Bermudan call or put, from its maturity back to today.

Cash dividends are escrowed as an American's are: the grid's variable is the log of the share less the dividends that
are still to come by the maturity. It runs from out of the money into the money, and so downward for a put.
"""

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, PerDate, Scalar
from odhaq_jax.contracts.bermudan import ExerciseDates
from odhaq_jax.engine.path_problem import PathProblem
from odhaq_jax.market.dates import SAME_TIME
from odhaq_jax.methods.recursion import cuts
from odhaq_jax.methods.recursion.grid import Grid, Steps, backward
from odhaq_jax.numerics.xla import kept

_LARGEST_LOG = 300.0
# The boundary is the root of a polynomial through so many nodes. Its error then costs only its square.
_NODES, _NEWTON_STEPS = 6, 2
_TO_POWERS = np.linalg.inv(np.vander(np.arange(_NODES) + 1 - _NODES // 2))
_FLAT = 1e-10  # of the values. Where the gain from exercise changes by less from node to node, its root is noise.


def log_forwards(problem: PathProblem, years: PerDate) -> Array:
    """The grid's variable at the forwards."""
    unpaid = _unpaid(problem, years, False) * jnp.exp(problem.law.excess[0] * years)
    return jnp.log(problem.law.forwards(years) - unpaid[..., None])


def roll_back(grids: tuple[Grid, ...], problem: PathProblem, dates: ExerciseDates) -> Array:
    """The spectrum of the value of holding on today. The times of the `dates` are in years."""
    (grid,), law, side, starts = grids, problem.law, problem.payoff.side, jnp.append(0.0, dates.times)
    steps, shares = Steps.on(grid, law.over(1.0)), kept(jnp.exp(jnp.minimum(grid.nodes[0], _LARGEST_LOG)))
    growths = jnp.diff(log_forwards(problem, starts), axis=0)
    rows = jnp.diff(starts), growths, law.discounts(dates.times), _strikes(problem, dates.times)

    def before(spectrum: Array, row: tuple[Array, ...]) -> Array:
        years, growth, discount, strike = row
        values = _larger(grid.values(spectrum), discount * side * (shares - strike))
        return steps.back(grid.spectra(values), years, growth)

    is_live = (dates.times > 0) & (jnp.arange(len(dates.times)) < dates.count)
    return backward(before, jnp.zeros(grid.size // 2 + 1, complex), rows, is_live)


def value_today(grid: Grid, spectrum: Array, problem: PathProblem, dates: ExerciseDates) -> Scalar:
    """From what `roll_back` gives."""
    today = jnp.zeros(())
    logs = log_forwards(problem, today)
    held = grid.values_at(spectrum, logs[:, None])[0]
    exercised = problem.payoff.side * (jnp.exp(logs[0]) - _strikes(problem, today))
    return jnp.where((dates.times[0] <= 0) & (exercised > held), exercised, held)


def _strikes(problem: PathProblem, years: PerDate) -> Array:
    """The dividends to come are a sure part of the share. A call is exercised before one that is due that day."""
    return problem.strike - _unpaid(problem, years, problem.payoff.side > 0)


def _unpaid(problem: PathProblem, years: PerDate, with_due: Array) -> Array:
    """The value, at each of the `years`, of the cash dividends from then to the maturity."""
    times, cash = problem.law.market_dates()
    is_unpaid = times > years[..., None] + jnp.where(with_due, -SAME_TIME, SAME_TIME)
    return (is_unpaid * cash).sum(axis=-1) / problem.law.discounts(years)


def _larger(held: Array, exercised: Array) -> Array:
    """Their maximum, with the weights of a cut at the boundary of exercise.

    Negative rates can give a second boundary. It is left as a plain maximum, whose error falls as the spacing squared.
    """
    gain, size = kept(exercised - held), len(held)
    first = jnp.argmax(gain > 0)
    start = jnp.clip(first - _NODES // 2, 0, size - _NODES)
    near = jax.lax.dynamic_slice(gain, [start], [_NODES])
    is_clear = near[_NODES // 2] - near[_NODES // 2 - 1] > _FLAT * jnp.abs(exercised[first])
    is_clear &= (start == first - _NODES // 2) & (near[_NODES // 2] > 0)
    root = _root(jnp.where(is_clear, near, jnp.arange(_NODES) - (_NODES - 1) / 2))
    ripples = cuts.beyond(first - 1 + root, size) - (jnp.arange(size) >= first)
    return held + gain * ((gain > 0) + is_clear * ripples)


def _root(near: Array) -> Scalar:
    """Where the polynomial through these nodes rises through zero, as a share of the way across the middle cell."""
    below, above = near[_NODES // 2 - 1], near[_NODES // 2]
    powers, root = _TO_POWERS @ near, below / (below - above)
    for _ in range(_NEWTON_STEPS):
        value, slope = jax.jvp(lambda at: jnp.polyval(powers, at, unroll=_NODES), (root,), (1.0,))
        root = jnp.clip(root - value / jnp.maximum(slope, (above - below) / 4), 0.0, 1.0)
    return root
