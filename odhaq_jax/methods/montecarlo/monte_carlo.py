"""The method that a user asks for to get a simulation of so many paths."""

import functools
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import stdtrit

from odhaq_jax.arrays import Array, Scalar
from odhaq_jax.methods.method import Method
from odhaq_jax.numerics.pytree import is_traced, require, static

MIN_PATHS, MAX_PATHS = 100, 10**10
SCRAMBLINGS = 32
"""Independent scramblings of the Sobol sequence, whose spread gives its error."""

NOT_TRACEABLE = "MonteCarlo cannot be traced or differentiated; use Fourier() or Conditioning()"


class Sampling(NamedTuple):
    """What a `MonteCarlo` asks for, as numbers, so that a new key or number of paths needs no new program.

    Each replicate has so many `draws`. The error is `width` standard errors. The `seed` is two words of 32 bits.
    """

    draws: Scalar
    width: Scalar
    seed: Array


class MonteCarlo(Method):
    """Average the payoff over `paths` exact draws. The error is the half-width of a 95% confidence interval.

    `key` is a JAX key or a whole number. `antithetic` pairs each path with its mirror image. `sobol` draws from 32
    scramblings of a Sobol sequence, and rounds `paths` up to a power of two. It prices any contract but an
    American or a Bermudan. A note, or a `LocalVol`, takes steps, whose error is added. It cannot be traced.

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

    @functools.cached_property
    def _sampling(self) -> Sampling:
        words = _key_words(self.key)
        require(not is_traced(words), NOT_TRACEABLE)
        replicates, twins = SCRAMBLINGS if self.sobol else 1, 2 if self.antithetic else 1
        draws = -(-self.paths // (replicates * twins))
        if self.sobol:
            draws = 1 << (draws - 1).bit_length()
        width = stdtrit((replicates if self.sobol else draws) - 1, 0.975)
        return Sampling(float(draws), width, np.random.SeedSequence(np.asarray(words)).generate_state(2).astype(float))

    # A key is not a real number, so `Input` cannot find these two by itself.
    @property
    def _form(self) -> Any:  # type: ignore[override]
        return type(self), self.antithetic, self.sobol

    @property
    def _numbers(self) -> bytes:
        return np.hstack(self._sampling).tobytes()


def sampling_of(method: object) -> Sampling | None:
    """It is `None` for any other method."""
    return method._sampling if isinstance(method, MonteCarlo) else None


def _key_words(key: Any) -> Array:
    """The key's 32-bit words. A whole number has those of `jax.random.key(number)`."""
    if isinstance(key, numbers.Integral) or (np.shape(key) == () and str(getattr(key, "dtype", "")).startswith("int")):
        require(not is_traced(key), NOT_TRACEABLE)
        return np.array(divmod(int(key) % 2**64, 2**32), dtype=np.uint32)
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    require(
        getattr(key, "dtype", None) == np.uint32 and key.shape in ((2,), (4,)),
        "key must be one JAX key, such as jax.random.key(0), or a whole number",
    )
    return key
