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
        increasing = (self.times[0] >= 0) & (self.times[1:] > self.times[:-1]).all()
        require(increasing, "times must increase from 0 on", self.times)

    def accrued(self, maturity: Array, xp: Any = jnp) -> Array:
        """The zero rate at `maturity`, times `maturity`. With `xp=numpy` it compiles nothing."""
        # On a pillar the slope is that of the stretch before it, which is the one that passing time uncovers.
        times, totals = self.times, self.times * self.zero_rates
        after = xp.clip((times < xp.asarray(maturity)[..., None]).sum(axis=-1), 0, len(times) - 1)
        before = xp.maximum(after - 1, 0)
        times, totals = xp.asarray(times), xp.asarray(totals)
        forward = (totals[after] - totals[before]) / xp.where(after > 0, times[after] - times[before], 1.0)
        between = totals[after] - forward * (times[after] - maturity)
        outside = xp.where(maturity <= times[0], self.zero_rates[0], self.zero_rates[-1]) * maturity
        return xp.where((maturity <= times[0]) | (maturity > times[-1]), outside, between)


class Market(Input):
    """Today's `spot` of each asset, the interest `rate` and the `dividend` yield, both continuously compounded.

    `rate` is a number or a `Curve`. `dividend` is a number or a `Curve` for all assets, or a list with one for each.
    """

    spot: Array
    rate: Array = 0.0
    dividend: Array = 0.0

    def shaped(self) -> dict[str, Any]:
        require(getattr(self.spot, "ndim", 2) <= 1, "spot must be a number or a list, one per asset")
        spot = self.spot if self.spot.ndim else self.spot[None]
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
