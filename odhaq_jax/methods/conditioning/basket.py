"""A basket has a closed form along one direction, and is smooth in the others (Choi 2018)."""

import itertools
from typing import ClassVar, Self

import jax
import jax.numpy as jnp

from odhaq_jax.arrays import Array, PerNode, Points, Scalar
from odhaq_jax.engine.problem import Problem
from odhaq_jax.methods.conditioning import roots
from odhaq_jax.methods.conditioning.conditioned import Conditioned, Normals
from odhaq_jax.methods.conditioning.factors import Factors, principal
from odhaq_jax.numerics import elementary, linalg, normal
from odhaq_jax.numerics.linalg import dot, root_of
from odhaq_jax.numerics.reductions import add_rows, largest_row, mix_rows
from odhaq_jax.numerics.xla import kept

# The line is the direction that is integrated in closed form. A leg that hardly moves along it, but can reach the
# strike alone, makes a kink in the other directions. So the line is turned until each leg has the share `_LEAN` of the
# largest slope, by an angle whose tangent is at most `_LARGEST_TURN`.
# Tuned: see `python -m benchmarks.constants conditioning.basket`.
_LEAN, _LARGEST_TURN = 0.3, 0.33
# Cosines between the line and the steepest direction: below the first, the other axes are too steep for a grid, and
# above the second, folding gains nothing.
_POOR_ALIGNMENT, _GOOD_ALIGNMENT = 0.08, 0.9
# The share of a grid's estimate that counts for each unit of bend, and the least share without a random clock and
# with one. `python -m benchmarks.errors.tuning` measures them.
SHARE_PER_BEND, LEAST_SHARE, LEAST_SHARE_ON_A_CLOCK = 0.24, 0.025, 0.5
_FURTHEST_CROSSING, _FAR_ROOT = 6.0, 3.0  # deviations
_NODES_ON_THE_FRONT = 50  # enough for their scatter to show
EXACT_ROOT = 1e-6  # a last Newton step that leaves a root right to rounding


class Line(Factors):
    """The first factor is the line. `alignment` is that of the monotone line, and `last_step` ends the root search.

    `root_blur` is the share of the integral by which the roots' errors may move it.
    """

    alignment: Array = None
    last_step: Array = None
    root_blur: Array = None
    least_nodes: Array = None

    def moved(self, returns: object) -> Self:
        return super().moved(returns).replace(last_step=EXACT_ROOT)


class MonotoneBasket(Conditioned):
    """The first factor moves every leg the same way, so the basket crosses the strike once."""

    folds: ClassVar[bool] = False

    @classmethod
    def factorise(cls, problem: Problem) -> Line:
        root, exposure = root_of(problem.law.returns.corr), _exposure(problem)
        steepest, monotone = (linalg.unit(dot(each, root)) for each in (exposure, _nearest_monotone(problem, exposure)))
        factors = principal(root, jnp.abs(exposure), steepest if cls.folds else monotone)
        return Line(factors.loadings, factors.rotation, factors.own, dot(steepest, monotone), *root_search(problem))

    def floor(self, problem: Problem) -> Scalar:
        return jnp.where(self.factors.alignment > _POOR_ALIGNMENT, super().floor(problem), jnp.inf)

    def caution(self, problem: Problem) -> Scalar:
        """Where the bend is small, each surplus is a small share of the last, and so is the error that is left."""
        least = LEAST_SHARE_ON_A_CLOCK if problem.law.returns.clock.random else LEAST_SHARE
        return jnp.clip(SHARE_PER_BEND * self.bend(problem), least, 1.0)

    def bend(self, problem: Problem) -> Scalar:
        """How fast the root moves across the line: as the legs' shares change, and as the line is not the steepest.

        The first part is the largest ratio of a leg's variance off the line to its slope along it. The second is the
        share of the basket's own variance that lies off the line.
        """
        returns, along = problem.law.returns, jnp.abs(self.factors.loadings[:, 0]) + 1e-300
        by_legs = largest_row(returns.volatility * jnp.sqrt(returns.clock.mean) * (1 / along - along))
        return by_legs + 1 - self.factors.alignment**2

    def blur(self) -> Array:
        return self.factors.root_blur

    def _line(self, normals: Normals, problem: Problem, points: Points) -> roots.Exponentials:
        first, others = self.factors.loadings[:, :1], self.factors.loadings[:, 1:]
        centres = kept(normals.centre + normals.deviation * mix_rows(others, points[: others.shape[1]]))
        return roots.Exponentials(problem.payoff.weights[:, None], centres, normals.deviation * first, problem.strike)

    def given(self, normals: Normals, problem: Problem, points: Points) -> PerNode:
        line = self._line(normals, problem, points)
        root = roots.only_root(line, self.factors.last_step)
        exercised = normal.below(-self.side * root)
        if problem.payoff.digital:
            return exercised

        def received(amount: Array, centre: Array, slope: Array) -> Array:
            return amount * normal.lognormal_mean(centre, slope) * normal.below(self.side * (slope - root))

        return self.side * (add_rows(line.amounts, line.centres, line.slopes, of=received) - line.strike * exercised)


class SteepBasket(MonotoneBasket):
    """For a line far from the steepest direction. The other axes are then so steep that they need Sobol points."""

    floor = Conditioned.floor

    @classmethod
    def factorise(cls, problem: Problem) -> Line:
        """All of gamma comes from a band about `alignment` wide. Too few points would miss it, and report no error."""
        line = super().factorise(problem)
        nodes = _NODES_ON_THE_FRONT / (jnp.abs(line.alignment) + 1e-300)
        return line.replace(least_nodes=nodes * (problem.risk is not None))

    def least_nodes(self) -> Array:
        return self.factors.least_nodes


