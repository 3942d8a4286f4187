"""The Greeks of a simulated contract with dates.

First derivatives are those of the paths. A minimum has kinks that no second derivative of a path would see, so gamma is
a central difference of those deltas, on the same paths. The difference's own error is estimated too.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, Figures, PerAsset
from odhaq_jax.engine.path_problem import PathProblem
from odhaq_jax.models.paths import PathLaw
from odhaq_jax.numerics.packing import pack, packing_of

Means = Callable[[PathLaw, Any, bool], tuple[Array, tuple[Any, Any]]]
"""From a law, its process if that is known, and whether to differentiate in reverse mode.

It gives the means as `[replicate, course]`, with their sums and the process.
"""

_FEW_ASSETS = 3  # For up to so many deltas, forward mode runs as fast as reverse mode, and has less to compile.


def with_greeks(means: Means, problem: PathProblem, bumps: PerAsset) -> tuple[Array, Figures, Any]:
    """The figures as `[replicate, course, figure]`, the bias that the spots' `bumps` leave, and the rest."""
    packing, tangents, count = packing_of(problem.law), problem.risk.tangents, problem.n_assets

    def of_moves(moves: Array) -> tuple[Array, Any]:
        found = means(packing.unpack(pack(problem.law) + moves @ tangents), None, True)
        return found[0], found

    slopes, (values, (sums, process)) = jax.jacfwd(of_moves, has_aux=True)(jnp.zeros(len(tangents)))

    def of_spots(moves: PerAsset) -> tuple[Array, Array]:
        return (means(problem.law_with_spots_moved(moves), process, count > _FEW_ASSETS)[0],) * 2

    # The paths do not depend on the spots, so all the bumps share them.
    shifts = jnp.concatenate([jnp.diag(bumps), -jnp.diag(bumps)])
    deltas, bumped = jax.vmap(jax.jacfwd(of_spots, has_aux=True), out_axes=-1)(shifts)
    gammas = (deltas[..., :count] - deltas[..., count:]) / (2 * bumps)

    # A second difference of the prices has half the bias of a difference of the deltas.
    second = (bumped[..., :count] + bumped[..., count:] - 2 * values[..., None]) / bumps**2
    own = 2 * jnp.abs((jnp.diagonal(gammas, axis1=-2, axis2=-1) - second)[:, -1].mean(axis=0))
    rows, columns = np.triu_indices(count)
    upper, lower = gammas[..., rows, columns], gammas[..., columns, rows]
    bias = jnp.sqrt(own[rows] * own[columns]) + 0.5 * jnp.abs((upper - lower)[:, -1].mean(axis=0))
    figures = jnp.concatenate([values[..., None], slopes, 0.5 * (upper + lower)], axis=-1)
    return figures, jnp.append(jnp.zeros(1 + len(tangents)), bias), (sums, process)
