"""The price of an American option from its exercise boundary, where the rate and the yield are flat.

The price is the European one plus an integral over the boundary (Kim 1990). As in Andersen, Lake and Offengenden
(2016), the squared log of the boundary is a Chebyshev polynomial in the root of the time left. Here Newton's method
finds it, from the condition that delta is -1 on the boundary, and the implicit function theorem differentiates it.

Whatever the boundary, the formula solves the pricing equation above it. So by the maximum principle, its error is at
most the amount by which it misses the exercise value on the boundary, times the chance of getting there.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev, legendre

from odhaq_jax.arrays import Array, Scalar
from odhaq_jax.methods.american.terms import ExerciseTerms
from odhaq_jax.numerics import normal
from odhaq_jax.numerics.elementary import log
from odhaq_jax.numerics.precision import EPSILON
from odhaq_jax.numerics.xla import kept

_MOST_STEPS = 16
_MARGIN = 2  # The mismatch is only sampled, and by a rule with an error of its own.
_NO_RATE = 1e-14  # Rounding in a forward and a discount leaves less than this of a rate of zero.
_TINY = 1e-100


class _Put(NamedTuple):
    """A put of strike one and maturity one. Its boundary ends at the log price `ceiling`, and lies a depth below it."""

    rate: Scalar
    dividend: Scalar
    sigma: Scalar

    @property
    def ceiling(self) -> Scalar:
        is_lower = self.dividend > self.rate
        return log(jnp.where(is_lower, self.rate, 1.0) / jnp.where(is_lower, self.dividend, 1.0))

    @property
    def is_never_exercised(self) -> Array:
        return (self.rate < _NO_RATE) & (self.dividend > self.rate - 2 * _NO_RATE)

    @property
    def or_stand_in(self) -> "_Put":
        """A put with no boundary finds that of a harmless one, so that no NaN reaches its derivatives."""
        return _Put(*jnp.where(self.is_never_exercised, jnp.array([0.05, 0.0, 0.2]), jnp.stack(self)))


class Boundary(NamedTuple):
    """An option as a `put`, and the `depths` of its boundary at the collocation times."""

    put: _Put
    depths: Array


class _Rule(NamedTuple):
    """Integrals over the wait until exercise, with a column for each of the `times` left and a row for each node.

    `interpolation` gives the boundary after each wait from that at the collocation times. The last row is no node
    but the maturity, whose term is the European price.
    """

    times: Array
    waits: Array
    weights: Array
    interpolation: Array

    @property
    def at_maturity(self) -> Array:
        return (np.arange(len(self.waits)) == len(self.waits) - 1)[:, None]


def has_one_boundary(terms: ExerciseTerms, size: int) -> Array:
    """Whether the market is flat, and exercise has at most one boundary, which so many times can follow.

    It has two if both rates are negative, and the put's yield is the lower. Under a drift of many deviations, the
    boundary settles too soon after the maturity.
    """
    put, times = _as_put(terms), terms.times
    is_flat = ((times <= 0) | (times >= terms.maturity)).all() & (terms.cash == 0).all()
    has_one = (put.rate > -_NO_RATE) & (jnp.abs(put.rate - put.dividend) <= put.sigma * size / 2)
    return is_flat & (terms.strike > 0) & (put.sigma > 0) & (put.is_never_exercised | has_one)


def _as_put(terms: ExerciseTerms) -> _Put:
    rates = -jnp.log(jnp.stack([terms.discounts[-1], terms.shares[-1] / terms.shares[0]]))
    rate, dividend = jnp.where(terms.side > 0, rates[::-1], rates)
    return _Put(rate, dividend, terms.sigma * jnp.sqrt(terms.maturity))


def find_boundary(terms: ExerciseTerms, size: int) -> Boundary:
    """At `size` times, and with no derivatives. If Newton's method fails, `boundary_error` shows it."""
    given = jax.lax.stop_gradient(_as_put(terms))
    put = given.or_stand_in

    def newton(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        depths, _, count = state
        residual, jacobian = _pasting(put, depths)
        step = jnp.clip(-_solve(jacobian, residual[:, None])[:, 0] / depths, -0.5, 1.0)
        return depths * (1 + step), jnp.abs(step).max(), count + 1

    def is_moving(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] > size**-2.0) & (state[2] < _MOST_STEPS)  # The next step would be the square of this one.

    start: tuple[Array, Array, Array] = _guess(put, _collocation_rule(size).times), jnp.ones(()), 0
    return Boundary(given, jax.lax.while_loop(is_moving, newton, start)[0])


