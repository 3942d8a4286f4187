"""Greeks. Each derivative of the integrand is one more output for the rule, which refines it and reports its error."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from odhaq_jax.formula.terms import Closed
from odhaq_jax.models.base import Law, Model, law_at
from odhaq_jax.numerics.compiling import cold_jit, host_jit
from odhaq_jax.numerics.packing import Packed, pack
from odhaq_jax.numerics.pytree import Array, Pytree, require, static
from odhaq_jax.pricing.measures import Prices, in_batches
from odhaq_jax.pricing.request import Request, Slice
from odhaq_jax.pricing.survey import Survey

MAX_PARAMETERS = 3000
_SMALLEST_MOVE = 0.25  # of a model parameter, in judging whether the error of its sensitivity matters


class Sensitivities(Pytree):
    """Each has the option's shape, followed by that of what it is taken with respect to.

    `delta` and `gamma` are by the spots of all the model's assets. `theta` is per year of time passing, and `rho`
    per unit of a parallel shift of the rate. `model` has the model's fields, and holds the derivative by each with
    the others fixed. In a symmetric matrix, an entry is the derivative by it and its mirror image together, and a
    correlation's diagonal is zero.
    """

    value: Array
    delta: Array
    gamma: Array
    theta: Array
    rho: Array
    model: Any


class Greeks(Sensitivities):
    """`error` holds the error of each figure. `converged` is true where all of them meet the tolerance.

    A derivative may be off by `rtol` of itself, plus what would shift the price by its own tolerance over a typical
    move, such as one standard deviation of a spot.
    """

    error: Sensitivities
    converged: Array
    evaluations: int
    method: str = static()


def survey_greeks(request: Request, method: Any) -> Greeks:
    request.without_idle_assets()
    groups = _parameter_groups(request.model)
    require(groups.max() < MAX_PARAMETERS, f"greeks have a limit of {MAX_PARAMETERS:,} model parameters")
    slices = list(request.slices(flexible=True))
    survey = Survey(request, method, slices, lambda part: _Derivatives(request, groups, part))
    value, error = (_arrange(request, groups, rows) for rows in (survey.value, survey.error))
    outcome = Sensitivities(*error), survey.converged("greek"), survey.evaluations, survey.method
    return Greeks(*(value + outcome))


class _Derivatives(Prices):
    """The rows are the price, theta, rho, the deltas, the parameters that matter, and a triangle of gammas."""

    def __init__(self, request: Request, groups: Array, part: Slice) -> None:
        super().__init__(part)
        assets = np.array(request.assets)
        packed = pack((request.model, request.market, part.maturity))
        tangents = np.asarray(_law_tangents(packed, assets, groups, int(groups.max()) + 1))
        matters = np.count_nonzero(tangents, axis=1) > 0
        matters[: 2 + len(assets)] = True
        self._tangents, self._spots = jnp.asarray(tangents[matters]), request.market.spot[assets]
        pairs = np.triu_indices(len(assets))
        self._kept = np.r_[True, matters, np.ones(len(pairs[0]), bool)]
        self.rows = int(self._kept.sum())
        sizes = np.full(groups.max() + 1, _SMALLEST_MOVE)
        np.maximum.at(sizes, groups, np.abs(pack(request.model).vector))
        maturity, moves = max(part.maturity, 1e-30), self._spots * part.contract.deviations
        rate = part.contract.deviations.mean() / maturity
        self._moves = np.r_[1.0, maturity, rate, moves, sizes, moves[pairs[0]] * moves[pairs[1]]][self._kept, None]

    def allowed(self, values: Array) -> Array:
        allowed = self.tolerance.rtol * np.abs(values) + self.tolerance.at(values[0]) / self._moves
        allowed[0] = self.tolerance.at(values[0])
        return allowed

    def closed(self, closed: Closed, strikes: Array) -> Array:
        problem = pack((closed, self.contract.law, self.contract.payoff))
        rows = in_batches(lambda batch: _closed_rows(problem, self._tangents, batch[0]), strikes[None], 64)
        # A closed form is piecewise linear in the spots, and so has no gamma.
        return np.concatenate([rows, np.zeros((self.rows - len(rows), len(strikes)))])

    def kernel(self, problem: Packed) -> Callable[[Array], Array]:
        return functools.partial(_integrand_rows, problem, self._tangents, self._spots)

    def publish(self, figures: Array) -> Array:
        full = np.zeros((len(figures), len(self._kept), figures.shape[-1]))
        full[:, self._kept] = figures
        return full


def _parameter_groups(model: Model) -> Array:
    """Number the entries of the flattened model. Mirror images in a symmetric matrix share a number."""
    groups, count = [], 0
    for path, leaf in jax.tree.leaves_with_path(model):
        numbers = np.arange(np.size(leaf)).reshape(np.shape(leaf))
        name = getattr(path[-1], "name", "")
        if (name.endswith("corr") or name == "Delta") and numbers.ndim == 2 and np.allclose(leaf, leaf.T):
            numbers = np.unique(np.minimum(numbers, numbers.T), return_inverse=True)[1]
        groups.append(count + numbers.ravel())
        count += numbers.max(initial=-1) + 1
    return np.concatenate(groups)


def _arrange(request: Request, groups: Array, rows: Array) -> tuple[Any, ...]:
    shape, assets, n_assets = request.shape, np.array(request.assets), request.model.n_assets
    figures = rows.T.reshape(*shape, -1)
    ends = np.cumsum([3, len(assets), groups.max() + 1])
    _, deltas, by_parameter, gammas = np.split(figures, ends, axis=-1)
    delta, gamma = np.zeros((*shape, n_assets)), np.zeros((*shape, n_assets, n_assets))
    first, second = (assets[index] for index in np.triu_indices(len(assets)))
    delta[..., assets], gamma[..., first, second], gamma[..., second, first] = deltas, gammas, gammas
    leaves, structure = jax.tree.flatten(request.model)
    pieces = np.split(by_parameter[..., groups], np.cumsum([np.size(leaf) for leaf in leaves])[:-1], axis=-1)
    model = jax.tree.unflatten(
        structure, [p.reshape(shape + np.shape(leaf))[()] for p, leaf in zip(pieces, leaves, strict=True)]
    )
    value, theta, rho = (figures[..., k][()] for k in range(3))
    return value, delta, gamma, theta, rho, model


@jax.jit(static_argnums=3)
def _law_tangents(inputs: Packed, assets: Array, groups: Array, n_groups: int) -> Array:
    """How the flattened law moves with time, the rate, each of the option's spots and each parameter: a row each."""
    model, market, maturity = inputs.unpack()
    parameters, unravel = ravel_pytree(model)

    def flat_law(moves: Array) -> Array:
        time, rate, spots, by_group = jnp.split(moves, np.cumsum([1, 1, len(assets)]))
        law = law_at(unravel(parameters + by_group[groups]), market, maturity - time[0]).take(assets)
        carry = rate[0] * maturity
        law = _grown(law, carry + jnp.log1p(spots / market.spot[assets]))
        return pack(law.replace(discount=law.discount * jnp.exp(-carry)), jnp).vector

    return jax.jacfwd(flat_law)(jnp.zeros(2 + len(assets) + n_groups)).T


