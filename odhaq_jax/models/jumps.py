"""Merton's and Kou's jump diffusions: Brownian motion plus an independent compound Poisson process."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, AssetMatrix, PerAsset, Scalar
from odhaq_jax.models import parameters
from odhaq_jax.models.base import Returns, ReturnsModel
from odhaq_jax.models.clocks import Clock, PoissonClock
from odhaq_jax.models.mixtures import Mixture
from odhaq_jax.models.noise import Noise
from odhaq_jax.numerics.pytree import require


class Sum(Returns):
    """The sum of independent `parts`."""

    parts: tuple[Returns, ...]

    @property
    def cone(self) -> float:
        return min(part.cone for part in self.parts)

    def cumulant(self, exponent: Sequence[Array]) -> Array:
        return functools.reduce(operator.add, [part.cumulant(exponent) for part in self.parts])

    def margins(self, exponent: PerAsset) -> Array:
        return jnp.concatenate([part.margins(exponent) for part in self.parts])

    def log_growth(self) -> PerAsset:
        return sum(part.log_growth() for part in self.parts)

    def variances(self, n_assets: int) -> PerAsset:
        return sum(part.variances(n_assets) for part in self.parts)

    def moments(self) -> tuple[Array, Array]:
        means, covariances = zip(*(part.moments() for part in self.parts), strict=True)
        return sum(means), sum(covariances)

    def take(self, assets: Array) -> Self:
        return type(self)(tuple(part.take(assets) for part in self.parts))

    def sample(self, noise: Noise) -> Array:
        return sum(part.sample(noise) for part in self.parts)


class NormalJumps(Mixture):
    """A normal jump at each tick of a `PoissonClock`."""

    @property
    def cone(self) -> float:
        return 0.0  # off the real axis, jumps of nearly fixed size make the cumulant grow exponentially


class ExponentialJumps(Returns):
    """One asset's jumps in one direction: `count` are expected, and their mean `size` is negative for falls."""

    count: Array
    size: Array

    @property
    def cone(self) -> float:
        return np.pi / 4

    def cumulant(self, exponent: Sequence[Array]) -> Array:
        scaled = exponent[0] * self.size
        return scaled * self.count / (1 - scaled)

    def margins(self, exponent: PerAsset) -> Array:
        return 1 - exponent * self.size

    def log_growth(self) -> PerAsset:
        return self.cumulant([np.ones(1)])

    def moments(self) -> tuple[Array, Array]:
        return np.full(1, self.count * self.size), np.full((1, 1), 2 * self.count * self.size**2)

    def take(self, assets: Array) -> Self:
        return self

    def sample(self, noise: Noise) -> Array:
        return self.size * noise.gamma(noise.poisson(self.count))[None, None]


class Merton(ReturnsModel):
    """Black-Scholes assets that all jump together, `jump_intensity` times a year on average (Merton 1976).

    The jumps of the log prices are normal, with means `jump_mean`, deviations `jump_std` and correlation `jump_corr`.
    `corr` is the correlation of the Brownian parts. Each correlation is a matrix, one number, or none.

    >>> model = oj.Merton(0.2, jump_intensity=0.5, jump_mean=-0.1, jump_std=0.15)
    >>> round(float(oj.price(model, oj.Put(90.0, 1.0), oj.Market(100.0)).value), 3)
    4.746
    """

    sigma: PerAsset
    jump_intensity: Scalar
    jump_mean: PerAsset
    jump_std: PerAsset
    corr: AssetMatrix = None
    jump_corr: AssetMatrix = None

    @property
    def n_assets(self) -> int:
        return np.shape(self.sigma)[-1]

    def shaped(self) -> dict[str, Any]:
        sigma = parameters.per_asset("sigma", self.sigma)
        return {
            "sigma": sigma,
            "jump_intensity": parameters.scalar("jump_intensity", self.jump_intensity),
            "jump_mean": parameters.per_asset("jump_mean", self.jump_mean, len(sigma)),
            "jump_std": parameters.per_asset("jump_std", self.jump_std, len(sigma)),
            "corr": parameters.square("corr", self.corr, len(sigma)),
            "jump_corr": parameters.square("jump_corr", self.jump_corr, len(sigma)),
        }

    def check(self) -> None:
        for name in ("sigma", "jump_intensity", "jump_std"):
            require(getattr(self, name) >= 0, f"{name} must not be negative", getattr(self, name))
        parameters.check_correlation("corr", self.corr)
        parameters.check_correlation("jump_corr", self.jump_corr)

    def returns(self, maturity: Scalar) -> Sum:
        clock = PoissonClock(self.jump_intensity * maturity, jnp.ones(()))
        jumps = NormalJumps(self.jump_mean, self.jump_std, parameters.off_diagonal(self.jump_corr), clock)
        return Sum((_diffusion(self.sigma, self.corr, maturity), jumps))


class Kou(ReturnsModel):
    """One Black-Scholes asset that jumps `jump_intensity` times a year on average (Kou 2002).

    With probability `p_up` the log price rises by an exponential amount of mean `1 / eta_up`. Otherwise it falls by
    one of mean `1 / eta_down`.

    >>> model = oj.Kou(0.15, jump_intensity=3.0, p_up=0.2, eta_up=25.0, eta_down=10.0)
    >>> round(float(oj.price(model, oj.Put(90.0, 1.0), oj.Market(100.0)).value), 3)
    5.721
    """

    sigma: Scalar
    jump_intensity: Scalar
    p_up: Scalar
    eta_up: Scalar
    eta_down: Scalar

    cone = np.pi / 4

    def shaped(self) -> dict[str, Any]:
        return parameters.scalars(self)

    def check(self) -> None:
        require(self.sigma >= 0, "sigma must not be negative", self.sigma)
        require(self.jump_intensity >= 0, "jump_intensity must not be negative", self.jump_intensity)
        require(abs(self.p_up - 0.5) <= 0.5, "p_up must lie between 0 and 1", self.p_up)
        require(self.eta_up > 1, "eta_up must exceed 1 for the forward to be finite", self.eta_up)
        require(self.eta_down > 0, "eta_down must be positive", self.eta_down)

    def returns(self, maturity: Scalar) -> Sum:
        count = self.jump_intensity * maturity
        rises = ExponentialJumps(count * self.p_up, 1 / self.eta_up)
        falls = ExponentialJumps(count * (1 - self.p_up), -1 / self.eta_down)
        return Sum((_diffusion(self.sigma[None], np.eye(1), maturity), rises, falls))


def is_merton(returns: object) -> bool:
    return has_normal_jumps(returns) and isinstance(returns.parts[0], Mixture)  # type: ignore[attr-defined]


def has_normal_jumps(returns: object) -> bool:
    return isinstance(returns, Sum) and isinstance(returns.parts[-1], NormalJumps)


def _diffusion(sigma: Array, corr: AssetMatrix, maturity: Array) -> Mixture:
    clock = Clock(jnp.asarray(maturity, dtype=float), jnp.zeros(()))
    return Mixture(jnp.zeros(len(sigma)), sigma, parameters.off_diagonal(corr), clock)
