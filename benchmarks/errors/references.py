"""The sweep's right prices, by dense rules in NumPy. They share no code with the library, and no integrand.

There is no Fourier transform here, no search for a root, no sum over the extreme asset and no sparse grid.
"""

import functools
import math

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import gammaln, ndtr, ndtri, roots_legendre

from benchmarks.errors.contracts import RATE

_REACH = 7.5  # deviations, beyond which the chance is below 1e-13
_GROWTH = 1.4  # of the nodes on each axis, from one try to the next


def reference(contract, rtol=1e-9, most_nodes=1_500_000):
    """The price and its error, which is the last change as the rules grow finer."""
    if contract.underlying != "basket":
        integral = _rainbow
    else:
        integral = _copula_basket if contract.family == "copula" else _mixture_basket
    discount, fineness = math.exp(-RATE * contract.maturity), 1.0
    level = 1.0 if contract.strike is None else np.abs(contract.weights) @ contract.spot
    value, _ = integral(contract, fineness)
    while True:
        fineness *= _GROWTH
        previous, (value, nodes) = value, integral(contract, fineness)
        error = abs(value - previous) + 1e-12 * level
        if error <= rtol * (value + 1e-2 * level) or nodes > most_nodes or fineness > 100:
            return discount * value, discount * error


def _normal_rule(step, reach=_REACH):
    nodes = step * np.arange(-math.ceil(reach / step), math.ceil(reach / step) + 1)
    return nodes, step * _density(nodes)


def _density(score):
    return np.exp(-0.5 * score**2) / math.sqrt(2 * math.pi)


@functools.cache
def _smooth_rule(size):
    if size > 40:  # large Gauss rules spend most of their nodes far out
        return _normal_rule(2 * _REACH / size)
    nodes, weights = np.polynomial.hermite_e.hermegauss(size)
    return nodes, weights / weights.sum()


_legendre_rule = functools.cache(roots_legendre)


def _product(rules):
    """Points with a row for each rule, and their weights."""
    nodes, weights = zip(*rules, strict=True)
    points = np.stack(np.meshgrid(*nodes, indexing="ij")).reshape(len(nodes), -1)
    return points, functools.reduce(np.multiply.outer, weights).ravel()


def _clock(contract, fineness):
    """Times and their weights, and the mean log prices at each time, with a row for each asset."""
    maturity, dispersion, rate = contract.maturity, contract.dispersion, contract.skew + 0.5 * contract.sigma**2
    times, weights, growth = np.array([maturity]), np.ones(1), maturity * rate
    if contract.family != "GBM":
        shape = maturity / dispersion
        step = min(0.5, 0.8 / math.sqrt(shape)) / fineness
        even = np.arange(-13, 9, step)
        logs, slopes = even - np.exp(-6 - even), 1 + np.exp(-6 - even)  # a gamma clock has a long left tail
        times = maturity * np.exp(np.maximum(logs, -60))
        if contract.family == "VG":
            log_density = shape * (math.log(shape) + logs - np.exp(logs)) - gammaln(shape)
            growth = -shape * np.log1p(-dispersion * rate)
        else:
            log_density = 0.5 * (math.log(shape / (2 * math.pi)) - logs) - shape * (np.cosh(logs.clip(-60)) - 1)
            growth = shape * (1 - np.sqrt(1 - 2 * dispersion * rate))
        matters = log_density + times * max(rate.max(), 0) > -34
        times, weights = times[matters], (step * slopes * np.exp(log_density))[matters]
    start = np.log(contract.spot) + RATE * maturity - growth
    return times, weights, start[:, None] + contract.skew[:, None] * times


