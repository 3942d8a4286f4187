"""The stages that price an American. The size of an array is static, so each resolution is a stage of its own."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, Figures
from odhaq_jax.engine import figures
from odhaq_jax.engine.exercise_problem import ExerciseProblem
from odhaq_jax.engine.problem import Problem
from odhaq_jax.engine.stage import Route, SimpleStage
from odhaq_jax.methods.american import boundary, lattice
from odhaq_jax.methods.american.terms import ExerciseTerms
from odhaq_jax.methods.method import Kind, Method
from odhaq_jax.numerics.packing import pack, packing_of

_MARKET_MOVES = 3  # The first derivatives are by time, the rate and the spot, and then by the model's parameters.
_FIRST, _SECOND = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12  # differences on five nodes
_BUMP = 1e-3  # of a typical move
_LEAST_NODE = 1e-5  # A smaller move of the spot would be lost in rounding.
_GREEKS_MARGIN = 2  # on the gap between two resolutions of the boundary


@dataclasses.dataclass(frozen=True)
class ExerciseBoundary(SimpleStage):
    """The boundary is found at `size` times."""

    size: int

    name = "exercise boundary"

    @property
    def costs(self) -> Array:
        return np.array([5 * self.size * (self.size + 2)])  # About four steps of Newton's method, and the check.

    def place(self, problem: Problem) -> tuple[Any, Array]:
        return (), boundary.has_one_boundary(_terms(problem), self.size)

    def outcome(self, state: Any, problem: Problem, level: Array) -> tuple[Figures, Figures, Figures]:
        fixed = boundary.find_boundary(_terms(problem), self.size)
        bound = boundary.boundary_error(fixed, _terms(problem))

        def follow(_: Any, moved: Problem) -> boundary.Boundary:
            return boundary.with_derivatives(fixed, _terms(moved))

        def values(state: boundary.Boundary, moved: Problem) -> Array:
            return boundary.boundary_values(state, _terms(moved)) / moved.law.discount

        if problem.risk is None:
            return boundary.boundary_values(follow(None, problem), _terms(problem))[:1], bound[None], jnp.zeros(1)
        fewer = problem.replace(risk=problem.risk._replace(tangents=_market_and_sigma(problem)))
        found = _by_all_parameters(figures.figures(values, None, fewer, follow), problem)
        gaps = _GREEKS_MARGIN * jnp.abs(found[1:, 1:] - found[0, 1:]).sum(axis=0)
        error = jax.lax.stop_gradient(jnp.append(bound, gaps + bound / problem.risk.moves))
        return found[0], error, jnp.zeros_like(error)


@dataclasses.dataclass(frozen=True)
class Lattice(SimpleStage):
    """It takes about so many `steps` to the maturity."""

    steps: int

    name = "lattice"

    @property
    def costs(self) -> Array:
        return np.array([round(self.steps * lattice.COARSER.sum()) * lattice.node_count(self.steps)])

    @property
    def default_budget(self) -> float:
        return 1.5e8  # A node is far cheaper than an integrand. This much pays for every lattice in turn.

    def place(self, problem: Problem) -> tuple[Any, Array]:
        return (), jnp.array(True)

    def outcome(self, state: Any, problem: Problem, level: Array) -> tuple[Figures, Figures, Figures]:
        counts, terms, held = self.steps * lattice.COARSER, _terms(problem), jax.lax.stop_gradient(problem)
        lasting = lattice.lattice_floor(_terms(held), self.steps)[None]
        if problem.risk is None:
            coarser = jax.lax.map(functools.partial(lattice.lattice_value, _terms(held), self.steps // 2), counts[1:])
            found = jnp.append(lattice.lattice_value(terms, self.steps), coarser)[:, None]
        else:
            found = jax.lax.map(functools.partial(self._greeks, problem), counts)
            lasting = lasting / jnp.append(1.0, held.risk.moves)
        return found[0], jax.lax.stop_gradient(lattice.lattice_error(found)) + lasting, lasting

    def _greeks(self, problem: Problem, steps: Array) -> Figures:
        """By differences. The spot moves by whole nodes, which leaves the lattice's error as it was.

        Autodiff would divide that error by the square of the spacing, and give a gamma that is off by some percent.
        """
        law, risk, terms = problem.law, problem.risk, _terms(problem)
        node = jnp.maximum(lattice.spacing_of(terms, steps), _LEAST_NODE)
        log_moves = node * np.array([-2, -1, 0, 1, 2])
        # Each forward is a power of the first, which is the spot less its cash dividends.
        first_forward = terms.forward[0]
        powers = risk.growth[0] * first_forward
        by_spot = jax.vmap(lambda move: pack(law.grown(move * powers)))
        sizes = _BUMP * jnp.stack([terms.maturity, risk.moves[1] + _BUMP, terms.sigma + _BUMP])
        bumps = sizes[:, None] * _market_and_sigma(problem)[np.array([0, 1, 3])]
        laws = jnp.vstack([by_spot(log_moves), pack(law) + bumps, pack(law) - bumps])

        def value_at(vector: Array) -> Array:
            return lattice.lattice_value(_terms(problem.replace(law=packing_of(law).unpack(vector))), self.steps, steps)

        across, up, down = jnp.split(jax.lax.map(value_at, laws), [5, 8])
        first, second = across @ _FIRST / node, across @ _SECOND / node**2
        theta, rho, vega = (up - down) / (2 * sizes)
        delta, gamma = first / first_forward, (second - first) / first_forward**2
        return _by_all_parameters(jnp.stack([across[2], theta, rho, delta, vega, gamma]), problem)


def american_stages(kind: Kind, method: Method | None) -> Route:
    """A market with dates has no smooth boundary. A flat one needs the lattice only for two boundaries or no noise."""
    first = (Lattice(1024),) if kind.has_dates else (ExerciseBoundary(12), ExerciseBoundary(32))
    return *first, Lattice(8192), Lattice(32768, reserve=True)


def _terms(problem: Problem) -> ExerciseTerms:
    assert isinstance(problem, ExerciseProblem)
    law = problem.law
    columns = (each[:, 0] for each in (law.times, law.forward, law.discounts, law.cash))
    return ExerciseTerms._make([*columns, law.sigma[0], problem.strike, problem.payoff.side])


def _market_and_sigma(problem: Problem) -> Array:
    """How the packed law moves with time, the rate, the spot and the asset's volatility.

    A model of many assets has thousands of parameters, but only that one matters, so it alone is differentiated.
    """
    by_sigma = pack(jax.tree.map(jnp.zeros_like, problem.law).replace(sigma=jnp.ones(1)))
    return jnp.vstack([problem.risk.tangents[:_MARKET_MOVES], by_sigma])


def _by_all_parameters(found: Figures, problem: Problem) -> Figures:
    """From figures that end with vega and gamma."""
    sigmas = packing_of(problem.law).unpack(problem.risk.tangents[_MARKET_MOVES:]).sigma[:, 0]
    return jnp.concatenate([found[..., :-2], found[..., -2:-1] * sigmas, found[..., -1:]], axis=-1)