def with_derivatives(boundary: Boundary, terms: ExerciseTerms) -> Boundary:
    """The same `boundary`, which now moves with the `terms` that it was found for."""
    given = _as_put(terms)
    return Boundary(given, _root(boundary.depths, given.or_stand_in))


def boundary_values(boundary: Boundary, terms: ExerciseTerms) -> Array:
    """The value, one by a coarser rule, and one from a smoother boundary. Their derivatives differ by their error."""
    return _valued(boundary, terms)[0]


def boundary_error(boundary: Boundary, terms: ExerciseTerms) -> Scalar:
    """A bound on the error of the first of the values."""
    boundary, terms = jax.lax.stop_gradient((boundary, terms))
    (values, chances), put, receive = _valued(boundary, terms), boundary.put, _legs(terms)[0]
    # A martingale that touches a level ends beyond it half of the time. With a drift it may do so far less often.
    reach = jnp.minimum(4 * (1 + jnp.abs(put.rate - put.dividend) / put.sigma) * chances.max(), 1.0)
    error = receive * reach * _mismatch(put.or_stand_in, boundary.depths) + jnp.abs(values[0] - values[1])
    chance = jnp.where(put.is_never_exercised, chances[-1, 0], reach)
    error = jnp.where(put.is_never_exercised, 0.0, _MARGIN * error) + 64 * EPSILON * receive * chance
    return jnp.where(jnp.isnan(error + values[0]), jnp.inf, error)


def _legs(terms: ExerciseTerms) -> Array:
    """What the holder receives and gives by exercise today."""
    legs = jnp.stack([terms.strike, terms.shares[0]])
    return jnp.where(terms.side > 0, legs[::-1], legs)


def _valued(boundary: Boundary, terms: ExerciseTerms) -> tuple[Array, Array]:
    """The values, and the chance of being below the boundary at each node."""
    (given, depths), (receive, give) = boundary, _legs(terms)
    log_spot, rule, never = log(give / receive), _price_rule(len(depths)), given.is_never_exercised
    mixed = _Put(*(jnp.where(rule.at_maturity, *pair) for pair in zip(given, given.or_stand_in, strict=True)))
    parts, chances = _price_terms(mixed, depths, log_spot, rule)
    held = receive * (parts[-1] + jnp.where(never, 0.0, parts[:-1].sum(axis=0)))
    return jnp.where(~never & (log_spot <= given.ceiling - depths[-1]), receive - give, held), chances


def _mismatch(put: _Put, depths: Array) -> Scalar:
    """The most by which the formula misses the exercise value on the boundary, midway between the collocation times.

    A miss close to the maturity counts for less, since only the paths that are near the boundary by then can meet it.
    """
    rule, between = _check_rule(len(depths))
    depths_between = _interpolated(between, depths)
    parts, _ = _price_terms(put, depths, put.ceiling - depths_between, rule)
    misses = jnp.abs(parts.sum(axis=0) + jnp.expm1(put.ceiling - depths_between))
    return (misses * jnp.minimum(depths_between / put.sigma + np.sqrt(rule.times), 1.0)).max()


def _price_terms(put: _Put, depths: Array, log_spot: Array, rule: _Rule) -> tuple[Array, Array]:
    """What each node adds to the price, and the chance of being below the boundary then."""
    _, lower, upper = _scores(put, depths, log_spot, rule)
    cash, share = _weights(put, rule)
    chances = normal.below(-lower)
    return kept((cash * chances - share * jnp.exp(log_spot) * normal.below(-upper), chances))


