"""A barrier or an autocall on up to three assets, from its maturity back to today.

The recursion carries up to three functions of the prices, all in today's money: the note's value once its barrier has
been touched, what it is worth beyond that while it has not, and the value of one unit of coupons that are owed.

"The minimum is above a level" is a box, so its weights are a product of one cut along each axis. A maximum is a minimum
on a grid that runs downward. Weights are never multiplied by other weights along one axis, since the second cut would
meet the ripples of the first. Two conditions on one date are joined by comparing their levels instead.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from odhaq_jax.arrays import Array, PerDate, Scalar
from odhaq_jax.contracts.note import NoteTerms
from odhaq_jax.contracts.path import FAR
from odhaq_jax.engine.path_problem import PathProblem
from odhaq_jax.methods.recursion.grid import Grid, Steps, backward, product
from odhaq_jax.numerics.xla import kept

_LARGEST_LOG = 300.0


class _Date(NamedTuple):
    """One date's terms, with the step that leads to it. `worth` is the discount to the day of its payments."""

    years: Scalar
    growth: Array
    is_last: Array
    is_watched: Array
    rebate: Scalar
    worth: Scalar
    coupon: Scalar
    coupon_barrier: Scalar
    trigger: Scalar
    redemption: Scalar


def log_forwards(problem: PathProblem, years: PerDate) -> Array:
    """The grid's variables at the forwards."""
    return jnp.log(problem.payoff.weights * problem.law.forwards(years))


def direction_of(problem: PathProblem) -> Scalar:
    return jnp.where(problem.payoff.flip < 0, -1.0, 1.0)


def roll_back(grids: tuple[Grid, ...], problem: PathProblem, terms: NoteTerms) -> Array:
    """The spectra of the functions just after today, on the last of the `grids`. The times of `terms` are in years.

    If there is a second grid, it serves the first date alone. That date may be days away, and its step then needs
    nodes that are close together, but only near the spots.
    """
    law, positions = problem.law, jnp.arange(len(terms.times))
    yearly, starts = law.over(1.0), jnp.append(0.0, terms.times)
    dates = _Date(
        jnp.diff(starts),
        jnp.diff(log_forwards(problem, starts), axis=0),
        positions == terms.count - 1,
        terms.watched > 0,
        terms.watched * terms.rebate * law.discounts(terms.times),
        law.discounts(terms.payments),
        terms.coupon,
        terms.coupon_barrier,
        terms.trigger,
        terms.redemption,
    )

    def date_at(position: Array) -> _Date:
        return jax.tree.map(lambda column: column[position], dates)

    is_live, first = (terms.times > 0) & (positions < terms.count), jnp.argmax(terms.times > 0)
    wide = _OnGrid(grids[0], terms, Steps.on(grids[0], yearly))
    spectra = wide.at_maturity(date_at(terms.count.astype(int) - 1), law.discounts(terms.settlement))
    if len(grids) == 1:
        return backward(wide.before, spectra, dates, is_live)
    spectra = backward(wide.before, spectra, dates, is_live & (positions > first))
    narrow = _OnGrid(grids[1], terms, Steps.on(grids[1], yearly))
    values = narrow.after_all_terms(grids[0].values_at(spectra, grids[1].nodes), date_at(first))
    return narrow.steps.back(grids[1].spectra(values), dates.years[first], dates.growth[first])


def value_today(grid: Grid, spectra: Array, problem: PathProblem, terms: NoteTerms) -> Scalar:
    """From what `roll_back` gives. A date that is today is settled by the spots themselves."""
    law = problem.law
    value, if_untouched, of_owed = _named(grid.values_at(spectra, log_forwards(problem, 0.0)[:, None]).ravel(), terms)
    level, is_today = problem.payoff.level(law.forwards(0.0)), terms.times[0] <= 0
    is_watched = (terms.barrier == "always") | (is_today & (terms.watched[0] > 0))
    touches = is_watched & ((level <= terms.down) | (level >= terms.up))
    pays, is_called = (is_today & (level >= each[0]) for each in (terms.coupon_barrier, terms.trigger))

    untouched, coupon = 1 - terms.touched, is_today * terms.coupon[0]
    later = value + untouched * ~touches * if_untouched + ~pays * (terms.owed + terms.memory * coupon) * of_owed
    due = pays * (coupon + terms.owed) + is_called * terms.redemption[0]
    return untouched * touches * terms.rebate + due * law.discounts(terms.payments[0]) + ~is_called * later


