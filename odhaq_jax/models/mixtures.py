"""GBM, Variance Gamma and NIG: one family of Brownian motions run on a shared clock."""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, AssetMatrix, PerAsset, Scalar
from odhaq_jax.models import parameters
from odhaq_jax.models.base import Returns, ReturnsModel
from odhaq_jax.models.clocks import Clock, GammaClock, InverseGaussianClock
from odhaq_jax.models.noise import Noise
from odhaq_jax.numerics.linalg import dot
from odhaq_jax.numerics.planar import Complex
from odhaq_jax.numerics.pytree import require, static
from odhaq_jax.numerics.quadratic import quadratic
from odhaq_jax.numerics.xla import kept


class Mixture(Returns):
    """`X = skew * G + sqrt(G) * volatility * N(0, corr)` for a `clock` `G`."""

    skew: PerAsset
    volatility: PerAsset
    corr: AssetMatrix
    clock: Clock

    @property
    def cone(self) -> float:
        return np.pi / 4

    @property
    def covariance(self) -> Array:
        """The covariance of the Brownian part, per unit of the clock."""
        return self.corr * self.volatility * self.volatility[:, None]

    def rate(self, exponent: Sequence[Array]) -> Array:
        """The cumulant per unit of the clock."""
        return quadratic(self.skew, self.covariance, list(exponent))

    def cumulant(self, exponent: Sequence[Array]) -> Array:
        return self.clock.cumulant(self.rate(exponent))

    def cumulant_at_sums(self, real: PerAsset, first: Array, second: Array) -> Array:
        """The rate is quadratic, so one product of the two lists gives all that joins them."""
        slope, pulls = self.skew + self.covariance @ real, first @ self.covariance
        own, other = (pulls * first).sum(axis=1), (second @ self.covariance * second).sum(axis=1)
        falls = 0.5 * (own[:, None] + other) + pulls @ second.T
        rates = Complex(self._real_rate(real) - falls, (first @ slope)[:, None] + second @ slope)
        return self.clock.cumulant(kept(rates))

    def log_moment(self, exponent: PerAsset) -> Array:
        return self.clock.cumulant(self._real_rate(exponent))

    def margins(self, exponent: PerAsset) -> Array:
        return self.clock.margin(self._real_rate(exponent))[None]

    def _real_rate(self, exponent: Array) -> Array:
        return dot(exponent, self.skew + 0.5 * dot(exponent, self.covariance))

    def log_growth(self) -> PerAsset:
        return self.clock.cumulant(self.skew + 0.5 * self.volatility**2)

    def variances(self, n_assets: int) -> PerAsset:
        return self.clock.mean * (self.volatility**2 + self.clock.dispersion * self.skew**2)

    def moments(self) -> tuple[Array, Array]:
        per_unit = self.covariance + self.clock.dispersion * self.skew * self.skew[:, None]
        return self.clock.mean * self.skew, self.clock.mean * per_unit

    def take(self, assets: Array) -> Self:
        return type(self)(self.skew[assets], self.volatility[assets], self.corr[assets][:, assets], self.clock)

    def sample(self, noise: Noise) -> Array:
        elapsed = self.clock.sample(noise)
        return self.skew[:, None, None] * elapsed + jnp.sqrt(elapsed) * noise.shocks(self.volatility, self.corr)


class MixtureModel(ReturnsModel):
    """A model whose `returns` are a `Mixture`, from which everything else follows."""

    cone = np.pi / 4


class GBM(MixtureModel):
    """Black-Scholes assets with volatilities `sigma` and correlation `corr`: a matrix, one number, or none.

    >>> model = oj.GBM([0.2, 0.3], corr=0.5)
    >>> round(float(oj.price(model, oj.PutOnMin(90.0, 1.0), oj.Market([100.0, 100.0])).value), 3)
    8.492
    """

    sigma: PerAsset
    corr: AssetMatrix = None

    @property
    def n_assets(self) -> int:
        return self.sigma.shape[-1]

    def shaped(self) -> dict[str, Any]:
        sigma = parameters.per_asset("sigma", self.sigma)
        return {"sigma": sigma, "corr": parameters.square("corr", self.corr, len(sigma))}

    def check(self) -> None:
        require(self.sigma >= 0, "sigma must not be negative", self.sigma)
        parameters.check_correlation("corr", self.corr)

    def returns(self, maturity: Scalar) -> Mixture:
        clock = Clock(jnp.asarray(maturity, dtype=float), jnp.zeros(()))
        return Mixture(jnp.zeros(self.n_assets), self.sigma, parameters.off_diagonal(self.corr), clock)