class FoldedBasket(MonotoneBasket):
    """On the steepest line, which may cross the strike several times, as when correlations near one pull legs apart."""

    folds = True

    def floor(self, problem: Problem) -> Scalar:
        return jnp.where(self.factors.alignment < _GOOD_ALIGNMENT, Conditioned.floor(self, problem), jnp.inf)

    def given(self, normals: Normals, problem: Problem, points: Points) -> PerNode:
        line = self._line(normals, problem, points)
        legs, total = line.amounts * normal.lognormal_mean(line.centres, line.slopes), line.zeros()
        for low, high in itertools.pairwise(roots.breakpoints(line)):
            value = normal.between(low, high)
            if not problem.payoff.digital:
                moments = legs * normal.between(low - line.slopes, high - line.slopes)
                value = self.side * (add_rows(moments) - line.strike * value)
            total += jnp.where(self.side * line.excess(0.5 * (low + high)) > 0, value, 0.0)
        return total


class FlatBasket(FoldedBasket):
    """A folded basket whose assets share one factor, close to its line, so that a grid has no kink to miss."""

    def floor(self, problem: Problem) -> Scalar:
        one_factor = jnp.abs(problem.law.returns.corr).min() > 1 - 1e-12
        on_the_line = jnp.abs(self.factors.loadings[0, 0]) > _GOOD_ALIGNMENT
        return jnp.where(one_factor & on_the_line, super().floor(problem), jnp.inf)


def root_search(problem: Problem) -> tuple[Array, Array]:
    """The last step of the search, and the share of the integral that the root's error may then move.

    That error is below the square of the last step. A digital feels it once, times the root's distance in deviations,
    which is seldom more than three. An option pays nothing at its root, so it feels half the square of that.
    """
    accuracy = jnp.minimum(problem.accuracy, 1e-3)
    step = 0.05 * jnp.sqrt(accuracy) if problem.payoff.digital else 0.2 * jnp.sqrt(jnp.sqrt(accuracy))
    felt = _FAR_ROOT * step**2
    return step, felt if problem.payoff.digital else 0.5 * felt**2


def _exposure(problem: Problem) -> Array:
    """Each leg's amount times its deviation, near the likeliest point where the basket meets the strike."""
    law, returns = problem.law, problem.law.returns
    deviation = returns.volatility * jnp.sqrt(returns.clock.mean)
    amounts, long = (
        problem.payoff.weights * jnp.exp(law.location + returns.skew * returns.clock.mean),
        problem.legs > 0,
    )

    def approach(_: Array, scores: Array) -> Array:
        legs = jnp.append(amounts * jnp.exp(deviation * scores), -problem.strike)
        gain, loss = add_rows(legs * long) + 1e-150, 1e-150 - add_rows(legs * ~long)
        slope = (legs / jnp.where(long, gain, loss))[:-1] * deviation
        towards = dot(slope, returns.corr)
        steepness = jnp.sqrt(jnp.abs(dot(slope, towards)) + 1e-150)
        distance = (dot(slope, scores) - elementary.log(gain / loss)) / steepness
        return 0.3 * scores + 0.7 * towards * (jnp.clip(distance, -_FURTHEST_CROSSING, _FURTHEST_CROSSING) / steepness)

    scores = jax.lax.fori_loop(0, 3, approach, jnp.zeros_like(amounts))
    return linalg.unit(amounts * jnp.exp(deviation * scores) * (deviation + 1e-12))


def _nearest_monotone(problem: Problem, exposure: Array) -> Array:
    """The exposure nearest to the given one along whose steepest direction every leg rises.

    Each step fixes the flattest leg at the least slope allowed, as in an active-set method.
    """
    signs, identity = jnp.sign(problem.payoff.weights), jnp.eye(len(exposure))
    corr, size = problem.law.returns.corr * signs * signs[:, None] + 1e-13 * identity, jnp.abs(exposure)
    matters = (signs != 0) & (problem.law.returns.volatility > 0)

    def flattest(amounts: Array, held: Array, least: Array) -> Array:
        slopes = jnp.where(matters & ~held, dot(amounts, corr), jnp.inf)
        lowest = -largest_row(-slopes)
        return (slopes == lowest) & (lowest < least)

    def turn(state: tuple[Array, ...]) -> tuple[Array, ...]:
        held = state[1] | state[2]
        targets = jnp.stack([-dot(size, corr), jnp.ones_like(size)], axis=1) * held[:, None]
        level, per_lean = linalg.solve(jnp.where(held & held[:, None], corr, identity), targets)[0].T
        slopes = dot(size + level, corr)
        affordable = _LARGEST_TURN * jnp.sqrt(jnp.abs(dot(size + level, slopes)) / (add_rows(per_lean) + 1e-300))
        lean = jnp.minimum(_LEAN * largest_row(slopes), affordable).clip(1e-13)
        amounts = size + level + lean * per_lean
        return amounts, held, flattest(amounts, held, 0.999 * lean)

    none = jnp.zeros(len(size), bool)
    start: tuple[Array, ...] = size, none, flattest(size, none, 0.1 * largest_row(dot(size, corr)) + 1e-13)
    return signs * jax.lax.while_loop(lambda state: add_rows(1.0 * state[2]) > 0, turn, start)[0]