def _grown(law: Law, log_factor: Array) -> Law:
    return law.replace(location=law.location + log_factor, forward=law.forward * jnp.exp(log_factor))


def _first_order(function: Callable[[Law], Array], law: Law, tangents: Array) -> Array:
    packed = pack(law, jnp)
    value, slope = jax.linearize(lambda vector: function(packed.replace(vector=vector).unpack()), packed.vector)
    return jnp.concatenate([value[None], jax.vmap(slope)(tangents)])


@cold_jit
def _closed_rows(problem: Packed, tangents: Array, strikes: Array) -> Array:
    closed, law, payoff = problem.unpack()
    return _first_order(lambda each: each.discount * closed.values(each, payoff, strikes), law, tangents)


@host_jit
def _integrand_rows(problem: Packed, tangents: Array, spots: Array, points: Array) -> Array:
    term, chart, law, payoff, strikes = problem.unpack()
    nodes, still = chart.nodes(points), jnp.zeros(len(spots))

    def values(term: Any, law: Law) -> Array:
        return law.discount * term.values(law, payoff, strikes, nodes)

    def gamma(first: Array, second: Array) -> Array:
        def delta(moves: Array) -> Array:
            return jax.jvp(lambda each: values(term, _grown(law, jnp.log1p(each / spots))), (moves,), (first,))[1]

        return jax.jvp(delta, (still,), (second,))[1]

    gammas = jax.vmap(gamma)(*(np.eye(len(spots))[index] for index in np.triu_indices(len(spots))))
    rows = jnp.concatenate([_first_order(lambda each: values(term.moved(each), each), law, tangents), gammas])
    return rows.reshape(-1, points.shape[1])
