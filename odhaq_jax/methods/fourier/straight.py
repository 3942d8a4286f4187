"""The paper's integral: the characteristic function times the payoff's transform, on a line for each asset."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, PerNode, Points, Scalar
from odhaq_jax.engine.problem import Problem
from odhaq_jax.methods.clock_axis import STEEP_TAIL, clock_times
from odhaq_jax.methods.formula import Formula
from odhaq_jax.methods.fourier import parity
from odhaq_jax.methods.fourier.bend import Bend
from odhaq_jax.methods.fourier.damping import NEGLIGIBLE_LOG_PEAK, NO_BARRIER, given_point, peak_problem
from odhaq_jax.methods.fourier.revivals import SCAN, revivals
from odhaq_jax.methods.fourier.transforms import Transform
from odhaq_jax.models.base import Returns
from odhaq_jax.models.clocks import Clock
from odhaq_jax.models.mixtures import Mixture
from odhaq_jax.numerics import barrier, linalg, planar
from odhaq_jax.numerics.batching import each
from odhaq_jax.numerics.planar import Complex
from odhaq_jax.numerics.pytree import Pytree
from odhaq_jax.numerics.quadratic import quadratic
from odhaq_jax.numerics.reductions import add_rows, mix_rows
from odhaq_jax.numerics.xla import kept
from odhaq_jax.quadrature.axes import LatticeNormal

# The nodes spread wider by this factor, since the peak falls more slowly than its curvature suggests.
# Tuned: see `python -m benchmarks.constants fourier.straight._WIDENING`.
_WIDENING = 1.08
# The weight of the log barrier that keeps the damping away from the singularities at the strip's edge. Those of a
# random clock are mild. Tuned: see `python -m benchmarks.constants fourier.straight._CLOCK_BARRIER`.
_CLOCK_BARRIER, _BARRIER = 0.1, 1.0
# Newton's method stops when a step would gain less than this. Saddle points along a clock axis need the second
# precision, since their errors would make the integrand rough.
_NEAR_ENOUGH, _SMOOTH, _EXACT = 1e-5, 1e-19, 1e-21
_CLOCK_SCORES = LatticeNormal.STEP * np.arange(-45, 46)
_FURTHEST = 30.0
# A bent line crosses the real axis at this share of the way from a variable's mean to its saddle point. There the
# bend's Jacobian cancels the slope of the phase.
# Tuned: see `python -m benchmarks.constants fourier.straight._CROSSING`.
_CROSSING = 0.45


class Shape(NamedTuple):
    """What is static about the integral. `legs` is for baskets; `joint` and `twin` are for rainbows."""

    legs: int
    joint: bool
    twin: bool
    tuned: bool
    hardness: float = 0.0
    """How strongly the poles repel bent lines; see `Transform.softening`. At zero the lines are straight."""
    last_resort: bool = False
    """Whether it is tried even where the other side of the parity should have been cheaper."""


class Chart(Pytree):
    """The change of variables `w = centre + i scale @ x`. A symmetric scale turns the poles' axes the least."""

    centre: Array
    scale: Array
    log_jacobian: Array
    bend: Bend | None = None


def whitened(centre: Array, hessian: Array, widening: float = _WIDENING) -> Chart:
    """The chart that gives the integrand's peak a unit width in every direction."""
    scale = widening * linalg.inverse_root(hessian)
    return Chart(centre, scale, linalg.solve(scale, centre)[1])


def bent(
    search: barrier.Minimisation, transform: Transform, returns: Returns, hardness: float, precision: float
) -> Chart:
    """The chart of bent lines. If the peak is negligible, Newton's method stops early and the lines stay straight."""
    signs, variances = transform.signs, transform.variances(returns.moments()[1])

    def softened(w: Array) -> Array:
        softening = transform.softening(transform.margins(w)[: len(w)], variances, hardness)
        return search.function(w) + linalg.dot(jnp.abs(signs), softening)

    means, hessian = barrier.newton(search._replace(function=softened), precision, NEGLIGIBLE_LOG_PEAK)
    offsets, hessian, bend = transform.lines(means, hessian, variances, hardness)
    bend = bend.only_where(softened(means) > NEGLIGIBLE_LOG_PEAK)
    return whitened(means + _CROSSING * signs * offsets, hessian, 1.0).replace(bend=bend)


