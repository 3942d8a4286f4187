"""Interest rates and yields: one number for every maturity, or a curve."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, PerDate
from odhaq_jax.numerics.pytree import Input, require


class Curve(Input):
    """Continuously compounded `zero_rates` at increasing `times`, in years.

    Forward rates are constant between the times. The zero rate is flat before the first and after the last.

    >>> curve = oj.Curve(times=[0.5, 2.0], zero_rates=[0.02, 0.03])
    >>> round(float(oj.Market(100, rate=curve).discount(2.0)), 4)
    0.9418
    """

    times: PerDate
    zero_rates: PerDate

    def shaped(self) -> dict[str, Any]:
        check_schedule(self.times, "zero_rates", self.zero_rates)
        return {}

    def check(self) -> None:
        increasing = (self.times[0] >= 0) & (self.times[1:] > self.times[:-1]).all()
        require(increasing, "times must increase from 0 on", self.times)

    def accrued(self, maturity: Array, xp: Any = jnp) -> Array:
        """The zero rate at `maturity`, times `maturity`. With `xp=numpy` it compiles nothing."""
        times = self.times
        between = interpolated(times, times * self.zero_rates, maturity, xp)
        outside = xp.where(maturity <= times[0], self.zero_rates[0], self.zero_rates[-1]) * maturity
        return xp.where((maturity <= times[0]) | (maturity > times[-1]), outside, between)


Rate = Curve | Array


def accrued(rate: Rate, maturity: Array, xp: Any = np) -> Array:
    """The zero rate at `maturity`, times `maturity`."""
    return rate.accrued(maturity, xp) if isinstance(rate, Curve) else xp.multiply(rate, maturity)


def shifted(rate: Rate, amount: Array) -> Rate:
    """With the `amount` added at every maturity."""
    return rate.replace(zero_rates=rate.zero_rates + amount) if isinstance(rate, Curve) else rate + amount


def check_schedule(times: Array, name: str, values: Array, least: int = 1) -> None:
    """There must be at `least` so many `times`, and one of `values` for each."""
    shapes = np.shape(times), np.shape(values)
    lists = getattr(times, "ndim", 0) == getattr(values, "ndim", 0) == 1
    require(
        lists and shapes[0][0] >= least and shapes[0] == shapes[1],
        f"times and {name} must be lists of one length, got shapes {shapes[0]} and {shapes[1]}",
    )


def interpolated(times: Array, values: Array, maturity: Array, xp: Any) -> Array:
    """Linear between the `times` and beyond their ends.

    At one of the times, the slope is that of the stretch before it. Theta needs that side, since maturities shorten.
    """
    after = xp.clip((times < xp.asarray(maturity)[..., None]).sum(axis=-1), min(1, len(times) - 1), len(times) - 1)
    before, times, values = xp.maximum(after - 1, 0), xp.asarray(times), xp.asarray(values)
    slope = (values[after] - values[before]) / xp.where(after > 0, times[after] - times[before], 1.0)
    return values[after] - slope * (times[after] - maturity)
