"""The one stage that simulates. It serves `MonteCarlo`, and the contracts that have no smoother formula."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, PerContract
from odhaq_jax.engine import blocks, figures
from odhaq_jax.engine.jets import Jet
from odhaq_jax.engine.problem import Problem
from odhaq_jax.engine.stage import Outcome, Route, Stage, by_level
from odhaq_jax.methods.formula import rounding
from odhaq_jax.methods.marginals.sampling import for_sampling
from odhaq_jax.methods.method import Kind, Method
from odhaq_jax.methods.montecarlo import draws, pathwise
from odhaq_jax.methods.montecarlo.monte_carlo import SCRAMBLINGS, MonteCarlo
from odhaq_jax.methods.montecarlo.paths import coordinates_of
from odhaq_jax.methods.montecarlo.tally import Tally, tally
from odhaq_jax.models.base import Law, Returns
from odhaq_jax.models.copula import CopulaReturns
from odhaq_jax.numerics.batching import choose, each
from odhaq_jax.numerics.packing import pack_rows
from odhaq_jax.numerics.xla import kept, on_cpu
from odhaq_jax.quadrature import sobol

LEVELS = draws.PATH_CHUNK << np.arange(15)  # the draws in each replicate
_MOST_PRICES = 3 * 10**8  # drawn on one level, which keeps a price that cannot converge to some seconds
UNSEEN = 3.0  # An event of this probability over the draws stays out of all of them one time in twenty.


class _Simulated(NamedTuple):
    """A `mean` before discounting, and the parts of its error.

    `spread` is what the draws show, `unseen` is for events that none has met, and `missed` for a tail that they lack.
    """

    mean: Array
    spread: Array
    unseen: Array
    missed: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class Simulation(Stage):
    """The mean of what a contract pays on exact paths. Contracts that differ only in their strike share their draws.

    Each of its `n_levels` doubles the paths. Its state is each contract's hedge, and its error is a bound like any
    other stage's. A `fixed` one has no hedge and one level, of the size that each problem's `sampling` asks for, and
    its error is the half-width of a 95% confidence interval.
    """

    sobol: bool = True
    antithetic: bool = False
    n_levels: int = 1

    name = "monte carlo"
    gain = 2.0
    shares_work = True

    @property
    def costs(self) -> Array:
        """The user has chosen the paths of a fixed simulation, so no budget limits them."""
        return np.zeros(1) if self.fixed else self.replicates * LEVELS[: self.n_levels]

    @property
    def margin(self) -> float:
        """One run in twenty is outside its 95% error, but hardly any is outside twice that."""
        return 2.0 if self.fixed else 1.0

    def prepare(self, problems: Problem) -> tuple[Array, PerContract]:
        return None if self.fixed else kept(each(pathwise.hedge_of, problems)), self.starts(problems)

    def starts(self, problems: Problem) -> PerContract:
        """The first level of each problem whose law is finite."""
        law = problems.law
        suits = jnp.isfinite(pack_rows((law.location, law.forward, law.discount))).all(axis=1) & (problems.budget > 0)
        return self.first_levels(jnp.where(suits, 0.0, np.inf), problems.budget)

    def width(self, problem: Problem) -> Array:
        """How many standard errors the stated error is."""
        return problem.sampling.width if self.fixed else sobol.STANDARD_ERRORS

    def evaluate(self, hedges: Array, problems: Problem, level: Array, chosen: PerContract) -> Outcome:
        shared, positions = pack_rows((problems.law, problems.payoff, problems.sampling)), jnp.arange(len(chosen))

        def simulate_next(state: tuple[PerContract, _Simulated]) -> tuple[PerContract, _Simulated]:
            left, found = state
            first = jnp.argmax(left)
            alike = left & ((shared == shared[first]).all(axis=1) | (positions == first))
            problem = kept(jax.tree.map(lambda leaf: leaf[first], problems))
            return left & ~alike, choose(alike, self._simulate(problem, problems.strike, hedges, alike, level), found)

        start = chosen, _Simulated(*jnp.zeros((4, len(chosen))))
        found = jax.lax.while_loop(lambda state: state[0].any(), simulate_next, start)[1]
        paths = self.draws_in_a_replicate(problems, level) * self.replicates * (1 + self.antithetic)
        value, error, lasting = each(self._conclude, problems, found)
        return Outcome(value, error, lasting, paths.astype(float))

    def differentiate(self, hedges: Array, problems: Problem, levels: PerContract, jet: Jet) -> Array:
        """The mean of the paths' derivatives. Reverse mode passes through one chunk at a time, which bounds memory."""
        randomness = self._randomness(jax.tree.map(lambda leaf: leaf[0], problems.law), None)
        lanes = blocks.lanes_for(problems, randomness.length, self.costs // randomness.length)
        width = jet.width(problems)

        def make_chunk(index: Array) -> draws.RandomChunk:
            return randomness.chunk(index % self.replicates, index // self.replicates)

        def on_chunk(hedge: Array, problem: Problem, chunk: draws.RandomChunk) -> Array:
            def total(hedge: Array, moved: Problem) -> Array:
                paths = draws.draw(moved.law, moved.payoff, chunk, self.antithetic)
                return pathwise.paid(moved, hedge, paths.level).mean(axis=0).sum()

            return jet.of(functools.partial(figures.figures, total, hedge), problem)

        def at_level(level: Array, chosen: PerContract) -> Array:
            sums = lanes.add_up(on_chunk, make_chunk, level, (width,), chosen, hedges, problems)
            return sums / jnp.asarray(self.costs)[level]

        return by_level(at_level, levels, width)

    @property
    def replicates(self) -> int:
        if not self.sobol:
            return 1
        return SCRAMBLINGS if self.fixed else sobol.REPLICATES

    def draws_in_a_replicate(self, problem: Problem, level: Array) -> Array:
        """For one problem or a batch."""
        return problem.sampling.draws.astype(int) if self.fixed else jnp.asarray(LEVELS)[level]

    def _randomness(self, law: Law, seed: Array) -> draws.Randomness:
        return draws.Randomness.of(draws.dimension_of(law), draws.chunk_length(law), seed, self.replicates, self.sobol)

    def _simulate(self, problem: Problem, strikes: Array, hedges: Array, alike: Array, level: Array) -> _Simulated:
        """For the rows that are `alike`, which have the law and the payoff of `problem`, and their own `strikes`."""
        returns, can_draw = for_sampling(problem.law.returns)
        law, count = problem.law.replace(returns=returns), self.draws_in_a_replicate(problem, level)
        randomness = self._randomness(law, problem.sampling.seed if self.fixed else None)
        lanes = chunks_in_a_step(draws.chunk_length(law) * math.prod(law.forward.shape))

        def draw_chunk(replicate: Array, number: Array) -> draws.Paths:
            return draws.draw(law, problem.payoff, randomness.chunk(replicate, number), self.antithetic)

        def draw_step(replicate: Array, step: Array) -> draws.Paths:
            chunks = each(functools.partial(draw_chunk, replicate), step * lanes + jnp.arange(lanes))
            return kept(jax.tree.map(lambda leaf: leaf.swapaxes(0, 1).reshape(leaf.shape[1], -1), chunks))

        def paid(row: Array, underlying: Array) -> Array:
            hedge = None if hedges is None else hedges[row]
            return pathwise.paid(problem.replace(strike=strikes[row]), hedge, underlying)

        payoffs, cap = tally(draw_step, paid, alike, self.replicates, count * can_draw)
        found = self._with_errors(problem, payoffs, cap, count)
        return jax.tree.map(lambda part: jnp.where(can_draw, jnp.broadcast_to(part, alike.shape), jnp.nan), found)

    def _with_errors(self, problem: Problem, payoffs: Tally, cap: Tally, count: Array) -> _Simulated:
        law, payoff = problem.law, problem.payoff
        width = self.width(problem)

        # An event that no draw has met could pay as much as the assets cost. A hedge hides how few draws pay, and
        # Sobol replicates of a digital can agree exactly, so those always allow for one.
        unseen = UNSEEN * problem.notional / (self.replicates * count)
        if self.fixed and not payoff.digital:
            stake = (jnp.max if payoff.rainbow else jnp.sum)(jnp.abs(payoff.weights) * law.mean)
            unseen = payoffs.sparse * UNSEEN * stake / (self.replicates * count)

        # The cap's true mean is known. Paths that fall well short of it have missed a tail that the payoff shares.
        shortfall = draws.cap_of(payoff).level(law.mean) - cap.mean
        missed = jnp.where(shortfall > self.margin * width * cap.standard_error, shortfall, 0.0)
        return _Simulated(payoffs.mean, width * payoffs.standard_error, unseen, missed)

    def _conclude(self, problem: Problem, found: _Simulated) -> tuple[Array, Array, Array]:
        value, spread, unseen, missed = (problem.law.discount * part[None] for part in found)
        if self.fixed:
            error = spread + unseen + missed
            return value, jnp.where(jnp.isnan(error), jnp.inf, error), jnp.zeros(1)
        floor = problem.law.discount * rounding(problem)
        return figures.assess(problem, jnp.zeros(1), value, jnp.hypot(spread, unseen) + missed, abs(value), floor)


def monte_carlo_stages(kind: Kind, method: MonteCarlo) -> Route:
    _check_sampling(kind.returns)
    return (Simulation(fixed=True, sobol=bool(method.sobol), antithetic=bool(method.antithetic)),)


def sampled_stages(kind: Kind, method: Method | None) -> Route:
    try:
        _check_sampling(kind.returns)
    except ValueError as error:
        reason = "an Asian on several assets is priced on paths, and this model has no exact sampling"
        raise ValueError(reason) from error
    prices = sobol.REPLICATES * LEVELS * kind.n_fixings * kind.n_assets
    return (Simulation(n_levels=max(int(np.sum(prices <= _MOST_PRICES)), 1)),)


@functools.lru_cache(256)
def _check_sampling(returns: Returns) -> None:
    """Raise `ValueError` if the `returns` cannot be sampled. A copula is drawn from tables, whatever its margins."""
    if not isinstance(returns, CopulaReturns):
        coordinates_of(returns, 1)


def chunks_in_a_step(size: int) -> int:
    """Of so many numbers each. A CPU is fastest on one. A GPU needs many, which are the same draws in wider arrays."""
    if on_cpu():
        return 1
    device = blocks.sizes()
    return min(max(device.step // size, 1), device.run)
