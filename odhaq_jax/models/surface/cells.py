"""The frame of a `Surface`: a price as a smooth, increasing function of one standard normal score.

The scores are cut into cells of equal width, and each cell has a `level`, which is a price over its forward. At the
score `z`, the price is the mean level of the cell that holds `z + blur * e`, for an independent standard normal `e`:

    quantile(z) = levels[0] + sum(diff(levels) * Phi((z - edges) / blur))

That is analytic in `z`, and two sets of linear conditions on the levels rule out all arbitrage. The quantile rises if
the levels do. A later law is worth more for every convex payoff if the mean level beyond each edge is further from one
than before, because the blur only averages those conditions. Both sets hold for any blend of two sets of levels.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import ndtr

from odhaq_jax.arrays import Array

# The market file stores levels, so these two numbers are part of its format.
_LAST_CENTRE = 8.4
_BLUR = 0.8  # of a cell's width. The ripple that the cells leave in a density is 2 exp(-2 pi^2 0.8^2), or 7e-6.

LAST_SCORE = 8.0
"""The chance beyond this score is 6e-16. Past it the quantile flattens out, as the cells end."""

WIDEST_SPAN = 600.0
"""Between the logs of the lowest and the highest level, which a float can still hold."""

CELLS, LEAST_CELLS, MOST_CELLS = 57, 33, 129
"""How many cells a fit uses, and how many a surface may have."""


class ScoreCells(NamedTuple):
    """`chances` are those of the blurred score. A row of `tails` averages the cells on the outer side of one edge."""

    centres: Array
    edges: Array
    blur: float
    chances: Array
    tails: Array

    def normalised(self, logs: Array, xp: Any = np) -> Array:
        """The levels of mean one that have these `logs`, up to a constant. The cells are on the last axis."""
        # The shift cancels. Its derivative would be 0 / 0 wherever XLA rounds two copies of the logs differently.
        fixed = logs if xp is np else jax.lax.stop_gradient(logs)
        levels = xp.exp(xp.maximum(logs - (fixed + np.log(self.chances)).max(axis=-1, keepdims=True), -WIDEST_SPAN))
        return levels / (levels * self.chances).sum(axis=-1, keepdims=True)

    def spreads(self, levels: Array) -> Array:
        """For each edge, how far the mean level beyond it is from one. Calendar arbitrage is a fall in any of these."""
        return np.sign(self.edges) * ((levels - 1) @ self.tails.T)

    def without_calendar_arbitrage(self, levels: Array) -> Array:
        """Raise the option prices of each row as little as makes them no lower than those of the row before."""
        beyond = np.where(self.tails > 0, self.chances, 0.0)
        raised = [levels[0]]
        for row in levels[1:]:
            # These sums over the tails are accurate even where the levels are tiny.
            before, own = beyond @ raised[-1], beyond @ row
            lower, upper = np.split(np.where(self.edges < 0, np.minimum(before, own), np.maximum(before, own)), 2)
            amounts = np.r_[np.diff(lower, prepend=0.0), 1 - lower[-1] - upper[0], -np.diff(upper, append=0.0)]
            raised.append(isotonic_regression(amounts / self.chances, weights=self.chances).x)
        return np.array(raised)


@functools.cache
def cells_of(count: int) -> ScoreCells:
    centres, width = np.linspace(-_LAST_CENTRE, _LAST_CENTRE, count, retstep=True)
    edges, blur = centres[1:] - width / 2, _BLUR * float(width)
    bounds = np.r_[-np.inf, edges, np.inf] / np.hypot(1.0, blur)
    # Each chance is taken from the nearer tail, which keeps the small ones accurate.
    chances = np.where(centres < 0, np.diff(ndtr(bounds)), -np.diff(ndtr(-bounds)))
    beyond = np.where((centres < edges[:, None]) == (edges[:, None] < 0), chances, 0.0)
    return ScoreCells(centres, edges, blur, chances, beyond / beyond.sum(axis=1, keepdims=True))
