"""What a `Copula` and a `LocalVol` share: each asset has the law of a one-asset model, which is its margin."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp

from odhaq_jax.arrays import Array, AssetMatrix, PerAsset, Scalar
from odhaq_jax.models import parameters
from odhaq_jax.models.base import Model, Returns, ReturnsModel, one_asset_models
from odhaq_jax.models.stack import Stack, by_class, classes_of, least_margin
from odhaq_jax.numerics.pytree import require


class MarginReturns(Returns):
    """Each asset has its row of the `stack` as its law. A subclass says what `corr` is the correlation of."""

    stack: Stack
    corr: Array

    has_transform = False

    @property
    def cone(self) -> float:
        return min(law.cone for law in self._only().laws())

    def cumulant(self, exponent: Sequence[Array]) -> Array:
        return self._only().apply(lambda law: law.cumulant(exponent))

    def margins(self, exponent: PerAsset) -> Array:
        return self._only().apply(lambda law: least_margin(law, exponent[0]))[None]

    def log_growth(self) -> PerAsset:
        return self.stack.log_growth()

    def variances(self, n_assets: int) -> PerAsset:
        return self.stack.variances()

    def moments(self) -> tuple[Array, Array]:
        raise ValueError(NO_TRANSFORM)

    def take(self, assets: Array) -> Self:
        return type(self)(self.stack.take(assets), self.corr[assets][:, assets])

    def narrowed(self, variant: int) -> Returns:
        return self.stack.take(0).laws()[variant]

    def _only(self) -> Stack:
        require(len(self.corr) == 1, NO_TRANSFORM)
        return self.stack.take(0)


NO_TRANSFORM = (
    "a Surface, or a Copula of several assets, has no characteristic function, so Fourier cannot price it: "
    "leave method unset, or use Conditioning() or MonteCarlo()"
)


class MarginModel(ReturnsModel):
    """A model that joins one-asset `margins` by a correlation. Its returns are of the class `joined`."""

    margins: Any
    corr: AssetMatrix = None

    joined: ClassVar[type[MarginReturns]]

    @property
    def n_assets(self) -> int:
        return len(self.margins)

    @property
    def components(self) -> tuple[Model, ...]:
        return self.margins

    def shaped(self) -> dict[str, Any]:
        margins = one_asset_models("margins", self.margins)
        return {"margins": margins, "corr": parameters.square("corr", self.corr, len(margins))}

    def check(self) -> None:
        parameters.check_correlation("corr", self.corr)

    def log_drift(self, maturity: Scalar) -> PerAsset:
        return by_class(lambda margin: jnp.reshape(margin.log_drift(maturity), ()), self.margins)

    def returns(self, maturity: Scalar) -> MarginReturns:
        return self.joined(Stack.of(_laws(self.margins, maturity)), parameters.off_diagonal(self.corr))

    def variant(self, assets: tuple[int, ...]) -> int | None:
        """An option on one asset is priced under that asset's own model."""
        if len(assets) > 1:
            return None
        return classes_of(_laws.eval_shape(self.margins, 1.0))[1][assets[0]]


@jax.jit
def _laws(margins: tuple[Model, ...], maturity: Array) -> list[Returns]:
    return [margin.returns(maturity) for margin in margins]
