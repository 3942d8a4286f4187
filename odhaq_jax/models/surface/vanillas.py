"""A surface's calls and puts on the host, with their slopes. A fit compiles nothing."""

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from odhaq_jax.arrays import Array
from odhaq_jax.market import black
from odhaq_jax.models.surface.cells import LAST_SCORE, cells_of
from odhaq_jax.models.surface.model import Surface

# An option is worth most when it is exercised from the score of its strike on. So exercise from the nearest score of
# a grid costs only the square of the grid's step: about 1e-7 of the price at the money.
_STEPS = 2**14
_SCORES = np.linspace(-LAST_SCORE, LAST_SCORE, _STEPS + 1)
_COARSE = 16  # The quantile is interpolated between every so many of those scores.
_GRID_STEP, _GRID_REACH = 64, 6.5  # A `ScoreGrid` has every so many of them, and ends before the quantile flattens out.


class _Tables(NamedTuple):
    """For each score, each cell's share in the `quantile`, and its chance together with a lower score."""

    quantile: Array
    below: Array


@functools.cache
def _tables(count: int) -> _Tables:
    cells = cells_of(count)

    def shares(scores: Array) -> Array:
        bounds = (np.r_[-np.inf, cells.edges, np.inf] - scores[:, None]) / cells.blur
        found = np.where(cells.centres < scores[:, None], np.diff(ndtr(bounds)), -np.diff(ndtr(-bounds)))
        return np.where(found > 1e-40, found, 0.0)  # Arithmetic on numbers that underflow is slow.

    slices = np.diff(ndtr(np.minimum(_SCORES, 0.0))) - np.diff(ndtr(-np.maximum(_SCORES, 0.0)))
    pieces = slices[:, None] * shares(0.5 * (_SCORES[1:] + _SCORES[:-1]))
    return _Tables(shares(_SCORES[::_COARSE]), np.cumsum(np.vstack([np.zeros(count), pieces]), axis=0))


class ScoreGrid(NamedTuple):
    """A row for each of some evenly spaced scores, whose normal `density` is given.

    Times the levels, `quantile` gives the price there. Times their differences, `slope` gives its slope by the score.
    Times a change in the levels, `option` gives that in the call and the put which are struck at the price.
    """

    density: Array
    quantile: Array
    slope: Array
    option: Array


@functools.cache
def score_grid(count: int) -> ScoreGrid:
    """For a surface of so many cells."""
    cells, tables = cells_of(count), _tables(count)
    rows = np.flatnonzero(np.abs(_SCORES[::_GRID_STEP]) <= _GRID_REACH) * _GRID_STEP
    scores = _SCORES[rows, None]
    slope = _density((scores - cells.edges) / cells.blur) / cells.blur
    option = np.where(scores < 0, -tables.below[rows], tables.below[_STEPS - rows, ::-1])
    quantile = tables.quantile[rows // _COARSE]
    return ScoreGrid(_density(scores[:, 0]), quantile, np.where(slope > 1e-40, slope, 0.0), option)


def time_values(levels: Array, moneyness: Array) -> tuple[Array, Array]:
    """The options out of the money at one maturity, in units of the forward, and their slopes by the `levels`."""
    tables = _tables(len(levels))
    nearest = np.interp(moneyness, tables.quantile @ levels, np.arange(0, _STEPS + 1, _COARSE)).round().astype(int)
    is_call = moneyness >= 1
    chances = tables.below[np.where(is_call, _STEPS - nearest, nearest)]
    slopes = np.where(is_call[:, None], chances[:, ::-1], -chances)  # The cells are symmetric about zero.
    return np.maximum(slopes @ levels - slopes.sum(axis=1) * moneyness, 0.0), slopes


def implied_volatilities(levels: Array, maturity: float, moneyness: Array) -> Array:
    """At strikes that are near enough to the forward to have a time value."""
    value = np.maximum(time_values(levels, moneyness)[0], 1e-300) / np.sqrt(moneyness)
    return black.implied_deviation(np.log(moneyness), value) / np.sqrt(maturity)


def time_values_at(surface: Surface, maturity: Array, moneyness: Array) -> Array:
    """For flat arrays of any maturities."""
    values = np.zeros(len(maturity))
    for time in np.unique(maturity):
        values[maturity == time] = time_values(surface.levels(time, np), moneyness[maturity == time])[0]
    return values


def _density(scores: Array) -> Array:
    return np.exp(-0.5 * scores**2) / np.sqrt(2 * np.pi)