def _mixture_basket(contract, fineness):
    """Given the clock and the ratios among the long legs and among the short ones, long over short is lognormal.

    The barrier is the last leg. Arrays have the shape (legs, times, nodes).
    """
    amounts = np.append(contract.weights, -contract.barrier)
    root = np.linalg.cholesky(contract.corr) * contract.sigma[:, None]
    root, is_long = np.vstack([root, np.zeros(len(root))]), amounts > 0
    times, chances, means = _clock(contract, fineness)
    logs = np.log(np.abs(amounts))[:, None] + np.vstack([means, np.zeros(len(times))])

    # Along the line all long legs move alike, and so do all short ones.
    ratios = np.vstack([root[legs][1:] - root[legs][0] for legs in (is_long, ~is_long)])
    basis = np.linalg.svd(ratios)[2]
    line, across = basis[-1], basis[:-1].T
    slopes = root @ line * np.sign((root[is_long][0] - root[~is_long][0]) @ line)
    gap = slopes[is_long][0] - slopes[~is_long][0]

    # The first axis across the line follows the steepest change, and gets most of the nodes.
    sizes = amounts * np.append(contract.spot, 1.0)
    steepest = (sizes / np.where(is_long, sizes[is_long].sum(), -sizes[~is_long].sum())) @ root @ across
    across = across @ np.linalg.svd(steepest[None])[2].T
    step = max(0.8 / math.hypot(1, np.linalg.norm(steepest) / gap), 0.03) / fineness
    rules = [_normal_rule(step, _REACH + 1.5)] + [_smooth_rule(round(8 * fineness))] * (len(ratios) - 1)
    points, weights = _product(rules)
    points, weights = points[:, weights > 1e-20], weights[weights > 1e-20]

    scale = np.sqrt(times)[:, None]
    legs = np.exp(logs[..., None] + scale * (root @ across @ points)[:, None])
    long, short = legs[is_long].sum(axis=0), legs[~is_long].sum(axis=0)
    score = np.log(long / short) / (gap * scale)
    values = ndtr(contract.side * score)
    if contract.strike is not None:
        moves = slopes[is_long][0] * scale, slopes[~is_long][0] * scale
        gains, losses = (np.exp(0.5 * move**2) * ndtr(contract.side * (score + move)) for move in moves)
        values = contract.side * (long * gains - short * losses + (contract.barrier - contract.strike) * values)
    return chances @ values @ weights, values.size


class _MertonMargin:
    """The law of a log price, from its Poisson mixture of normal laws."""

    def __init__(self, maturity, sigma, intensity, mean, deviation):
        expected = intensity * maturity
        counts = np.arange(round(expected + 10 * math.sqrt(expected) + 14))
        self._chances = np.exp(counts * math.log(expected) - expected - gammaln(counts + 1))
        drift = (RATE - 0.5 * sigma**2) * maturity - expected * math.expm1(mean + 0.5 * deviation**2)
        self._means, self._deviations = drift + counts * mean, np.sqrt(sigma**2 * maturity + counts * deviation**2)
        self._peak, self._width = drift, 3 * self._deviations[0]

        even = np.linspace(-7, 7, 8001)
        standard = self._standard(self._returns(even))
        below, above = ndtr(standard) @ self._chances, ndtr(-standard) @ self._chances
        scores, seen = np.where(below < 0.5, ndtri(below), -ndtri(above)), np.minimum(below, above) > 1e-17
        self._spline = CubicSpline(even[seen], scores[seen])
        self._ends = even[seen][[0, -1]]
        self.range = self._returns(self._ends)

    def _returns(self, even):
        """Even steps gather at the peak where there is no jump."""
        return self._peak + self._width * np.sinh(even)

    def _standard(self, returns):
        return (returns[..., None] - self._means) / self._deviations

    def score(self, returns):
        return self._spline(np.clip(np.arcsinh((returns - self._peak) / self._width), *self._ends))

    def rule(self, step):
        """Returns, and their weights in an integral over the normal score."""
        even = np.arange(*self._ends, step)
        returns = self._returns(even)
        density = _density(self._standard(returns)) @ (self._chances / self._deviations)
        return returns, step * self._width * np.cosh(even) * density / _density(self.score(returns))


_margin = functools.lru_cache(16)(_MertonMargin)


def _margins(contract):
    return [_margin(contract.maturity, *row) for row in np.column_stack([contract.sigma, contract.jumps])]


def _copula_basket(contract, fineness):
    """The last asset is in closed form. Its own share of a knock-in comes from a second pass, with another one last."""
    exposure = np.abs(contract.weights) * contract.sigma / np.sqrt(np.diag(np.linalg.inv(contract.corr)))
    order = np.argsort(exposure)
    chance, moments, nodes = _given_all_but_last(contract, order, fineness)
    if contract.strike is None:
        return chance, nodes
    last_moment = _given_all_but_last(contract, np.roll(order, 1), fineness)[1][0]
    return contract.side * (moments.sum() + last_moment - contract.strike * chance), 2 * nodes


