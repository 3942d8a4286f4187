"""What every model provides, and the law of the prices at one maturity that the pricing methods work from."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp

from odhaq_jax.arrays import Array, PerAsset, Scalar
from odhaq_jax.market import Market
from odhaq_jax.models.noise import Noise
from odhaq_jax.models.parameters import MAX_ASSETS
from odhaq_jax.numerics.planar import Complex
from odhaq_jax.numerics.pytree import Input, Pytree, require, to_host


class Model(Input):
    """Prices end at `forward * exp(log_drift + X)`. Subclass this with parameters as fields, `log_cf` and `strip`.

    Sign convention: the characteristic function is `E exp(i z . X)`, and it is evaluated at `z = u + i * damping`.
    So a damping `R` is admissible when `E exp(-R . X)` is finite.

    >>> class Normal(oj.Model):
    ...     sigma: float
    ...     def log_cf(self, z, maturity):
    ...         return -0.5 * (self.sigma * z[0]) ** 2 * maturity
    ...     def strip(self, damping, maturity):
    ...         return []
    >>> round(float(oj.price(Normal(0.2), oj.Put(90.0, 1.0), oj.Market(100.0)).value), 3)
    3.589
    """

    cone: ClassVar[float] = 0.0
    """The angle off the real axis, at most pi / 4, within which one asset's `log_cf` stays analytic and, but for a
    term linear in `z`, bounded above. A positive angle lets the contour bend, which short maturities need."""

    @property
    def n_assets(self) -> int:
        return 1

    @property
    def components(self) -> tuple["Model", ...]:
        """The models that this one is built from."""
        return ()

    def variant(self, assets: tuple[int, ...]) -> int | None:
        """If these assets have a law of a simpler class, the argument with which `Returns.narrowed` gives it."""
        return None

    def log_cf(self, z: PerAsset, maturity: Scalar) -> Array:
        """`log E exp(i z . X)` for one complex vector `z` of length `n_assets`."""
        raise NotImplementedError(f"{type(self).__name__} must define log_cf(self, z, maturity)")

    def strip(self, damping: PerAsset, maturity: Scalar) -> Array:
        """Numbers that are all positive exactly when `damping`, of length `n_assets`, is admissible."""
        raise NotImplementedError(f"{type(self).__name__} must define strip(self, damping, maturity)")

    def log_drift(self, maturity: Scalar) -> PerAsset:
        """The drift of each log price, beyond the carry. By default it makes discounted prices martingales."""
        return -self.returns(maturity).log_growth()

    def returns(self, maturity: Scalar) -> "Returns":
        """The law of the log returns `X` at this `maturity`."""
        return ModelReturns(self, maturity, jnp.eye(self.n_assets))


class ReturnsModel(Model):
    """A model that defines its `returns`, from which `log_cf` and `strip` follow."""

    def log_cf(self, z: PerAsset, maturity: Scalar) -> Array:
        return self.returns(maturity).cumulant(list(1j * jnp.asarray(z)))

    def strip(self, damping: PerAsset, maturity: Scalar) -> Array:
        return self.returns(maturity).margins(-jnp.asarray(damping))


def one_asset_models(name: str, models: object) -> tuple[Model, ...]:
    """The field `name` of a model that is built from others, as a tuple."""
    listed = models if isinstance(models, tuple) else (models,)
    wanted = f"{name} must list models of one asset each, such as VarianceGamma(0.2, -0.1, 0.3)"
    for position, model in enumerate(listed):
        if not isinstance(model, Model):
            raise ValueError(f"{wanted}, got {model!r:.80}")
        require(model.n_assets == 1, f"{wanted}, but {name}[{position}] has {model.n_assets} assets")
    require(len(listed) <= MAX_ASSETS, f"{name} must list at most {MAX_ASSETS} models")
    return listed


class Returns(Pytree):
    """The law of the log returns `X` of some assets, over one maturity."""

    has_transform: ClassVar[bool] = True
    """Whether several assets have a `cumulant`."""

    @property
    def cone(self) -> float:
        """See `Model.cone`."""
        raise NotImplementedError

    def cumulant(self, exponent: Sequence[Array]) -> Array:
        """`log E exp(exponent . X)`, from one real, complex or `Complex` array per asset, all of one shape."""
        raise NotImplementedError

    def cumulant_at_sums(self, real: PerAsset, first: Array, second: Array) -> Array:
        """A `Complex` matrix of the cumulant at `real + i (first[j] + second[k])`, which are rows of numbers."""
        imag = first.T[:, :, None] + second.T[:, None]
        return self.cumulant(list(map(Complex, jnp.broadcast_to(real[:, None, None], imag.shape), imag)))

    def log_moment(self, exponent: PerAsset) -> Array:
        """The cumulant at one real vector."""
        return self.cumulant(list(exponent))

    def margins(self, exponent: PerAsset) -> Array:
        """A vector that is positive throughout when the cumulant is finite at the real vector `exponent`."""
        raise NotImplementedError

    def log_growth(self) -> PerAsset:
        """`log E exp(X)` for each asset."""
        raise NotImplementedError

    def variances(self, n_assets: int) -> PerAsset:
        """Each asset's approximate variance, from the gap in Jensen's inequality. It is zero only for a sure price."""
        return 4 * (self.log_growth() - 2 * self.cumulant(list(0.5 * jnp.eye(n_assets))))

    def moments(self) -> tuple[Array, Array]:
        """The mean and covariance of `X`, on the host."""
        raise NotImplementedError

    def take(self, assets: Array) -> Self:
        """The law of some of the assets."""
        raise NotImplementedError

    def narrowed(self, variant: int) -> "Returns":
        """See `Model.variant`."""
        raise NotImplementedError

    def sample(self, noise: Noise) -> Array:
        """Exact draws of `X`, as `[asset, twin, draw]`."""
        raise NotImplementedError


class ModelReturns(Returns):
    """The returns of any model, through its `log_cf`. Each column of `embedding` picks one of the model's assets."""

    model: Model
    maturity: Array
    embedding: Array

    @property
    def cone(self) -> float:
        return self.model.cone

    def cumulant(self, exponent: Sequence[Array]) -> Array:
        planar = isinstance(exponent[0], Complex)
        stacked = jnp.stack([jax.lax.complex(e.real, e.imag) if planar else e for e in exponent], axis=-1)
        values = self._log_cf(-1j * stacked @ self.embedding.T)
        if planar:
            return Complex(values.real, values.imag)
        return values if jnp.iscomplexobj(stacked) else values.real

    def cumulant_at_sums(self, real: PerAsset, first: Array, second: Array) -> Complex:
        real, first, second = (each @ self.embedding.T for each in (real, first, second))
        values = self._log_cf(first[:, None] + (second - 1j * real))
        return Complex(values.real, values.imag)

    def _log_cf(self, z: Array) -> Array:
        values = jax.vmap(lambda point: self.model.log_cf(point, self.maturity))(z.reshape(-1, z.shape[-1]))
        return values.reshape(z.shape[:-1])

    def margins(self, exponent: PerAsset) -> Array:
        margins = self.model.strip(-self.embedding @ exponent, self.maturity)
        return jnp.ravel(jnp.asarray(margins, dtype=float))

    def log_growth(self) -> PerAsset:
        return self.cumulant(list(jnp.eye(self.embedding.shape[1])))

    def moments(self) -> tuple[Array, Array]:
        return to_host(_moments(self))

    def take(self, assets: Array) -> Self:
        return self.replace(embedding=self.embedding[:, assets])

    def sample(self, noise: Noise) -> Array:
        name = type(self.model).__name__
        raise ValueError(f"there is no exact sampling of {name}, so MonteCarlo cannot price it; leave method unset")


