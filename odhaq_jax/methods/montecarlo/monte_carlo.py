"""The Monte Carlo method: exact draws of the prices, one chunk at a time."""

import functools
import numbers
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.contracts.asian import schedule
from odhaq_jax.contracts.options import Option, Payoff
from odhaq_jax.market import Market
from odhaq_jax.methods.montecarlo import tally
from odhaq_jax.methods.montecarlo.paths import coordinates_of, growths, mean_prices
from odhaq_jax.methods.montecarlo.streams import CHUNK, SOBOL_BITS, PseudoRandom, QuasiRandom, split_mix
from odhaq_jax.methods.montecarlo.tally import STRIKES, Paths
from odhaq_jax.models.base import Law, Model, law_at
from odhaq_jax.models.paths import PathLaw, check_increments, path_law
from odhaq_jax.numerics.pytree import Pytree, require, static, to_host

MIN_PATHS, MAX_PATHS = 100, 10**10
REPLICATES = 32
"""Independent scramblings of the Sobol sequence, whose spread gives its error."""
_PIECE = 512  # paths


class MonteCarlo(Pytree):
    """Average the payoff over `paths` exact draws. The error is the half-width of a 95% confidence interval.

    `key` is a JAX key or a whole number. `antithetic` pairs each path with its mirror image. `sobol` draws from 32
    scramblings of a Sobol sequence, and rounds `paths` up to a power of two. It prices any contract, Asians
    included, under any model that has exact sampling. It cannot be traced.

    >>> inputs = oj.GBM(0.2), oj.Call(100.0, 1.0), oj.Market(100.0, rate=0.03)
    >>> result = oj.price(*inputs, method=oj.MonteCarlo(2**17, key=7, sobol=True), rtol=1e-2)
    >>> round(float(result.value), 1), bool(result.converged)
    (9.4, True)
    """

    paths: int = static(default=1_000_000)
    key: Any = 0
    antithetic: bool = static(default=True)
    sobol: bool = static(default=False)

    def __post_init__(self) -> None:
        paths = self.paths
        require(
            isinstance(paths, int | float | np.integer | np.floating)
            and MIN_PATHS <= paths <= MAX_PATHS
            and paths % 1 == 0,
            f"paths must be a whole number from {MIN_PATHS} to {MAX_PATHS:,}, got {paths!r}",
        )
        self.__dict__["paths"] = int(paths)
        for name in ("antithetic", "sobol"):
            value = getattr(self, name)
            require(isinstance(value, bool | np.bool_), f"{name} must be True or False, got {value!r}")
        _key_words(self.key)


def simulate(method: MonteCarlo, model: Model, option: Option, market: Market) -> tuple[Array, Array, int]:
    """Return the prices, their 95% errors and the number of paths behind each. All prices share their draws."""
    assets, payoff = option.legs(model.n_assets)
    strikes, maturities = (np.broadcast_to(terms, option.shape).ravel() for terms in (option.strike, option.maturity))
    if option.fixings is not None:
        strikes = strikes - schedule(option.fixings)[0]
    value, error = np.empty(strikes.size), np.empty(strikes.size)
    for maturity in np.unique(maturities):
        law = law_of(model, option, market, maturity).take(np.array(assets))
        law = law.replace(returns=law.returns.for_sampling())
        expiring = np.flatnonzero(maturities == maturity)
        for block in np.split(expiring, range(STRIKES, len(expiring), STRIKES)):
            value[block], error[block] = _estimate(method, law, payoff, strikes[block])
    return value.reshape(option.shape), error.reshape(option.shape), int(np.prod(_layout(method)))


def law_of(model: Model, option: Option, market: Market, maturity: float) -> Law:
    """Of all the model's prices that `option` may read, on the host."""
    if (fixings := option.fixings) is None:
        return to_host(law_at(model, market, np.asarray(maturity)))
    check_increments(model, fixings)
    return to_host(path_law(model, market, np.asarray(maturity), fixings))


