"""Vanillas on the engine's contour, tiers and estimate of the error, with one contour for a row of nearby strikes.

The characteristic function and its derivatives are then computed once for the row, and only the strike's phase for
each quote. Strikes are in units of their forward, and prices in units of the discounted forward.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, PerAsset
from odhaq_jax.calibration.batches import SMALL_PRICE, padding
from odhaq_jax.calibration.coordinates import Coordinates
from odhaq_jax.contracts.options import Payoff
from odhaq_jax.engine.estimate import full_error
from odhaq_jax.engine.problem import Problem
from odhaq_jax.market import Market
from odhaq_jax.methods.fourier.contour import Contour, log_moment
from odhaq_jax.models.base import Law, Returns, law_at
from odhaq_jax.numerics import planar
from odhaq_jax.numerics.pytree import Pytree
from odhaq_jax.numerics.xla import kept
from odhaq_jax.quadrature.even import Trapezoids

# Strikes in a row, and rows in a block. Tuned: see `python -m benchmarks.constants calibration.smiles`.
_STRIKES, _ROWS = 16, 10
_TIERS = 6  # up to 4,096 nodes, past which a contour of its own serves a quote better
_LEAST_PADDING = 1024
_RULE = Trapezoids()
_In = TypeVar("_In")
_Out = TypeVar("_Out")


class Smiles(Pytree):
    """`strike` and `side` are sorted by asset, maturity and strike. Each line of `rows` describes a row of strikes.

    It holds the smile's asset, its maturity, where its strikes start and stop, and the row's number within it.
    """

    strike: Array
    side: Array
    rows: Array
    n_blocks: Array
    rtol: Array

    def linearised(self, coordinates: Coordinates, point: Array) -> Array:
        """A column of prices, one of their errors, and then their derivatives by the `point`."""

        def add_block(block: Array, table: Array) -> Array:
            rows = jax.lax.dynamic_slice_in_dim(self.rows, block * _ROWS, _ROWS)
            places, problems, tangents = kept(jax.vmap(self._row, (None, None, 0))(coordinates, point, rows))
            return table.at[places].set(_refined(problems, tangents), mode="drop")

        return jax.lax.fori_loop(0, self.n_blocks, add_block, jnp.zeros((len(self.strike), 2 + len(point))))

    def _row(self, coordinates: Coordinates, point: Array, row: Array) -> tuple[Array, Problem, Law]:
        """The row's places among the quotes, its contract, and how its law moves with each entry of the `point`.

        A contour bends one way for the strikes above the law's location, so no row has some on both sides.
        """
        asset, _, start, stop, number = row.astype(int)

        def law_of(point: Array) -> Law:
            model = coordinates.model(point)
            law = law_at(model, Market(np.ones(model.n_assets)), row[1])
            return law.take(asset[None]) if model.n_assets > 1 else law

        law, tangents = _with_slopes(law_of, point, jnp.eye(len(point)))
        index, location = np.arange(len(self.strike)), jnp.exp(law.location[0])
        below = ((start <= index) & (index < stop) & (self.strike < location)).sum()
        places = start + below + (number + -below // _STRIKES) * _STRIKES + np.arange(_STRIKES)
        used, nearest = (start <= places) & (places < stop), jnp.clip(places, start, stop - 1)
        payoff = Payoff(jnp.ones(1), self.side[nearest])
        problem = Problem(law, payoff, self.strike[nearest], self.rtol, SMALL_PRICE * self.rtol, 1.0 * used.any())
        return jnp.where(used, places, len(index)), problem, tangents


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


def _refined(problems: Problem, tangents: Law) -> Array:
    """The rows' lines of the table, from the first tier on which all of them meet the tolerance."""
    rule, contours = _RULE.tiers(()), kept(jax.vmap(_place)(problems))
    floor, closed, closed_slopes = kept(jax.vmap(_closed)(contours, problems, tangents))
    sizes, mass = jnp.asarray(rule.sizes), len(rule.chunk(0, 0)[1])

    def on_tier(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        def add_chunk(index: Array, sums: Array) -> Array:
            chunk = kept(rule.chunk(state[0], index))
            return sums + jax.vmap(_sums, (0, 0, 0, None, None))(contours, problems, tangents, *chunk)

        start = jnp.zeros((*closed.shape, mass + 1 + closed_slopes.shape[-1]))
        sums = jax.lax.fori_loop(0, sizes[state[0]] // rule.length, add_chunk, start)
        price, spread = closed + sums[..., 0], jnp.linalg.norm(sums[..., 1:mass], axis=-1)
        allowed = problems.atol[:, None] + problems.rtol[:, None] * jnp.abs(price)
        error = full_error(sums[None, ..., 0], spread[None], sums[..., mass], floor, allowed, jnp)[0]
        error = jnp.where(sizes[state[0]] < jax.vmap(Contour.least_nodes)(contours)[:, None], jnp.inf, error)
        missed = (problems.budget[:, None] > 0) & (error > allowed)
        return state[0] + 1, missed.any(), jnp.dstack([price, error, closed_slopes + sums[..., mass + 1 :]])

    start: tuple[Array, Array, Array] = 0, True, jnp.zeros((*closed.shape, 2 + closed_slopes.shape[-1]))
    return jax.lax.while_loop(lambda state: state[1] & (state[0] < _TIERS), on_tier, start)[2]


class _OnOneWing(Returns):
    """The same `returns`, with no damping beyond the pole on the other side from the `wing`, which is 1 or -1."""

    returns: Returns
    wing: Array

    @property
    def cone(self) -> float:
        return self.returns.cone

    def cumulant(self, exponent: Sequence[Array]) -> Array:
        return self.returns.cumulant(exponent)

    def margins(self, exponent: PerAsset) -> Array:
        return jnp.append(self.returns.margins(exponent), jnp.sign(0.5 + self.wing * (exponent[0] - 0.5)))


def _place(row: Problem) -> Contour:
    """For the strike nearest to the location, damped and bent outwards, so that the others' terms are all smaller."""
    wing = jnp.where(row.strike[0] < jnp.exp(row.law.location[0]), -1.0, 1.0)
    law = row.law.replace(returns=_OnOneWing(row.law.returns, wing))
    return Contour.place(row.replace(law=law, strike=jnp.where(wing > 0, row.strike[0], row.strike[-1])), wing)


def _closed(contour: Contour, row: Problem, tangents: Law) -> tuple[Array, ...]:
    """For each strike, the floor of its error, its closed part, and that part's derivatives."""

    def of_strike(strike: Array, side: Array) -> tuple[Array, ...]:
        one = row.replace(strike=strike, payoff=row.payoff.replace(side=side))
        return contour.floor(one), *_with_slopes(lambda law: contour.closed(one.replace(law=law)), row.law, tangents)

    return jax.vmap(of_strike)(row.strike, row.payoff.side)


def _sums(contour: Contour, row: Problem, tangents: Law, points: Array, weights: Array) -> Array:
    """For each strike, what a chunk adds to each rule, to the absolute terms, and to each derivative."""
    at_one = row.replace(strike=jnp.ones(()))
    w, factor = kept(contour.nodes(at_one, points))
    moment, slopes = kept(_with_slopes(lambda law: log_moment(at_one.replace(law=law), w), row.law, tangents))
    terms = kept(planar.exp(moment + (1 - w) * kept(jnp.log(row.strike))[:, None]))
    by_rule, by_slope = factor * weights, factor * weights[0] * slopes
    real, imag = jnp.vstack([by_rule.real, by_slope.real]), jnp.vstack([by_rule.imag, by_slope.imag])
    sums = terms.real @ real.T - terms.imag @ imag.T
    mass = (jnp.abs(terms.real) + jnp.abs(terms.imag)) @ jnp.sqrt(by_rule.norm()[0])
    return jnp.column_stack([sums[:, : len(weights)], mass, sums[:, len(weights) :]])


def _with_slopes(function: Callable[[_In], _Out], at: _In, tangents: _In) -> tuple[_Out, _Out]:
    """The value of `function`, and its derivative along each of the `tangents`, which are stacked."""
    return jax.vmap(lambda tangent: jax.jvp(function, (at,), (tangent,)), out_axes=(None, 0))(tangents)
