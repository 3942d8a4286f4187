"""Vanillas during a descent: the engine's contour and tiers, with each contour shared by a row of nearby strikes.

The characteristic function and its derivatives are then computed once for the row, and only the strike's phase for
each quote. Strikes are in units of their forward, and prices in units of the discounted forward.
"""

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.calibration.batches import SMALL_PRICE, padding
from odhaq_jax.contracts.options import Payoff
from odhaq_jax.formula.contract import Contract
from odhaq_jax.fourier.contour import Contour
from odhaq_jax.market import Market
from odhaq_jax.models.base import Model, law_at
from odhaq_jax.numerics.compiling import kept
from odhaq_jax.numerics.pytree import Array, Pytree
from odhaq_jax.pricing import tiers
from odhaq_jax.quadrature.table import Trapezoids

# Strikes in a row and rows in a block, measured on surfaces of 100 and 1,000 quotes under Heston, VG and NIG.
_STRIKES, _ROWS = 12, 10
_TIERS = 6  # up to 4,096 nodes, past which a contour of its own serves a quote better
_LEAST_PADDING = 1024
_RULE = Trapezoids()


class Smiles(Pytree):
    """`strike` and `side` are sorted by asset, maturity and strike. Each line of `rows` describes a row of strikes.

    It holds the smile's asset, its maturity, where its strikes start and stop, and the row's number within it.
    """

    strike: Array
    side: Array
    rows: Array
    n_blocks: Array
    rtol: Array

    def prices(self, model: Model) -> tuple[Array, Array]:
        """The prices and their errors. They can be differentiated in forward mode only."""

        def add_block(block: Array, table: Array) -> Array:
            rows = jax.lax.dynamic_slice_in_dim(self.rows, block * _ROWS, _ROWS)
            places, contracts = kept(jax.vmap(self._row, (None, 0))(model, rows))
            return table.at[places].set(_refined(contracts), mode="drop")

        table = jax.lax.fori_loop(0, self.n_blocks, add_block, jnp.zeros((len(self.strike), 2)))
        return table[:, 0], table[:, 1]

    def _row(self, model: Model, row: Array) -> tuple[Array, Contract]:
        """A contour bends one way for the strikes above the law's location, so no row may have some on both sides."""
        asset, _, start, stop, number = row.astype(int)
        law = law_at(model, Market(np.ones(model.n_assets)), row[1]).take(asset[None] if model.n_assets > 1 else None)
        index, location = np.arange(len(self.strike)), jnp.exp(law.location[0])
        below = ((start <= index) & (index < stop) & (self.strike < location)).sum()
        places = start + below + (number + -below // _STRIKES) * _STRIKES + np.arange(_STRIKES)
        used, nearest = (start <= places) & (places < stop), jnp.clip(places, start, stop - 1)
        payoff = Payoff(jnp.ones(1), self.side[nearest])
        contract = Contract(law, payoff, self.strike[nearest], self.rtol, SMALL_PRICE * self.rtol, 1.0 * used.any())
        return jnp.where(used, places, len(index)), contract


def lay_out(asset: Array, maturity: Array, strike: Array, side: Array, rtol: float) -> tuple[Smiles, Array]:
    """The smiles of these vanillas, and the order in which they hold them."""
    order = np.lexsort((strike, maturity, asset))
    asset, maturity = asset[order], maturity[order]
    starts = np.flatnonzero(np.r_[True, (np.diff(asset) != 0) | (np.diff(maturity) != 0)])
    stops = np.append(starts[1:], len(order))
    counts = 1 + -(-(stops - starts - 1) // _STRIKES)  # enough, wherever the location splits the smile
    numbers = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    smiles = np.column_stack([asset[starts], maturity[starts], starts, stops])
    rows = np.column_stack([np.repeat(smiles, counts, axis=0), numbers])
    padded = order[padding(len(order), _LEAST_PADDING)]
    rows = rows[np.minimum(np.arange(len(padded) + _ROWS), len(rows) - 1)]
    return Smiles(strike[padded], side[padded], rows, np.int64(-(-len(numbers) // _ROWS)), np.float64(rtol)), order


def _refined(contracts: Contract) -> Array:
    """Each strike's price and error, from the first tier on which its whole row meets the tolerance."""
    rule, contours = _RULE.tiers(()), kept(jax.vmap(_place)(jax.lax.stop_gradient(contracts)))
    closed = jax.vmap(lambda contour, row: jax.vmap(contour.closed, (_BY_STRIKE,))(row))(contours, contracts)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tier, pending, table = state
        sums = tiers.add_chunks(_sums, rule, tier, pending, contours, contracts)
        price, error = closed + sums[:, 0], jax.lax.stop_gradient(jnp.linalg.norm(sums[:, 1:], axis=1))
        missed = error > contracts.atol[:, None] + contracts.rtol[:, None] * jnp.abs(price)
        table = jnp.where(pending[:, None, None], jnp.stack([price, error], axis=-1), table)
        return tier + 1, pending & missed.any(axis=1), table

    start = 0, contracts.budget > 0, jnp.zeros((*closed.shape, 2))
    return jax.lax.while_loop(lambda state: state[1].any() & (state[0] < _TIERS), step, start)[2]


_BY_STRIKE = Contract(None, Payoff(None, 0, None), 0, None, None, None)


def _place(row: Contract) -> Contour:
    """The strike nearest to the money sets the damping. The one nearest to the location decays last, and sets the rest."""

    def nearest(level: Array) -> Contract:
        strike = jnp.clip(level, row.strike[0], row.strike[-1])
        return row.replace(strike=strike, payoff=row.payoff.replace(side=1.0))

    location = jnp.exp(row.law.location[0])
    centre = Contour.place(nearest(row.law.forward[0])).centre
    contour = Contour.place(nearest(location).replace(damping=-centre[None]))
    return contour.replace(sine=jnp.where(row.strike[0] < location, -1.0, 1.0) * jnp.abs(contour.sine))


def _sums(contour: Contour, row: Contract, points: Array, weights: Array) -> Array:
    """For each strike, the integral and then the null rules."""
    values = kept(jax.vmap(contour.values, (_BY_STRIKE, None))(row, points))
    nulls = tiers.weighted(jax.lax.stop_gradient(values), weights[1:, None])
    return jnp.concatenate([tiers.weighted(values, weights[0])[None], nulls])
