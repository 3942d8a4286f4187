"""The stages that price an American. The size of an array is static, so each resolution is a stage of its own."""

import dataclasses
import functools
from collections.abc import Callable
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
        found = _figures(boundary.boundary_values, functools.partial(boundary.with_derivatives, fixed), problem)
        value, bound = found[0], boundary.boundary_error(fixed, _terms(problem))
        error = bound[None]
        if problem.risk is not None:
            gaps = _GREEKS_MARGIN * jnp.abs(found[1:, 1:] - value[1:]).sum(axis=0)
            error = jnp.append(bound, gaps + bound / problem.risk.moves)
        return value, jax.lax.stop_gradient(error), jnp.zeros_like(value)


@dataclasses.dataclass(frozen=True)
class Lattice(SimpleStage):
    """It takes about so many `steps` to the maturity."""

    steps: int

    name = "lattice"
    reversible = False

    @property
    def costs(self) -> Array:
        return np.array([round(self.steps * lattice.COARSER.sum()) * lattice.node_count(self.steps)])

    @property
    def default_budget(self) -> float:
        return 5e7  # A node is far cheaper than an integrand. This much pays for all but the finest lattice.

    def place(self, problem: Problem) -> tuple[Any, Array]:
        return (), jnp.array(True)

    def outcome(self, state: Any, problem: Problem, level: Array) -> tuple[Figures, Figures, Figures]:
        def on_each(_: None, terms: ExerciseTerms) -> Array:
            counts = self.steps * lattice.COARSER
            return jax.lax.map(lambda steps: lattice.lattice_value(terms, steps, self.steps), counts)

        found, floor = _figures(on_each, lambda _: None, problem), lattice.lattice_floor(_terms(problem), self.steps)
        lasting = floor[None] if problem.risk is None else floor / jnp.append(1.0, problem.risk.moves)
        return found[0], *jax.lax.stop_gradient((lattice.lattice_error(found) + lasting, lasting))


def american_stages(kind: Kind, method: Method | None) -> Route:
    """A market with dates has no smooth boundary. A flat one needs the lattice only for two boundaries or no noise."""
    lattices = Lattice(1024), Lattice(4096), Lattice(16384), Lattice(65536, reserve=True)
    return lattices if kind.has_dates else (ExerciseBoundary(12), ExerciseBoundary(32), *lattices)


def _terms(problem: Problem) -> ExerciseTerms:
    assert isinstance(problem, ExerciseProblem)
    law = problem.law
    columns = (each[:, 0] for each in (law.times, law.forward, law.discounts, law.cash))
    return ExerciseTerms._make([*columns, law.sigma[0], problem.strike, problem.payoff.side])


def _figures(function: Callable[[Any, ExerciseTerms], Array], state_of: Callable[[ExerciseTerms], Any], problem: Problem) -> Array:
    """A row of figures for each of the values of `function`, which are already discounted.

    Its first argument is the `state_of` the terms, which the spot does not move. A model of many assets has thousands
    of parameters, but only one volatility matters, so it alone is differentiated.
    """
    if problem.risk is None:
        return function(state_of(_terms(problem)), _terms(problem))[:, None]
    law, tangents = problem.law, problem.risk.tangents
    by_sigma = pack(jax.tree.map(jnp.zeros_like, law).replace(sigma=jnp.ones(1)))
    fewer = problem.replace(risk=problem.risk._replace(tangents=jnp.vstack([tangents[:_MARKET_MOVES], by_sigma])))
    found = figures.figures(
        lambda state, moved: function(state, _terms(moved)) / moved.law.discount,
        None,
        fewer,
        lambda _, moved: state_of(_terms(moved)),
    )
    vega, sigmas = found[:, -2:-1], packing_of(law).unpack(tangents[_MARKET_MOVES:]).sigma[:, 0]
    return jnp.hstack([found[:, :-2], vega * sigmas, found[:, -1:]])
