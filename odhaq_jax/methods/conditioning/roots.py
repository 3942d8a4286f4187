"""Where a sum of exponentials, `sum(amounts * exp(centres + slopes * z))`, crosses the strike."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.numerics import elementary
from odhaq_jax.numerics.normal import REACH
from odhaq_jax.numerics.pytree import Pytree
from odhaq_jax.numerics.reductions import add_rows
from odhaq_jax.numerics.xla import kept

_TRUSTED, _MAX_STEPS = 6, 60  # after the first so many, a step that could be part of a cycle gives way to bisection
_LEAST_CURVATURE = 0.02
_TINY = 1e-150
_LARGEST_LOG = 300.0
# The scan covers all but 1e-12 of the chance. A spread of two smiles turns once or twice for each peak of its margins.
_SCAN, _MOST_TURNS = np.linspace(-7.0, 7.0, 113), 6


class Exponentials(Pytree):
    """Assets are on the first axis. The second is for the nodes."""

    amounts: Array
    centres: Array
    slopes: Array
    strike: Array

    def terms(self, z: Array) -> Array:
        return self.amounts * _growth(self.centres + self.slopes * z)

    def excess(self, z: Array) -> Array:
        return add_rows(self.terms(z)) - self.strike

    def slope(self, z: Array) -> Array:
        return add_rows(self.terms(z) * self.slopes)

    def log_ratio(self, z: Array) -> tuple[Array, Array]:
        """The log of the gains over the losses, which is nearly linear in `z`, and its slope."""

        def total(sign: int, power: int) -> Array:
            def term(amount: Array, centre: Array, slope: Array) -> Array:
                return jnp.maximum(sign * amount, 0.0) * slope**power * _growth(centre + slope * z)

            return add_rows(self.amounts, self.centres, self.slopes, of=term)

        gain, loss = total(1, 0) + jnp.maximum(-self.strike, _TINY), total(-1, 0) + jnp.maximum(self.strike, _TINY)
        return elementary.log(gain / loss), total(1, 1) / gain - total(-1, 1) / loss

    def zeros(self) -> Array:
        return jnp.zeros(jnp.broadcast_shapes(self.centres.shape[1:], self.slopes.shape[1:]))


def _growth(log: Array) -> Array:
    return jnp.exp(jnp.minimum(log, _LARGEST_LOG))


def only_root(function: Exponentials, last_step: Array) -> Array:
    """The root of an increasing sum, by Newton's method inside a bracket; an end of the range if there is none.

    Its error is below the square of `last_step`.
    """
    fixed = jax.lax.stop_gradient(function)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        z, low, high, previous, _, count = state
        value, slope = fixed.log_ratio(z)
        newton = kept(jnp.clip(z - value / jnp.maximum(slope, _TINY), -REACH, REACH))
        low, high = jnp.where(newton > z, z, low), jnp.where(newton < z, z, high)
        inside = (low <= newton) & (newton <= high) & ((count < _TRUSTED) | (2 * jnp.abs(newton - z) <= high - low))
        size = jnp.abs(newton - z)  # two steps show the curvature, which with this one gives the error that is left
        doubt = jnp.where(inside, size**2 * jnp.clip(size / (previous**2 + _TINY), _LEAST_CURVATURE, 1.0), high - low)
        z = jnp.where(inside, newton, 0.5 * (low + high))
        return z, low, high, inside * size, (doubt > last_step**2).any(), count + 1

    zeros = fixed.zeros()
    start: tuple[Array, ...] = zeros, zeros - REACH, zeros + REACH, zeros, True, 0
    return _implicit(function, jax.lax.while_loop(lambda state: state[4] & (state[5] < _MAX_STEPS), step, start)[0])


def breakpoints(function: Exponentials) -> Array:
    """Increasing points, the range's ends included, between which the sum stays on one side of the strike.

    By Rolle's theorem, the roots of a sum are separated by those of a derivative that has one term fewer.
    """
    fixed = jax.lax.stop_gradient(function)
    chain = [fixed, fixed.replace(amounts=fixed.amounts * fixed.slopes, strike=0 * fixed.strike)]
    for slope in fixed.slopes[:-2]:
        chain.append(chain[-1].replace(amounts=chain[-1].amounts * (fixed.slopes - slope)))
    ends = fixed.zeros()[None] + REACH
    roots = ends[:0]
    for each in reversed(chain):
        roots = _bisect_each(each.excess, jnp.concatenate([-ends, roots]), jnp.concatenate([roots, ends]))
    return jnp.concatenate([-ends, jax.vmap(_implicit, (None, 0))(function, roots), ends])


def turns_and_roots(function: Exponentials) -> Array:
    """Increasing points, the range's ends included, between which a sum is monotone and on one side of the strike.

    Its legs need not be exponentials, so a scan of its slope finds where it turns. The likeliest turns are kept.
    """
    fixed = jax.lax.stop_gradient(function)
    scan = _SCAN[:, None] + fixed.zeros()
    rising = jax.vmap(fixed.slope)(scan) > 0
    remoteness = jnp.where(rising[1:] != rising[:-1], jnp.abs(scan[1:] + scan[:-1]), jnp.inf)
    cells = jnp.sort(jnp.argsort(remoteness, axis=0)[:_MOST_TURNS], axis=0)
    turns = _bisect_each(fixed.slope, jnp.asarray(_SCAN)[cells], jnp.asarray(_SCAN)[cells + 1])
    ends = fixed.zeros()[None] + REACH
    starts = jnp.concatenate([-ends, turns])
    roots = _bisect_each(fixed.excess, starts, jnp.concatenate([turns, ends]))
    in_turn = jnp.stack([starts, jax.vmap(_implicit, (None, 0))(function, roots)], axis=1)
    return jnp.concatenate([in_turn.reshape(-1, ends.shape[1]), ends])


def _bisect_each(function: Callable[[Array], Array], lows: Array, highs: Array) -> Array:
    """Where the sign changes within each row's bracket, or the bracket's high end if it does not."""
    return jax.vmap(functools.partial(_bisect, function))(lows, highs)


def _bisect(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    above = function(low) > 0

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = 0.5 * (bracket[0] + bracket[1])
        same = (function(middle) > 0) == above
        return jnp.where(same, middle, bracket[0]), jnp.where(same, bracket[1], middle)

    return jax.lax.fori_loop(0, 50, halve, (low, high))[0]


@jax.custom_jvp
def _implicit(function: Exponentials, root: Array) -> Array:
    """Gives a root its derivatives of every order, by the implicit function theorem."""
    return root


@_implicit.defjvp
def _implicit_jvp(primals: tuple[Exponentials, Array], tangents: tuple[Exponentials, Array]) -> tuple[Array, Array]:
    function, root = primals[0], _implicit(*primals)
    excess, change = jax.jvp(lambda each: each.excess(root), (function,), (tangents[0],))
    slope = function.slope(root)
    is_root = (jnp.abs(excess) < 1e-4 * jnp.abs(slope)) & (jnp.abs(root) < REACH) & (jnp.abs(slope) > 1e-100)
    return root, change * jnp.where(is_root, -1 / jnp.where(is_root, slope, 1.0), 0.0)