class VarianceGamma(MixtureModel):
    """`X = theta G + sigma sqrt(G) N(0, corr)`, where the gamma clock `G` has mean `T` and variance `nu T`.

    Luciano and Schoutens (2006), with correlated Brownian parts.

    >>> model = oj.VarianceGamma(sigma=0.2, theta=-0.15, nu=0.3)
    >>> round(float(oj.price(model, oj.Put(90.0, 1.0), oj.Market(100.0)).value), 3)
    4.05
    """

    sigma: PerAsset
    theta: PerAsset
    nu: Scalar
    corr: AssetMatrix = None

    @property
    def n_assets(self) -> int:
        return self.sigma.shape[-1]

    def shaped(self) -> dict[str, Any]:
        sigma = parameters.per_asset("sigma", self.sigma)
        return {
            "sigma": sigma,
            "theta": parameters.per_asset("theta", self.theta, len(sigma)),
            "nu": parameters.scalar("nu", self.nu),
            "corr": parameters.square("corr", self.corr, len(sigma)),
        }

    def check(self) -> None:
        require(self.sigma >= 0, "sigma must not be negative", self.sigma)
        require(self.nu > 0, "nu must be positive (its limit at zero is GBM)", self.nu)
        parameters.check_correlation("corr", self.corr)
        growth = self.nu * (self.theta + 0.5 * self.sigma**2)
        require(growth < 1, "nu * (theta + sigma^2 / 2) must be below 1 for the forward to be finite", growth)

    def returns(self, maturity: Scalar) -> Mixture:
        clock = GammaClock(jnp.asarray(maturity, dtype=float), self.nu)
        return Mixture(self.theta, self.sigma, parameters.off_diagonal(self.corr), clock)


class NIG(MixtureModel):
    """Normal inverse Gaussian (Barndorff-Nielsen 1997), with the log characteristic function

        delta T (sqrt(alpha^2 - beta' Delta beta) - sqrt(alpha^2 - (beta + i z)' Delta (beta + i z))).

    `Delta` is positive definite. Its scale is redundant, and by convention its determinant is one.
    `drift="marginal"` gives each asset the one-asset drift, as the paper's tables do; with several assets,
    discounted prices are then not martingales.

    >>> model = oj.NIG(alpha=12.0, beta=-4.0, delta=0.5)
    >>> round(float(oj.price(model, oj.Put(90.0, 1.0), oj.Market(100.0)).value), 3)
    4.268
    """

    alpha: Scalar
    beta: PerAsset
    delta: Scalar
    Delta: AssetMatrix = None
    drift: str = static(default="martingale")

    @property
    def n_assets(self) -> int:
        return self.beta.shape[-1]

    def shaped(self) -> dict[str, Any]:
        require(self.drift in ("martingale", "marginal"), f'drift must be "martingale" or "marginal": {self.drift!r}')
        beta = parameters.per_asset("beta", self.beta)
        return {
            "alpha": parameters.scalar("alpha", self.alpha),
            "beta": beta,
            "delta": parameters.scalar("delta", self.delta),
            "Delta": parameters.square("Delta", self.Delta, len(beta)),
        }

    def check(self) -> None:
        require(self.alpha > 0, "alpha must be positive", self.alpha)
        require(self.delta > 0, "delta must be positive", self.delta)
        parameters.check_symmetric("Delta", self.Delta)
        require(parameters.is_definite(self.Delta), "Delta must be positive definite")
        tilted = self.beta + np.eye(self.n_assets)
        require(self.alpha**2 > self.beta @ self.Delta @ self.beta, "alpha^2 must exceed beta' Delta beta")
        require(
            self.alpha**2 > (tilted @ self.Delta * tilted).sum(axis=1),
            "alpha^2 must exceed (beta + e)' Delta (beta + e) for each unit vector e, for the forward to be finite",
        )
        if self.drift == "marginal":
            require(self.alpha > abs(self.beta + 0.5) + 0.5, "alpha must exceed |beta| and |beta + 1|")

    def log_drift(self, maturity: Scalar) -> PerAsset:
        if self.drift == "martingale":
            return super().log_drift(maturity)
        roots = jnp.sqrt(self.alpha**2 - (self.beta + 1) ** 2) - jnp.sqrt(self.alpha**2 - self.beta**2)
        return self.delta * maturity * roots

    def returns(self, maturity: Scalar) -> Mixture:
        covariance = 0.5 * (self.Delta + self.Delta.T)
        skew, volatility = dot(self.beta, covariance), jnp.sqrt(jnp.diagonal(covariance))
        dispersion = 1 / (self.alpha**2 - dot(self.beta, skew))
        clock = InverseGaussianClock(self.delta * maturity * jnp.sqrt(dispersion), dispersion)
        return Mixture(skew, volatility, covariance / volatility / volatility[:, None], clock)


def diffuses(returns: object) -> bool:
    """Whether these are the returns of GBM."""
    return isinstance(returns, Mixture) and not returns.clock.random