class Straight(Formula):
    """Each transform of the `expansion` has its chart, and all are summed on the same points."""

    expansion: parity.Expansion
    charts: Chart

    method = "fourier"

    @classmethod
    def place(cls, problem: Problem, shape: Shape) -> Self:  # type: ignore[override]
        cheapest = shape.tuned and problem.damping is None
        if problem.payoff.rainbow:
            expansion = parity.rainbow(problem, shape.joint, shape.twin, cheapest, apart=bool(shape.hardness))
        else:
            expansion = parity.basket(problem, shape.legs, cheapest)
        expansion = expansion._replace(suits=expansion.suits | (shape.last_resort and cheapest))
        first = np.arange(len(expansion.factors)) == 0
        return cls(expansion, each(functools.partial(cls._chart, problem, shape), expansion.transforms, first))

    @classmethod
    def _chart(cls, problem: Problem, shape: Shape, transform: Transform, is_first: Array) -> Chart:
        returns, tuned = problem.law.returns, shape.tuned
        weight = (_CLOCK_BARRIER if isinstance(returns, Mixture) else _BARRIER) if tuned else NO_BARRIER
        search = peak_problem(transform, returns, problem.log_legs, weight)
        if shape.hardness:
            return bent(search, transform, returns, shape.hardness, _NEAR_ENOUGH)
        centre, hessian = barrier.newton(search, _NEAR_ENOUGH if tuned else _EXACT, NEGLIGIBLE_LOG_PEAK)
        if problem.damping is not None:  # The user's damping is for the payoff's own transform, the first.
            given = given_point(transform, search, problem.damping, int(not problem.payoff.digital))
            centre, hessian = jax.tree.map(lambda *pair: jnp.where(is_first, *pair), given, (centre, hessian))
        return whitened(centre, hessian) if tuned else Chart(centre, jnp.eye(len(centre)), jnp.zeros(()))

    def closed(self, problem: Problem) -> Scalar:
        return jnp.where(self.expansion.by_parity, parity.closed_part(problem), 0.0) + parity.no_slope_if_absent(
            problem
        )

    def floor(self, problem: Problem) -> Scalar:
        used = self.expansion.factors != 0
        found = (
            jnp.isfinite(self.charts.log_jacobian + self.charts.centre.sum(axis=1)).reshape(len(used), -1).all(axis=1)
        )
        if not problem.law.returns.cone:
            heights = jax.vmap(_revival, (None, 0, 0))(problem.law.returns, self.expansion.transforms, self.charts)
            found &= ~(heights > jnp.log(0.01 * problem.accuracy))
        return jnp.where(self.expansion.suits & (found | ~used).all(), super().floor(problem), jnp.inf)

    def values(self, problem: Problem, points: Points) -> PerNode:
        pieces = each(functools.partial(self._piece, problem, points), self.expansion.transforms, self.charts)
        factors = self.expansion.factors[:, None]
        return add_rows(jnp.where(factors != 0, factors * pieces, 0.0))

    def _piece(self, problem: Problem, points: Points, transform: Transform, chart: Chart) -> PerNode:
        u, at_nodes = mix_rows(chart.scale, points), jax.tree.map(lambda leaf: leaf[..., None], chart)
        return _integrand(problem, problem.law.returns.cumulant, transform, at_nodes, u)


class LightTailed(Straight):
    """With no clock axis, the integrand falls like `u^(-2 shape)`. Where that is too slow, `Clocked` takes over."""

    def floor(self, problem: Problem) -> Scalar:
        is_light = 2 * problem.law.returns.clock.shape > -jnp.log10(problem.accuracy)
        return jnp.where(is_light, super().floor(problem), jnp.inf)


class ClockChart(Chart):
    """A chart for each of some clock scores, on the last axis. `distance` centres the clock."""

    distance: Array = None