def _scores(put: _Put, depths: Array, log_spot: Array, rule: _Rule) -> tuple[Array, Array, Array]:
    """The depth of the boundary at each node, and Black's two scores for ending above it."""
    later, deviation = _interpolated(rule.interpolation, depths), put.sigma * np.sqrt(rule.waits)
    distance = log_spot - jnp.where(rule.at_maturity, 0.0, put.ceiling - later)
    lower = (distance + (put.rate - put.dividend) * rule.waits) / deviation - deviation / 2
    return later, lower, lower + deviation


def _weights(put: _Put, rule: _Rule) -> tuple[Array, Array]:
    """Today's value of the interest on the strike at each node, and that of the yield on a share."""
    cash, share = (
        jnp.where(rule.at_maturity, 1.0, rate * rule.weights) * jnp.exp(-rate * rule.waits) for rate in put[:2]
    )
    return cash, share


def _interpolated(interpolation: Array, depths: Array) -> Array:
    return jnp.sqrt(jnp.maximum(interpolation @ depths**2, _TINY))


def _pasting(put: _Put, depths: Array) -> tuple[Array, Array]:
    """A residual at each collocation time, which is zero where delta is -1, and its Jacobian by the `depths`.

    Delta plus one is a sum of terms of both signs. The residual is the log of the ratio of the two kinds, which stays
    nearly linear far out in the tails.
    """
    rule = _collocation_rule(len(depths))
    log_spot, (cash, share) = put.ceiling - depths, _weights(put, rule)
    later, lower, upper = _scores(put, depths, log_spot, rule)
    steepness = 1 / (put.sigma * np.sqrt(rule.waits))
    slope = jnp.exp(-0.5 * upper**2) * steepness / math.sqrt(2 * math.pi)
    # At the maturity the two densities cancel. Elsewhere they differ by the ratio of the forward to the boundary.
    ratio = jnp.exp(later - put.ceiling + (put.rate - put.dividend) * rule.waits)
    lost = jnp.where(rule.at_maturity, 0.0, cash * ratio * slope)
    held = share * (normal.below(upper) + ~rule.at_maturity * slope)
    lost_by_distance = -lost * lower * steepness
    held_by_distance = share * slope * (1 - ~rule.at_maturity * upper * steepness)
    lost, held, lost_by_distance, held_by_distance = kept((lost, held, lost_by_distance, held_by_distance))

    gains, losses = jnp.maximum(held, 0.0).sum(axis=0) + _TINY, (lost - jnp.minimum(held, 0.0)).sum(axis=0) + _TINY
    by_distance = held_by_distance / jnp.where(held > 0, gains, losses) - lost_by_distance / losses
    own = -by_distance.sum(axis=0) - lost.sum(axis=0) / losses
    by_square = jnp.where(rule.at_maturity | (later**2 < 2 * _TINY), 0.0, by_distance / later)
    jacobian = (by_square[..., None] * rule.interpolation).sum(axis=0) * depths + jnp.diag(own)
    return log(gains / losses), jacobian


@jax.custom_jvp
def _root(depths: Array, put: _Put) -> Array:
    """The `depths`, which solve the `put`'s equations, with the derivatives that keep them solved."""
    return depths


@_root.defjvp
def _root_jvp(primals: tuple[Array, _Put], tangents: tuple[Array, _Put]) -> tuple[Array, Array]:
    depths = _root(*primals)
    _, moved, jacobian = jax.jvp(lambda put: _pasting(put, depths), primals[1:], tangents[1:], has_aux=True)
    return depths, -_solve(jacobian, jnp.eye(len(depths))) @ moved