class _OnGrid:
    """What a note's dates do to its functions on one grid."""

    def __init__(self, grid: Grid, terms: NoteTerms, steps: Steps) -> None:
        self.grid, self.terms, self.steps = grid, terms, steps
        above_down, above_up = self._above(terms.down, terms.up)
        self._inside = kept(above_down - above_up)

    def before(self, spectra: Array, date: _Date) -> Array:
        """From just after a `date` to just after the one before it."""

        def all_terms() -> Array:
            return self.grid.spectra(self.after_all_terms(self.grid.values(spectra), date))

        def barrier_alone() -> Array:
            values = self.grid.values(spectra[1])
            kept_part = jnp.where(date.is_last | ~date.is_watched, values, values * self._inside)
            return spectra.at[1].set(self.grid.spectra(kept_part + date.rebate * (1 - self._inside)))

        if self.terms.barrier and self.terms.callable:
            is_observed = (date.trigger < FAR) | (date.coupon_barrier < FAR) | (date.coupon != 0)
            spectra = jax.lax.cond(is_observed, all_terms, barrier_alone)
        else:
            spectra = barrier_alone() if self.terms.barrier else all_terms()
        return self.steps.back(spectra, date.years, date.growth)

    def after_all_terms(self, values: Array, date: _Date) -> Array:
        """The functions on a `date`, from their `values` just after it. At the maturity those have been cut already."""
        terms, (value, if_untouched, of_owed) = self.terms, _named(values, self.terms)
        low, high = self._goes_on_untouched(date)
        either = jnp.minimum(date.trigger, date.coupon_barrier)
        is_called, pays, is_settled, above_low, above_high = self._above(
            date.trigger, date.coupon_barrier, either, low, high
        )
        carried = of_owed * (1 - is_settled)
        value = jnp.where(date.is_last, value, value * (1 - is_called)) + terms.memory * date.coupon * carried
        value += date.worth * (date.redemption * is_called + date.coupon * pays)
        if_untouched = jnp.where(date.is_last, if_untouched, if_untouched * (above_low - above_high))
        return _stacked(value, if_untouched + date.rebate * (1 - self._inside), carried + date.worth * pays, terms)

    def at_maturity(self, date: _Date, discount: Scalar) -> Array:
        """The spectra of what is paid if the note is not called on its last `date`."""
        terms, grid = self.terms, self.grid
        low, high = self._goes_on_untouched(date)
        lows, highs = jnp.stack([-FAR, low])[:, None], jnp.stack([date.trigger, high])[:, None]
        amounts = jnp.column_stack([terms.amounts, terms.cash])
        if terms.barrier:
            amounts = jnp.stack([amounts[1], amounts[0] - amounts[1]])
        else:
            amounts, lows, highs = amounts[:1], lows[:1], highs[:1]

        # Cash is one more piece: a digital call that always pays.
        side, strike = jnp.append(terms.side, 1.0), jnp.append(terms.strike, -FAR)
        is_digital = jnp.append(terms.digital > 0, True)
        lows = jnp.where(side > 0, jnp.maximum(lows, strike), lows)
        highs = jnp.maximum(lows, jnp.where(side > 0, highs, jnp.minimum(highs, strike)))
        past_low, past_high = grid.past(_logs(jnp.stack([lows, highs])))
        levels = jnp.exp(jnp.minimum(grid.nodes, _LARGEST_LOG))
        slopes, constants = jnp.where(is_digital, 0.0, side), jnp.where(is_digital, 1.0, -side * strike)
        pieces = slopes[:, None, None] * levels + constants[:, None, None]
        by_level = (amounts[..., None, None] * pieces * (past_low - past_high)).sum(axis=1)
        values = self._of_extreme(kept(by_level * (discount * jnp.sign(grid.spacing[0]))))
        return grid.spectra(_stacked(values[0], values[-1], jnp.zeros_like(values[0]), terms))

    def _of_extreme(self, by_level: Array) -> Array:
        """Functions of the underlying, from their values along each axis. An axis counts where it is the extreme."""
        grid, count = self.grid, self.grid.n_assets
        if count == 1:
            return by_level[:, 0]
        past, total = kept(grid.past(grid.nodes)), jnp.zeros(())
        for own in range(count):
            factors = [by_level[:, own].reshape(len(by_level), *_shape_along(count, grid.size, own))]
            for other in set(range(count)) - {own}:
                pair = past[own, :, other] if own < other else past[own, :, other].T
                factors.append(pair.reshape(_shape_along(count, grid.size, own, other)))
            total += product(factors)
        return total

    def _goes_on_untouched(self, date: _Date) -> tuple[Scalar, Scalar]:
        """The levels between which the note is neither touched nor called on a `date`."""
        low = jnp.where(date.is_watched, self.terms.down, -FAR)
        return low, jnp.maximum(low, jnp.minimum(jnp.where(date.is_watched, self.terms.up, FAR), date.trigger))

    def _above(self, *levels: Scalar) -> list[Array]:
        """The weights of the nodes on which the underlying is above each of the `levels`."""
        boxes = (product(self.grid.spread(rows)) for rows in kept(self.grid.past(_logs(jnp.stack(levels)))))
        return [jnp.where(self.grid.spacing[0] > 0, box, 1 - box) for box in boxes]


def _named(functions: Array, terms: NoteTerms) -> tuple[Any, Any, Any]:
    """The three functions, with zero for any that this kind of note does not carry."""
    return functions[0], functions[1] if terms.barrier else 0.0, functions[-1] if terms.callable else 0.0


def _stacked(value: Array, if_untouched: Array, of_owed: Array, terms: NoteTerms) -> Array:
    return jnp.stack([value] + [if_untouched] * bool(terms.barrier) + [of_owed] * terms.callable)


def _logs(levels: Array) -> Array:
    return jnp.log(jnp.maximum(levels, 1 / FAR))


def _shape_along(count: int, size: int, *axes: int) -> list[int]:
    return [size if axis in axes else 1 for axis in range(count)]