def _given_all_but_last(contract, order, fineness):
    """The chance of ending beyond the barrier, the mean of each leg but the last on that event, and the nodes."""
    *margins, last = (_margins(contract)[asset] for asset in order)
    amounts, corr = (contract.weights * contract.spot)[order], contract.corr[order][:, order]
    rules = [margin.rule(0.04 * len(margins) ** 1.2 / fineness) for margin in margins]
    returns, weights = _product(rules)
    scores = _product([(margin.score(rule[0]), rule[1]) for margin, rule in zip(margins, rules, strict=True)])[0]
    root = np.linalg.cholesky(corr)
    shocks = np.linalg.inv(root[:-1, :-1]) @ scores
    weights = weights * _density(shocks).prod(axis=0) / np.diag(root)[:-1].prod()
    matters = weights > 1e-19
    legs, shocks = amounts[:-1, None] * np.exp(returns[:, matters]), shocks[:, matters]
    needed = (contract.barrier - legs.sum(axis=0)) / amounts[-1]
    bar = np.where(needed > 0, last.score(np.log(np.abs(needed))), -np.inf)
    beyond = weights[matters] * ndtr(
        contract.side * np.sign(amounts[-1]) * (root[-1, :-1] @ shocks - bar) / root[-1, -1]
    )
    return beyond.sum(), legs @ beyond, len(weights)


def _rainbow(contract, fineness):
    """Given the clock and the common factor, the assets are independent. A knock-in adds up the chances over levels.

    Log levels have the shape (times, levels), and are negated for a maximum, which makes it a minimum.
    """
    flip = 1 if contract.underlying == "min" else -1
    chances, scores, ranges = _given_clock(contract, fineness)
    loadings = contract.loadings[:, 0]
    own = np.sqrt(1 - loadings**2)
    factors, weights = _normal_rule(0.85 / math.hypot(1, *(loadings / own)) / math.sqrt(fineness))

    def paying(levels):
        bars = flip * scores(flip * levels)[..., None]
        above = np.prod([ndtr((loadings[k] * factors - bars[k]) / own[k]) for k in range(len(own))], axis=0) @ weights
        return above if contract.side == flip else 1 - above

    barrier = np.full((len(chances), 1), flip * math.log(contract.barrier))
    values, size = paying(barrier)[:, 0], 1
    if contract.strike is not None:
        low, high = np.sort(flip * ranges, axis=0).min(axis=1)[..., None]
        if contract.side == flip:
            sure = start = np.maximum(barrier, low)
            end = np.maximum(high, start)
        else:
            sure = end = np.minimum(barrier, high)
            start = np.minimum(low, end)
        size = round((80 if contract.family == "copula" else 32) * fineness)
        nodes, shares = _legendre_rule(size)
        levels = start + 0.5 * (end - start) * (1 + nodes)
        uncertain = (0.5 * (end - start) * np.exp(flip * levels) * paying(levels)) @ shares
        certain = np.abs(np.exp(flip * sure[:, 0]) - contract.barrier)
        values = abs(contract.barrier - contract.strike) * values + certain + uncertain
    return chances @ values, len(chances) * size * len(factors) * len(own)


def _given_clock(contract, fineness):
    """The chances of the times, a map from log levels to each asset's normal score, and the ends of their ranges."""
    if contract.family == "copula":
        margins, starts = _margins(contract), np.log(contract.weights * contract.spot)
        pairs = list(zip(margins, starts, strict=True))
        ranges = np.array([margin.range + start for margin, start in pairs]).T[..., None]
        return np.ones(1), lambda levels: np.array([margin.score(levels - start) for margin, start in pairs]), ranges
    times, chances, means = _clock(contract, fineness)
    means, deviations = means + np.log(contract.weights)[:, None], contract.sigma[:, None] * np.sqrt(times)
    ranges = np.array([means - _REACH * deviations, means + (_REACH + deviations) * deviations])
    return chances, lambda levels: (levels - means[..., None]) / deviations[..., None], ranges