class Clocked(Straight):
    """The clock is one more axis. Given it, the characteristic function is Gaussian, and so decays fast."""

    @classmethod
    def _chart(cls, problem: Problem, shape: Shape, transform: Transform, is_first: Array) -> ClockChart:
        returns, clock = problem.law.returns, problem.law.returns.clock
        logs = problem.log_legs + jnp.outer(np.arange(2) * clock.mean, jnp.append(returns.skew, 0.0))
        distance = jnp.clip(jax.vmap(transform.distance, (0, None))(logs, returns.moments()[1]).min(), 0, _FURTHEST)

        def at(time: Array) -> Chart:
            given = returns.replace(clock=Clock(time, 0.0))
            search = peak_problem(transform, given, problem.log_legs, 1.0)
            if shape.hardness:
                return bent(search, transform, given, shape.hardness, _SMOOTH)
            return whitened(*barrier.newton(search, _SMOOTH, NEGLIGIBLE_LOG_PEAK))

        charts = jax.vmap(at, out_axes=-1)(clock_times(clock, distance, _CLOCK_SCORES, tail=STEEP_TAIL)[0])
        return ClockChart(charts.centre, charts.scale, charts.log_jacobian, charts.bend, distance)

    def _piece(self, problem: Problem, points: Points, transform: Transform, chart: ClockChart) -> PerNode:  # type: ignore[override]
        returns, score = problem.law.returns, points[-1]
        # A Sobol point between two tabulated times takes the later chart. The earlier one's damping could overflow.
        row = jnp.ceil((score - _CLOCK_SCORES[0]) / LatticeNormal.STEP - 1e-6).astype(jnp.int32)
        at_nodes = kept(jax.tree.map(lambda table: jnp.take(table, row, -1, mode="clip"), chart.replace(distance=None)))
        times, weights = kept(clock_times(returns.clock, chart.distance, score, tail=STEEP_TAIL))
        if at_nodes.bend:  # Beyond the table, a chart is not centred on the means, so it must not bend.
            in_table = jnp.abs(score) <= _CLOCK_SCORES[-1] + LatticeNormal.STEP
            at_nodes = at_nodes.replace(bend=at_nodes.bend.only_where(in_table))
        u = add_rows(at_nodes.scale * points[:-1, None])
        values = _integrand(problem, lambda exponents: returns.rate(exponents) * times, transform, at_nodes, u)
        return jnp.where(weights > 0, weights * values, 0.0)


def _integrand(
    problem: Problem, cumulant: Callable[..., Complex], transform: Transform, chart: Chart, u: Array
) -> Array:
    """At the imaginary parts `u`. The `chart` has the nodes on its last axis."""
    shift, jacobian = chart.bend.moved(transform.signs, kept(u)) if chart.bend else (0 * u, 1.0)
    w, jacobian = kept((Complex(chart.centre + shift, u), jacobian))
    log_weight = transform.log_value(w) + (chart.log_jacobian - len(u) * math.log(2 * math.pi))
    stacked, log_weight = kept((transform.exponents(w), log_weight))
    exponents = list(map(Complex, stacked.real, stacked.imag))
    exponent = cumulant(exponents[:-1]) + log_weight + quadratic(problem.log_legs, None, exponents)
    return (planar.exp(kept(exponent)) * jacobian).real


def _revival(returns: Returns, transform: Transform, chart: Chart) -> Array:
    """The log of the highest revival over the peak, along each asset's axis and the diagonal."""
    n = len(chart.centre)
    rays = chart.scale @ np.column_stack([np.eye(n), np.full(n, n**-0.5)])
    steps = np.append(0.0, SCAN[: len(SCAN) // 4])
    imag = (rays[..., None] * steps).reshape(n, -1)
    exponents = transform.exponents(Complex(jnp.broadcast_to(chart.centre[:, None], imag.shape), imag))
    log_sizes = returns.cumulant(list(map(Complex, exponents.real, exponents.imag))[:-1]).real.reshape(n + 1, -1)
    return (revivals(log_sizes - log_sizes[:, :1]) - np.log1p(steps)).max()