def _layout(method: MonteCarlo) -> tuple[int, int, int]:
    """The number of replicates, of draws in each, and of paths to a draw."""
    replicates, twins = REPLICATES if method.sobol else 1, 2 if method.antithetic else 1
    draws = -(-method.paths // (replicates * twins))
    return replicates, 1 << (draws - 1).bit_length() if method.sobol else draws, twins


def _estimate(method: MonteCarlo, law: Law, payoff: Payoff, strikes: Array) -> tuple[Array, Array]:
    replicates, draws, _ = _layout(method)
    sums, anchor = _sum_paths(method, law, payoff, strikes)
    mean, error = tally.mean_and_error(sums, draws)
    rows = slice(len(strikes))
    value = mean[rows] + np.asarray(_anchor_values(payoff, anchor, np.resize(strikes, STRIKES)))[rows]

    # The cap's true mean is known. If the paths fall well short of it, they have missed a tail that the payoff shares.
    shortfall = _holding(payoff) @ law.mean - anchor.cap.mean() - mean[-1]
    error = error[rows] + (shortfall if shortfall > 2 * error[-1] else 0.0)

    # An event of probability 3 / n stays out of n draws one time in twenty, and could pay as much as the assets cost.
    # Sobol replicates of a digital can agree exactly, so its error is never taken to be less than that.
    sparse = tally.is_sparse(sums)[rows] | payoff.digital
    if sparse.any() and np.any(law.variance > 0):
        stake = (np.max if payoff.rainbow else np.sum)(np.abs(payoff.weights) * law.mean)
        error = error + sparse * (1.0 if payoff.digital else stake) * 3 / (replicates * draws)
    return law.discount * np.maximum(value, 0.0), law.discount * error


def _sum_paths(method: MonteCarlo, law: Law, payoff: Payoff, strikes: Array) -> tuple[Array, Paths]:
    """The `tally` sums of each replicate, and the draw from which they are measured."""
    replicates, draws, _ = _layout(method)
    law, payoff, padded, used = jax.device_put((law, payoff, np.resize(strikes, STRIKES), len(strikes)))
    anchor, totals = None, []
    for seed in np.random.SeedSequence(np.asarray(_key_words(method.key))).generate_state(replicates, np.uint64):
        sums = jax.device_put(np.zeros((STRIKES + 1, 3)))
        for chunk, points in enumerate(_points(method, law, seed, draws)):
            paths = _draw(law, payoff, seed, chunk, points, method.antithetic)
            if anchor is None:
                anchor = jax.device_put(jax.tree.map(lambda values: values[:, :1], to_host(paths)))
            # Waiting for the previous chunk keeps the queue of work, and so the memory, from growing.
            sums = tally.add(sums.block_until_ready(), paths, draws - chunk * CHUNK, anchor, payoff, padded, used)
        totals.append(sums)
    return np.array(totals), to_host(anchor)


def _points(method: MonteCarlo, law: Law, seed: Array, draws: int) -> Iterator[Array]:
    """The Sobol points of each chunk of one replicate, or `None` for each if there are none."""
    chunks = range(0, draws, CHUNK)
    if not method.sobol:
        return (None for _ in chunks)
    from scipy.stats import qmc  # takes longer to import than most prices take

    sequence = qmc.Sobol(len(_coordinates(law)), bits=SOBOL_BITS, rng=int(seed))
    return (sequence.random(CHUNK).T for _ in chunks)


@jax.jit
def _coordinates(law: Law) -> Array:
    """An array with an entry for each coordinate that one draw uses."""
    if isinstance(law, PathLaw):
        return jnp.zeros(coordinates_of(law.returns, len(law.steps)).total)
    noise = QuasiRandom(jnp.uint64(0), False, None)
    law.returns.sample(noise)
    return jnp.zeros(noise.dimension)


@functools.partial(jax.jit, static_argnames="antithetic")
def _draw(law: Law, payoff: Payoff, seed: Array, chunk: Array, points: Array, antithetic: bool) -> Paths:
    seed = split_mix(seed, chunk)
    if isinstance(law, PathLaw):
        return _draw_means(law, payoff, seed, points, antithetic)
    noise = PseudoRandom(seed, antithetic) if points is None else QuasiRandom(seed, antithetic, points)
    # Scaling the forward, rather than taking exp(location), leaves a certain price exact, as a digital needs.
    drift = law.location - jnp.log(law.forward)
    prices = law.forward[:, None, None] * jnp.exp(drift[:, None, None] + law.returns.sample(noise))
    return Paths(payoff.level(prices), Payoff(_holding(payoff), payoff.side).level(prices))


def _draw_means(law: PathLaw, payoff: Payoff, seed: Array, points: Array, antithetic: bool) -> Paths:
    """An Asian's chunk, a piece at a time, which bounds the memory."""

    def piece(index: Array, own: Array) -> Paths:
        prices = mean_prices(law, growths(law, split_mix(seed, index), own, _PIECE, antithetic))
        return Paths(*(each.level(prices).sum(axis=0) for each in (payoff, Payoff(_holding(payoff), payoff.side))))

    if points is not None:  # the middle of each cell, as its corner may be zero
        points = (points + 0.5 * 2.0**-SOBOL_BITS).reshape(len(points), -1, _PIECE).swapaxes(0, 1)
    pieces = jax.lax.map(lambda each: piece(*each), (jnp.arange(CHUNK // _PIECE), points))
    return jax.tree.map(lambda values: values.swapaxes(0, 1).reshape(-1, CHUNK), pieces)


@jax.jit
def _anchor_values(payoff: Payoff, anchor: Paths, strikes: Array) -> Array:
    return payoff.at(anchor.level, strikes).mean(axis=0)


def _holding(payoff: Payoff) -> Array:
    """Units of each asset that are worth at least the payoff, but for a constant."""
    return (payoff.side * payoff.weights).clip(0.0) * (not payoff.digital)


def _key_words(key: Any) -> Array:
    """The key's 32-bit words. A whole number has those of `jax.random.key(number)`."""
    if isinstance(key, numbers.Integral) or (np.shape(key) == () and str(getattr(key, "dtype", "")).startswith("int")):
        return np.array(divmod(int(key) % 2**64, 2**32), dtype=np.uint32)
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    require(
        getattr(key, "dtype", None) == np.uint32 and key.shape in ((2,), (4,)),
        "key must be one JAX key, such as jax.random.key(0), or a whole number",
    )
    return key
