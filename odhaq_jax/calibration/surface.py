"""Prices of many vanillas in one compiled function, which places its own contours and so never goes stale.

The quotes on one asset, at one maturity and on one side of the forward form a band. A band shares a contour, and
so the values of the characteristic function. Only the strike's phase is computed for each quote.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.calibration.targets import Targets
from odhaq_jax.fourier import contour
from odhaq_jax.fourier.damping import log_peak
from odhaq_jax.fourier.integrand import real_part
from odhaq_jax.fourier.transforms import Orthant
from odhaq_jax.models.base import Model, Returns
from odhaq_jax.numerics.planar import Complex
from odhaq_jax.numerics.pytree import Array, Pytree

MAX_CHUNKS = 64

_CHUNK = 72
_FURTHEST = 24.0  # The payoff's transform alone has fallen by exp(-24) there.
_DISTANCES = 2.0 ** np.arange(-9, 15, 0.25)


class Surface(Pytree):
    """`asset`, `maturity` and `wing`, which is 1 above the forward and -1 below, have an entry for each band.

    The other arrays have one for each quote. `log_strike` is over the forward, `unit` is the discounted forward, and
    `parity` is the quote's side if it is in the money and otherwise zero. All are padded to a few lengths.

    Nodes come in `chunks`, whose number is not compiled in. A `witness` takes another damping, and longer steps that
    reach further, so its difference from the surface shows the error from either cause.
    """

    asset: Array
    maturity: Array
    wing: Array
    band: Array
    log_strike: Array
    unit: Array
    parity: Array
    n_bands: Array
    chunks: Array = np.int64(1)
    witness: Array = np.False_

    def prices(self, model: Model) -> Array:
        """It can be differentiated in forward mode only."""
        returns, charts, drift, forward = jax.vmap(self._place, (None, 0, 0, 0))(
            model, self.asset, self.maturity, self.wing
        )
        # The drift alone decides to which side the phase decays, since the rest of the cumulant grows more slowly.
        branch = jnp.where(drift[self.band] > self.log_strike, -1, 0)
        # A bent contour oscillates less, and can take longer steps.
        n_nodes = self.chunks * _CHUNK
        step = jnp.minimum((1.0 if returns.cone else 0.5) / jnp.sqrt(n_nodes), _FURTHEST / n_nodes)
        step = jnp.where(self.witness, 1.2 * step, step)

        def add_chunk(chunk: Array, total: Array) -> Array:
            points = step * (chunk * _CHUNK + jnp.arange(_CHUNK) + 0.5)
            # Under `vmap`, XLA would fuse the characteristic function into the lookup and repeat it for each quote.
            bands = _map_first(self.n_bands, functools.partial(_integrand, points), returns, charts, drift)
            exponent, log_value = jax.tree.map(lambda array: array[self.band, branch], bands)
            return total + real_part(log_value + (1 - exponent) * self.log_strike[:, None]).sum(axis=1)

        out_of_the_money = 2 * step * jax.lax.fori_loop(0, self.chunks, add_chunk, jnp.zeros_like(self.unit))
        return self.unit * (out_of_the_money + self.parity * (forward[self.band] - jnp.exp(self.log_strike)))

    def _place(
        self, model: Model, asset: Array, maturity: Array, wing: Array
    ) -> tuple[Returns, contour.Bent, Array, Array]:
        """One band's returns and contour, and the model's drift and forward, both beyond the market's."""
        returns, drift = model.returns(maturity), jnp.broadcast_to(model.log_drift(maturity), model.n_assets)
        finite = (jax.vmap(returns.margins)(jnp.eye(model.n_assets)) > 0).all()
        forward = jnp.where(finite, jnp.exp(drift + returns.log_growth()), jnp.nan)
        returns = returns.take(asset[None]) if model.n_assets > 1 else returns
        transform = Orthant(jnp.ones((1, 1)), jnp.zeros(1), wing, 1)
        centre, curvature = _rough_saddle(transform, returns, drift[asset][None], self.witness)
        return returns, contour.Bent(transform, centre, curvature, 0.5 * returns.cone), drift[asset], forward[asset]


def _integrand(points: Array, returns: Returns, chart: contour.Bent, drift: Array) -> tuple[Complex, Complex]:
    """The exponent and the log of the integrand at the money, with a row for each branch of the contour."""
    nodes = jax.tree.map(lambda *each: jnp.stack(each), *chart.nodes(points[None])[: 2 if returns.cone else 1])
    return nodes.exponent[0], returns.cumulant(nodes.exponent) + nodes.exponent[0] * drift + nodes.log_weight


def _map_first(count: Array, function: Callable[..., Any], *trees: Any) -> Any:
    """`lax.map`, but the padding past the first `count` rows costs nothing, and gives zeros."""

    def fill(row: Array, results: Any) -> Any:
        found = function(*jax.tree.map(lambda leaf: leaf[row], trees))
        return jax.tree.map(lambda result, value: result.at[row].set(value), results, found)

    return jax.lax.fori_loop(0, count, fill, jax.tree.map(jnp.zeros_like, jax.eval_shape(jax.vmap(function), *trees)))


def _rough_saddle(transform: Orthant, returns: Returns, moneyness: Array, aside: Array) -> tuple[Array, Array]:
    """The best damping on a ladder of distances from the pole, or one `aside`, and the curvature just inside it.

    Any damping nearby serves as well as the exact saddle, whose Newton steps take far longer to compile and to run.
    """
    returns, moneyness = jax.lax.stop_gradient((returns, moneyness))
    ladder = transform.corner() + transform.sign * _DISTANCES[:, None]
    peaks = jax.vmap(
        lambda w: log_peak(transform, returns, moneyness, w) - contour.BARRIER * jnp.log(returns.margins(w)).sum()
    )(ladder)
    best = jnp.maximum(jnp.argmin(jnp.where(jnp.isfinite(peaks), peaks, jnp.inf)), 2)
    distances, values = (jax.lax.dynamic_slice(each, [best - 2], [3]) for each in (_DISTANCES, peaks))
    curvature = 2 * jnp.diff(jnp.diff(values) / jnp.diff(distances)) / (distances[2] - distances[0])
    return ladder[best - aside], curvature[None]


def lay_out(targets: Targets, rows: Array, asset: Array) -> Surface:
    """The surface for the vanillas at `rows`, which are on `asset`."""
    rows, asset = rows[_bucket(len(rows))], asset[_bucket(len(rows))]
    log_strike = np.log(targets.strike[rows] / targets.forward[rows])
    wing, side = np.where(log_strike < 0, -1.0, 1.0), targets.side[rows]
    times, expiry = np.unique(targets.maturity[rows], return_inverse=True)
    _, first, band = np.unique(2 * (asset * len(times) + expiry) + (wing > 0), return_index=True, return_inverse=True)
    n_bands, first = len(first), first[_bucket(len(first), least=16)]
    parity = np.where(side == wing, 0.0, side)
    bands = asset[first], targets.maturity[rows][first], wing[first]
    arrays = jax.device_put((*bands, band, log_strike, targets.level[rows], parity, n_bands))
    return Surface(*arrays)


def _bucket(count: int, least: int = 128) -> Array:
    """Indices that pad `count` items to one of a few lengths, so that a few more quotes compile nothing new."""
    return np.minimum(np.arange(max(least, 1 << (count - 1).bit_length())), count - 1)
