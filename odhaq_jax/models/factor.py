"""Several assets built from independent one-asset models."""

import contextlib
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, PerAsset, Scalar
from odhaq_jax.models import parameters
from odhaq_jax.models.base import Model, Returns, ReturnsModel, one_asset_models
from odhaq_jax.models.noise import Noise
from odhaq_jax.models.stack import by_class, least_margin
from odhaq_jax.numerics.pytree import is_traced, require, static

_ONE_DAY = 1 / 365


class FactorReturns(Returns):
    """`X = loadings @ Y` for independent one-asset `factors` `Y`: the common ones, then each asset's own."""

    factors: tuple[Returns, ...]
    loadings: Array
    n_common: int = static()

    @property
    def cone(self) -> float:
        return min(factor.cone for factor in self.factors)

    def cumulant(self, exponent: Sequence[Array]) -> Array:
        terms = []
        for k, factor in enumerate(self.factors):
            exposures = [own * self.loadings[i, k] for i, own in enumerate(exponent)]
            terms.append(factor.cumulant([functools.reduce(operator.add, exposures)]))
        return functools.reduce(operator.add, terms)

    def margins(self, exponent: PerAsset) -> Array:
        exposures = exponent @ self.loadings
        return jnp.concatenate([factor.margins(exposures[k : k + 1]) for k, factor in enumerate(self.factors)])

    def log_growth(self) -> PerAsset:
        def of_common(factor: Returns, loadings: Array) -> Array:
            # A strip that narrows with maturity can leave the forward infinite, where the formula still gives a number.
            finite = jax.vmap(lambda loading: least_margin(factor, loading))(loadings) > 0
            return jnp.where(finite, factor.cumulant([loadings]), jnp.nan)

        return self._summed(of_common, lambda factor: factor.log_growth()[0])

    def variances(self, n_assets: int) -> PerAsset:
        return self._summed(lambda factor, loadings: factor.variances(1) * loadings**2, lambda own: own.variances(1)[0])

    def _summed(self, of_common: Callable[[Returns, Array], Array], of_own: Callable[[Returns], Array]) -> Array:
        """For each asset, the sum of a term from each common factor and one from its own."""
        k = self.n_common
        own = by_class(of_own, self.factors[k:]) @ self.loadings[:, k:].T
        return own + by_class(of_common, self.factors[:k], self.loadings[:, :k].T).sum(axis=0)

    def moments(self) -> tuple[Array, Array]:
        means, variances = map(np.ravel, zip(*(factor.moments() for factor in self.factors), strict=True))
        return self.loadings @ means, self.loadings * variances @ self.loadings.T

    def take(self, assets: Array) -> Self:
        return self.replace(loadings=self.loadings[assets])

    def sample(self, noise: Noise) -> Array:
        return sum(self.loadings[:, k, None, None] * factor.sample(noise) for k, factor in enumerate(self.factors))


class FactorModel(ReturnsModel):
    """The log return of asset `i` is `own[i] + loadings[i] @ common` (Ballotta and Bonfiglioli 2016).

    `own` lists a one-asset model for each asset, which gives it its own smile. `common` is a one-asset model, or a list
    of them, and all are independent. `loadings` has a row for each asset and a column for each common factor; with
    one factor it may be a list or a number. With zero loadings the assets are independent and follow `own`.

    >>> model = oj.FactorModel([oj.GBM(0.1), oj.GBM(0.2)], common=oj.NIG(12.0, -4.0, 0.3), loadings=[1.0, 0.8])
    >>> round(float(oj.price(model, oj.Put(90.0, 1.0, asset=1), oj.Market([100.0, 100.0])).value), 3)
    5.006
    """

    own: Any
    common: Any
    loadings: Array

    @property
    def n_assets(self) -> int:
        return len(self.own)

    @property
    def components(self) -> tuple[Model, ...]:
        return self.own + self.common

    @property
    def cone(self) -> float:  # type: ignore[override]
        return min(factor.cone for factor in self.own + self.common)

    def shaped(self) -> dict[str, Any]:
        own, common = one_asset_models("own", self.own), one_asset_models("common", self.common)
        require(hasattr(self.loadings, "shape"), "loadings must be numbers, with a row for each asset")
        loadings = self.loadings
        if loadings.ndim < 2 and len(common) == 1:
            loadings = parameters.per_asset("loadings", loadings, len(own))[:, None]
        require(
            loadings.shape == (len(own), len(common)),
            f"loadings must be {len(own)} by {len(common)}: a row for each asset, a column for each common factor",
            loadings.shape,
        )
        return {"own": own, "common": common, "loadings": loadings}

    def check(self) -> None:
        with contextlib.nullcontext() if is_traced(self) else jax.ensure_compile_time_eval(), jax.enable_x64(True):
            for k, factor in enumerate(self.common):
                require(
                    _strips(factor, -self.loadings[:, k, None]) > 0,
                    f"loadings on common factor {k} are too large for its tails, so a forward is infinite",
                    self.loadings[:, k],
                )

    def returns(self, maturity: Scalar) -> FactorReturns:
        factors = tuple(factor.returns(maturity) for factor in self.common + self.own)
        loadings = jnp.concatenate([self.loadings, jnp.eye(self.n_assets)], axis=1)
        return FactorReturns(factors, loadings, len(self.common))


@jax.jit
def _strips(factor: Model, dampings: Array) -> Array:
    return jax.vmap(lambda damping: jnp.asarray(factor.strip(damping, _ONE_DAY)))(dampings)