def _guess(put: _Put, times: Array) -> Array:
    """The boundary's known form close to the maturity, bent towards the boundary of a perpetual put."""
    rate, dividend, sigma = put
    deviation = sigma * np.sqrt(times)
    gain = jnp.maximum(rate - dividend, 0.0) + jnp.maximum(dividend, 0.0) * deviation
    score = jnp.sqrt(log(1 + sigma**2 / (8 * math.pi * times * gain**2 + _TINY)))
    near = jnp.maximum(score * deviation + deviation**2 / 2 + put.ceiling, 0.64 * deviation)
    drift = (rate - dividend) / sigma**2 - 0.5
    power = drift + jnp.sqrt(drift**2 + 2 * jnp.maximum(rate, 0.0) / sigma**2)
    perpetual = put.ceiling + log(1 + 1 / jnp.maximum(power, _TINY))
    return near * perpetual / jnp.hypot(near, perpetual)


def _solve(matrix: Array, right: Array) -> Array:
    """Gauss-Jordan elimination with no pivoting, which unlike LAPACK runs across a whole batch at once."""
    size = len(matrix)

    def eliminate(at: Array, table: Array) -> Array:
        row = table[at] / table[at, at]
        return jnp.where((np.arange(size) == at)[:, None], row, table - table[:, at, None] * row)

    return jax.lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, right]))[:, size:]


def _roots(size: int, shift: float = 0.0) -> Array:
    """The roots of the collocation times: Chebyshev's points up to one, without zero, where the depth is zero."""
    return 0.5 - 0.5 * np.cos(np.pi * (np.arange(1, size + 1) - shift) / size)


def _interpolation(size: int, roots: Array) -> Array:
    known = chebyshev.chebvander(2 * np.append(0.0, _roots(size)) - 1, size)
    return (chebyshev.chebvander(2 * roots - 1, size) @ np.linalg.inv(known))[..., 1:]


def _rule(size: int, roots: Array, count: int, power: int = 1) -> _Rule:
    """Gauss's rule in an angle whose squared sine is the share of the time left that has passed.

    That removes the square roots at both ends. A `power` above one crowds the nodes towards the start.
    """
    points, weights = legendre.leggauss(count)
    points, weights = (points[:, None] + 1) / 2, weights[:, None] / 2
    angles, weights = np.pi / 2 * points**power, np.pi / 2 * power * points ** (power - 1) * weights
    angles, weights = np.vstack([angles, np.pi / 2]), np.vstack([weights * np.sin(2 * angles), 0.0])
    times = roots**2
    return _Rule(times, times * np.sin(angles) ** 2, times * weights, _interpolation(size, roots * np.cos(angles)))


@functools.cache
def _collocation_rule(size: int) -> _Rule:
    return _rule(size, _roots(size), size + 1)


@functools.cache
def _check_rule(size: int) -> tuple[_Rule, Array]:
    """With nodes of its own, so that it also shows the error of the other rule."""
    roots = _roots(size, 0.5)
    return _rule(size, roots, size + 3), _interpolation(size, roots)


@functools.cache
def _price_rule(size: int) -> _Rule:
    """A column for each of the three values. A spot close to the boundary makes the integrand rise steeply at first."""
    fine, coarse = (_rule(size, np.ones(1), 2 * size + more, power=2) for more in (12, 6))
    kept_degree = size - size // 4
    known = chebyshev.chebvander(2 * np.append(0.0, _roots(size)) - 1, size)
    smoothing = (known[:, : kept_degree + 1] @ np.linalg.inv(known)[: kept_degree + 1])[1:, 1:]
    idle = len(fine.waits) - len(coarse.waits)  # The coarse rule is padded with nodes of no weight.
    rows = np.append(np.zeros(idle, int), np.arange(len(coarse.waits)))
    padded = coarse.waits[rows], np.pad(coarse.weights, ((idle, 0), (0, 0))), coarse.interpolation[rows]
    columns = zip(fine[1:], padded, (fine.waits, fine.weights, fine.interpolation @ smoothing), strict=True)
    return _Rule(np.ones(3), *(np.concatenate(each, axis=1) for each in columns))
