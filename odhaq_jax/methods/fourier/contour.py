"""One variable: the sinh-accelerated contour of Boyarchenko and Levendorskii (2019).

Bending the contour to the side where the strike's factor decays turns slow oscillation into fast decay.
"""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, PerNode, Points, Scalar
from odhaq_jax.engine.problem import Problem
from odhaq_jax.methods.formula import Formula
from odhaq_jax.methods.fourier.parity import no_slope_if_absent
from odhaq_jax.methods.fourier.revivals import SCAN, revivals
from odhaq_jax.numerics import elementary, planar
from odhaq_jax.numerics.planar import Complex
from odhaq_jax.numerics.reductions import add_rows, largest_row
from odhaq_jax.numerics.xla import kept

# The contour's width, in standard deviations of the integrand's peak. A wider one needs fewer nodes, until it comes
# close to a singularity. Tuned: see `python -m benchmarks.constants fourier.contour`.
_WIDTH = 1.5
_NEGLIGIBLE = -36.0  # About the log of float64's epsilon. A smaller share of the peak is lost in rounding.
# Near the money, Heston's integrand dies out only if the sine of the bend is below `sqrt(1 - rho^2)`. This share of
# the full bend meets that down to a rho of -0.99. It is taken if it saves more than the usual step between two probes.
_GENTLE, _WORTH_A_GENTLE_BEND = 0.3, 0.9
_PROBES = np.array([1.5, 2.1, 2.6, 3.1, 3.6, 4.2, 5.0, 6.2, 8.5, 13.0, 22.0, 36.0])

# The search for the damping tries these logs of the distance from a pole: to the right of both poles, to their left,
# and between them. It then looks closer around the best.
_SIDES = np.repeat([1.0, -1.0, 0.0], [10, 10, 4])
_COARSE = 2.8 * np.r_[np.arange(10) - 2.5, np.arange(10) - 2.5, np.arange(4) - 1.5]
_CLOSER = np.linspace(-2.9, 2.9, len(_COARSE))