@jax.jit
def _moments(returns: ModelReturns) -> tuple[Array, Array]:
    mean = jax.jacfwd(lambda exponent: returns.cumulant(list(exponent)))
    origin = jnp.zeros(returns.embedding.shape[1])
    return mean(origin), jax.jacfwd(mean)(origin)


class Law(Pytree):
    """Prices end at `exp(location + X)`, with mean `forward`, and a payoff is worth `discount` times its mean."""

    returns: Any
    location: PerAsset
    forward: PerAsset
    variance: PerAsset
    discount: Scalar

    @property
    def mean(self) -> Array:
        """The mean of each asset's price as the payoff reads it: at maturity or, for an Asian, averaged."""
        return self.forward

    def grown(self, log_factor: Array) -> Self:
        return self.replace(location=self.location + log_factor, forward=self.forward * jnp.exp(log_factor))

    def take(self, assets: Array) -> "Law":
        """The law of the assets at these positions, or of all if `assets` is `None`."""
        if assets is None:
            return self
        by_asset = self.location[assets], self.forward[assets], self.variance[assets]
        return Law(self.returns.take(assets), *by_asset, self.discount)


@jax.jit
def law_at(model: Model, market: Market, maturity: Scalar) -> Law:
    """The law of all the model's prices at one `maturity`."""
    returns, carried, drift = model.returns(maturity), market.forward(maturity), model.log_drift(maturity)
    forward = carried * jnp.exp(drift + returns.log_growth())
    variance = jax.lax.stop_gradient(returns.variances(model.n_assets))
    return Law(returns, jnp.log(carried) + drift, forward, variance, market.discount(maturity))
