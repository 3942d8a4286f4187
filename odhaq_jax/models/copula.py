"""A Gaussian copula over one-asset models."""

from typing import Any

import jax.numpy as jnp

from odhaq_jax.models import parameters
from odhaq_jax.models.base import Model, Returns, one_asset_models
from odhaq_jax.numerics.pytree import Array


class Copula(Model):
    """Asset `i` follows the one-asset model `margins[i]`. `corr` joins their normal scores at maturity."""

    margins: Any
    corr: Array = None

    @property
    def n_assets(self) -> int:
        return len(self.margins)

    def shaped(self) -> dict[str, Any]:
        margins = one_asset_models("margins", self.margins)
        return {"margins": margins, "corr": parameters.square("corr", self.corr, len(margins))}

    def check(self) -> None:
        parameters.check_correlation("corr", self.corr)

    def log_drift(self, maturity: Array) -> Array:
        return jnp.hstack([margin.log_drift(maturity) for margin in self.margins])

    def returns(self, maturity: Array) -> Returns:
        raise NotImplementedError("pricing under a Copula is not built yet")
