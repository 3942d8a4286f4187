"""Spots, rates and dividends."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from odhaq_jax.numerics.pytree import Array, Input, require


class Curve(Input):
    """Continuously compounded `zero_rates` at increasing `times`, in years.

    Forward rates are constant between the times. The zero rate is flat before the first and after the last.
    """

    times: Array
    zero_rates: Array

    def shaped(self) -> dict[str, Any]:
        shapes = np.shape(self.times), np.shape(self.zero_rates)
        require(
            len(shapes[0]) == 1 and shapes[0][0] > 0 and shapes[0] == shapes[1],
            f"times and zero_rates must be lists of one length, got shapes {shapes[0]} and {shapes[1]}",
        )
        return {}

    def check(self) -> None:
        require(self.times[0] >= 0 and np.all(np.diff(self.times) > 0), "times must increase from 0 on", self.times)

    def accrued(self, maturity: Array, xp: Any = jnp) -> Array:
        """The zero rate at `maturity`, times `maturity`. With `xp=numpy` it compiles nothing."""
        between = xp.interp(maturity, self.times, self.times * self.zero_rates)
        outside = xp.where(maturity <= self.times[0], self.zero_rates[0], self.zero_rates[-1]) * maturity
        return xp.where((maturity <= self.times[0]) | (maturity > self.times[-1]), outside, between)


class Market(Input):
    """Today's `spot` of each asset, the interest `rate` and the `dividend` yield, both continuously compounded.

    `rate` is a number or a `Curve`. `dividend` is a number or a `Curve` for all assets, or a list with one for each.
    """

    spot: Array
    rate: Array = 0.0
    dividend: Array = 0.0

    def shaped(self) -> dict[str, Any]:
        require(self.spot is not None and np.ndim(self.spot) <= 1, "spot must be a number or a list, one per asset")
        spot = self.spot.reshape(-1)
        require(spot.size > 0, "spot must hold at least one asset")
        require(_is_single(self.rate), "rate must be a number or a Curve")
        if not _is_single(self.dividend):
            require(
                self.dividend is not None and len(self.dividend) == spot.size and all(map(_is_single, self.dividend)),
                f"dividend must be a number or a Curve, or one of them for each of the {spot.size} assets",
            )
        return {"spot": spot}

    def check(self) -> None:
        require(self.spot > 0, "spot must be positive", self.spot)

    def discount(self, maturity: Array) -> Array:
        """Today's value of one unit paid at `maturity`."""
        return jnp.exp(-_accrued(self.rate, maturity))

    def forward(self, maturity: Array) -> Array:
        """Each asset's forward price for one `maturity`."""
        return self.spot * jnp.exp(_accrued(self.rate, maturity) - _accrued(self.dividend, maturity))


def _is_single(rate: Any) -> bool:
    return isinstance(rate, Curve) or getattr(rate, "ndim", None) == 0


def _accrued(rate: Any, maturity: Array) -> Array:
    if isinstance(rate, tuple):
        return jnp.stack([_accrued(each, maturity) for each in rate])
    return rate.accrued(maturity) if isinstance(rate, Curve) else rate * maturity