class Contour(Formula):
    """`w = centre + width (i cos(angle) sinh(t) + sin(angle) (cosh(t) - 1))`, for `t` from `-reach` to `reach`.

    The payoff has two legs, with the exponents `w` and `1 - w`. The centre's place among the poles at 0 and 1 decides
    which option the integral gives. `unseen` bounds what revivals (see `revivals.py`) add beyond the reach.
    """

    centre: Scalar
    width: Scalar
    sine: Scalar
    reach: Scalar
    needed: Scalar = 0.0
    unseen: Scalar = 0.0

    method = "fourier"

    @classmethod
    def place(cls, problem: Problem, wing: Array = None) -> Self:
        """It bends to the better side. Given a `wing` of 1 or -1 it bends to that side, and gently if it must."""
        centre, deviation, log_peak = _lowest_peak(problem)
        sine = math.sin(0.5 * problem.law.returns.cone)
        sines = np.array([sine, -sine]) if wing is None else wing * np.array([sine, _GENTLE * sine])
        wings = cls(centre, _WIDTH * deviation, sines[:, None] if sine else np.zeros((1, 1)), None)
        w, slope = wings.point(_PROBES)
        log_sizes = kept(_log_size(problem, w) + 0.5 * elementary.log(slope.norm() / wings.width**2) - log_peak).T
        beyond = np.append(_PROBES[1:], _PROBES[-1])[:, None]
        reaches = largest_row(jnp.where(log_sizes > _NEGLIGIBLE, beyond, _PROBES[0]))
        if not sine:
            return wings.replace(sine=0.0, reach=reaches[0])._past_revivals(problem, deviation, log_peak)
        effort = reaches + largest_row(jnp.where(log_sizes > 0, log_sizes, 0.0))
        first = effort[0] <= effort[1] + (0.0 if wing is None else _WORTH_A_GENTLE_BEND)
        return wings.replace(sine=jnp.where(first, *sines), reach=jnp.where(first, *reaches))

    def _past_revivals(self, problem: Problem, deviation: Array, log_peak: Array) -> Self:
        """Where the integrand revives, spread the nodes evenly, out to the last revival."""
        log_sizes = _log_size(problem, Complex(jnp.full(len(SCAN), self.centre), deviation * SCAN)) - log_peak
        revives = revivals(log_sizes).max() > _NEGLIGIBLE
        last = 1.1 * jnp.where(log_sizes > _NEGLIGIBLE, SCAN, 0.0).max()
        unseen = jnp.exp(log_sizes[len(SCAN) // 2 :].max() + log_peak) * deviation * SCAN[-1]
        even = type(self)(self.centre, deviation * last, 0.0, math.asinh(1.0), 3 * last, unseen)
        return jax.tree.map(lambda *pair: jnp.where(revives, *pair), even, self)

    def point(self, t: Array) -> tuple[Complex, Complex]:
        """The point `w` at each `t`, and `dw / dt` divided by `i`."""
        growth, cosine = jnp.exp(t), jnp.sqrt(1 - self.sine**2)
        sinh, cosh = 0.5 * self.width * (growth - 1 / growth), 0.5 * self.width * (growth + 1 / growth)
        w = Complex(self.centre + self.sine * (cosh - self.width), cosine * sinh)
        return kept((w, Complex(cosine * cosh, -self.sine * sinh)))

    def nodes(self, problem: Problem, points: Points) -> tuple[Complex, Complex]:
        """The nodes `w`, and the factor that multiplies the moment generating function at each."""
        w, slope = self.point(self.reach * points[0])
        sign = _side(problem) if problem.payoff.digital else 1.0
        return w, slope / _poles(problem, w) * (sign * self.reach / (2 * math.pi))

    def values(self, problem: Problem, points: Points) -> PerNode:
        w, factor = self.nodes(problem, points)
        return (planar.exp(kept(log_moment(problem, w))) * factor).real

    def closed(self, problem: Problem) -> Scalar:
        """The residues at the poles between the centre and the option's own strip."""
        rising = _side(problem) > 0
        past_zero, past_one = (jnp.where(rising, self.centre < pole, -1.0 * (self.centre > pole)) for pole in (0, 1))
        if problem.payoff.digital:
            return jnp.abs(past_zero)
        first, second = jnp.abs(problem.legs[:2]) * jnp.append(problem.law.forward, 1.0)[:2]
        return past_one * first - past_zero * second + no_slope_if_absent(problem)

    def floor(self, problem: Problem) -> Scalar:
        has_two_legs = (problem.n_assets == 1) | (problem.strike == 0)
        return jnp.where(has_two_legs & jnp.isfinite(self.centre), super().floor(problem) + self.unseen, jnp.inf)

    def least_nodes(self) -> Array:
        return self.needed


def _side(problem: Problem) -> Array:
    """Whether the option pays as its first leg rises."""
    return problem.payoff.side * jnp.sign(problem.legs[0])


def _exponents(problem: Problem, w: Array) -> list[Array]:
    return [w, float(not problem.payoff.digital) - w][: problem.n_assets]


def log_moment(problem: Problem, w: Array) -> Array:
    first, second = problem.log_legs[:2]
    cumulant = problem.law.returns.cumulant(_exponents(problem, w))
    return cumulant + w * (first - second) + (0.0 if problem.payoff.digital else second)


def _poles(problem: Problem, w: Array) -> Any:
    return w if problem.payoff.digital else w * (w - 1)


def _log_size(problem: Problem, w: Complex) -> Array:
    return log_moment(problem, w).real - 0.5 * elementary.log(_poles(problem, w).norm())


def _lowest_peak(problem: Problem) -> tuple[Array, Array, Array]:
    """The paper's rule for the damping, by a search: the centre, the peak's deviation there, and its log.

    In one variable two rounds of trials are near enough, and compile and run in far less time than Newton's method.
    """

    def heights(w: Array) -> tuple[Array, Array]:
        margins = jax.vmap(lambda each: problem.law.returns.margins(jnp.stack(_exponents(problem, each))))(w)
        margins = jnp.concatenate([margins.T, jnp.ones((1, len(w)))])
        peaks = log_moment(problem, w) - elementary.log(jnp.abs(_poles(problem, w)))
        penalised = peaks - add_rows(margins, of=elementary.log)
        return kept((jnp.where((largest_row(-margins) < 0) & jnp.isfinite(penalised), penalised, jnp.inf), peaks))

    def search(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        sides, logs = state
        distance = jnp.exp(logs)
        w = kept(jnp.where(sides == 0, distance / (1 + distance), (sides > 0) + sides * distance))
        penalised, peaks = heights(w)
        best = jnp.argmin(penalised)
        return (jnp.full_like(sides, sides[best]), logs[best] + _CLOSER), (w, penalised, peaks)

    if problem.damping is None:
        start: tuple[Array, Array] = _SIDES, _COARSE
        w, penalised, peaks = (rounds[-1] for rounds in jax.lax.scan(search, start, length=2)[1])
    else:
        w = -problem.damping[0] * (1 + 1e-3 * np.arange(-1, 2))
        penalised, peaks = heights(w)
    slopes = jnp.diff(penalised) / jnp.diff(w)
    curvature = 2 * jnp.diff(slopes) / (w[2:] - w[:-2])
    best = jnp.argmin(jnp.where(jnp.isfinite(curvature), penalised[1:-1], jnp.inf))
    centre = jnp.where(jnp.isfinite(curvature[best]), w[best + 1], jnp.nan)
    return centre, jax.lax.rsqrt(jnp.maximum(curvature[best], centre**-2)), peaks[best + 1]
