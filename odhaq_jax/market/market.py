"""Spots, rates and dividends."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, PerAsset, PerDate
from odhaq_jax.numerics.pytree import Input, is_traced, namespace, require

_SAME_TIME = 1e-12  # years: a dividend that only rounding puts after a maturity still counts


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
        return _listed(self.times, "zero_rates", self.zero_rates)

    def check(self) -> None:
        increasing = (self.times[0] >= 0) & (self.times[1:] > self.times[:-1]).all()
        require(increasing, "times must increase from 0 on", self.times)

    def accrued(self, maturity: Array, xp: Any = jnp) -> Array:
        """The zero rate at `maturity`, times `maturity`. With `xp=numpy` it compiles nothing."""
        times = self.times
        between = _interpolated(times, times * self.zero_rates, maturity, xp)
        outside = xp.where(maturity <= times[0], self.zero_rates[0], self.zero_rates[-1]) * maturity
        return xp.where((maturity <= times[0]) | (maturity > times[-1]), outside, between)


class Dividends(Input):
    """Cash `amounts` that an asset pays at the ex-dividend `times`, in years. Give them as its `dividend`.

    The forward is `(spot - today's value of the amounts up to the maturity) / discount`, and the model's volatility is
    that of this forward: the escrowed model. A dividend on the day of maturity counts. Delta and rho hold the amounts
    fixed, and theta brings their dates closer.

    >>> market = oj.Market(100, rate=0.0, dividend=oj.Dividends(times=[0.25, 0.75], amounts=[2.0, 2.5]))
    >>> [round(float(market.forward(maturity)[0]), 2) for maturity in (0.1, 0.5, 1.0)]
    [100.0, 98.0, 95.5]
    """

    times: PerDate
    amounts: PerDate

    def shaped(self) -> dict[str, Any]:
        return _listed(self.times, "amounts", self.amounts, least=0)

    def check(self) -> None:
        in_order = (self.times >= 0).all() & (self.times[1:] >= self.times[:-1]).all()
        require(in_order, "the times of dividends must be in order from 0 on", self.times)
        require(self.amounts >= 0, "the amounts of dividends must not be negative", self.amounts)

    def present_values(self, rate: "Rate", xp: Any) -> Array:
        return self.amounts * xp.exp(-accrued(rate, self.times, xp))

    def forward(self, spot: Array, rate: "Rate", maturity: Array, xp: Any) -> Array:
        paid = xp.where(self.times <= maturity[..., None] + _SAME_TIME, self.present_values(rate, xp), 0.0)
        return (spot - paid.sum(axis=-1)) * xp.exp(accrued(rate, maturity, xp))

    def later(self, years: Array) -> Self:
        """A dividend that has been paid keeps its place, with no amount, so that nothing compiles again."""
        xp, paid = namespace((self, years)), self.times < years
        return self.replace(times=xp.where(paid, 0.0, self.times - years), amounts=xp.where(paid, 0.0, self.amounts))


class Forwards(Input):
    """An asset's forward `prices` for delivery at increasing `times`, in years. Give them as its `dividend`.

    The log of the forward is linear in time from the spot to the first price and from each to the next, and goes on
    past the last as it came. Greeks hold the prices and their dates fixed. So from the first time to the last, the
    spot moves nothing and delta is zero: take `jax.grad` by `prices` instead.

    >>> market = oj.Market(100, rate=0.03, dividend=oj.Forwards(times=[1.0, 2.0], prices=[104.0, 101.0]))
    >>> [round(float(market.forward(maturity)[0]), 2) for maturity in (0.5, 1.0, 2.0)]
    [101.98, 104.0, 101.0]
    """

    times: PerDate
    prices: PerDate

    def shaped(self) -> dict[str, Any]:
        return _listed(self.times, "prices", self.prices)

    def check(self) -> None:
        increasing = (self.times[0] > 0) & (self.times[1:] > self.times[:-1]).all()
        require(increasing, "the times of forwards must increase, and be above 0, where the spot stands", self.times)
        require(self.prices > 0, "the prices of forwards must be positive", self.prices)

    def forward(self, spot: Array, rate: "Rate", maturity: Array, xp: Any) -> Array:
        times, logs = xp.append(0.0, self.times), xp.log(xp.append(spot, self.prices))
        return xp.exp(_interpolated(times, logs, maturity, xp))

    def later(self, years: Array) -> Self:
        """Forwards that have been delivered are dropped. A trace cannot drop them, so there they are invalid."""
        if is_traced((self, years)):
            return self.replace(times=self.times - years)
        left = self.times > years
        require(left.any(), f"the forwards end within {years:g} years", self.times)
        return self.replace(times=self.times[left] - years, prices=self.prices[left])


class Market(Input):
    """Today's `spot` of each asset, the interest `rate` and what each asset pays as its `dividend`.

    `rate` is a continuously compounded number or a `Curve`. `dividend` is such a yield, `Dividends` or `Forwards`,
    either one for all assets or in a list with one for each. With a yield, the forward is
    `spot * exp((rate - dividend) * maturity)`.

    >>> market = oj.Market(spot=[100, 50], rate=0.03, dividend=[0.01, oj.Dividends([0.5], [1.0])])
    >>> [round(float(forward), 2) for forward in market.forward(1.0)]
    [102.02, 50.51]
    """

    spot: PerAsset
    rate: Array = 0.0
    dividend: Array = 0.0

    def shaped(self) -> dict[str, Any]:
        require(getattr(self.spot, "ndim", 2) <= 1, "spot must be a number or a list, one per asset")
        spot = self.spot if self.spot.ndim else self.spot[None]
        require(spot.size > 0, "spot must hold at least one asset")
        require(_is_rate(self.rate), "rate must be a number or a Curve")
        if not _is_dividend(self.dividend):
            listed = isinstance(self.dividend, tuple) or getattr(self.dividend, "ndim", 0) == 1
            require(
                listed and len(self.dividend) == spot.size and all(map(_is_dividend, self.dividend)),
                "dividend must be a number, a Curve, Dividends or Forwards, "
                f"or one of them for each of the {spot.size} assets",
            )
        return {"spot": spot}

    def check(self) -> None:
        require(self.spot > 0, "spot must be positive", self.spot)
        for asset, own in enumerate(self.by_asset() if self._by_dates else ()):
            if isinstance(own, Dividends):
                worth = own.present_values(self.rate, namespace(self)).sum()
                fault = f"the dividends of asset {asset} exceed its spot: today they must be worth less than it"
                require(worth < self.spot[asset], fault, worth)

    def by_asset(self) -> list[Any]:
        """Each asset's `dividend`."""
        return [self.dividend] * len(self.spot) if _is_dividend(self.dividend) else list(self.dividend)

    def discount(self, maturity: Array, xp: Any = jnp) -> Array:
        """Today's value of one unit paid at `maturity`. With `xp=numpy` it compiles nothing."""
        return xp.exp(-accrued(self.rate, maturity, xp))

    def forward(self, maturity: Array, xp: Any = jnp) -> Array:
        """The forward prices at each `maturity`, with the assets on a last axis."""
        maturity = xp.asarray(maturity, float)
        interest = accrued(self.rate, maturity, xp)
        if not self._by_dates:
            return self.spot * xp.exp(interest[..., None] - accrued(self.dividend, maturity[..., None], xp))

        def of_asset(spot: Array, own: Any) -> Array:
            if isinstance(own, _Dated):
                return own.forward(spot, self.rate, maturity, xp)
            return spot * xp.exp(interest - accrued(own, maturity, xp))

        return xp.stack(list(map(of_asset, self.spot, self.by_asset())), axis=-1)

    def moved(self, spot: Array, rate_shift: Array, years: Array) -> Self:
        """With another `spot`, the rate shifted in parallel, and the dates of dividends and forwards `years` closer."""

        def later(own: Any) -> Any:
            return own.later(years) if isinstance(own, _Dated) else own

        rate = self.rate
        rate = rate.replace(zero_rates=rate.zero_rates + rate_shift) if isinstance(rate, Curve) else rate + rate_shift
        dividend = tuple(map(later, self.dividend)) if isinstance(self.dividend, tuple) else later(self.dividend)
        return self.replace(spot=spot, rate=rate, dividend=dividend)

    @property
    def _by_dates(self) -> bool:
        """Whether the assets must be taken one at a time."""
        return isinstance(self.dividend, tuple | _Dated)


Rate = Curve | Array
_Dated = Dividends | Forwards


def accrued(rate: Rate, maturity: Array, xp: Any = np) -> Array:
    """The zero rate at `maturity`, times `maturity`."""
    return rate.accrued(maturity, xp) if isinstance(rate, Curve) else xp.multiply(rate, maturity)


def _is_rate(rate: Any) -> bool:
    return isinstance(rate, Curve) or getattr(rate, "ndim", None) == 0


def _is_dividend(dividend: Any) -> bool:
    return _is_rate(dividend) or isinstance(dividend, _Dated)


def _listed(times: Array, name: str, values: Array, least: int = 1) -> dict[str, Any]:
    shapes = np.shape(times), np.shape(values)
    lists = getattr(times, "ndim", 0) == getattr(values, "ndim", 0) == 1
    require(
        lists and shapes[0][0] >= least and shapes[0] == shapes[1],
        f"times and {name} must be lists of one length, got shapes {shapes[0]} and {shapes[1]}",
    )
    return {}


def _interpolated(times: Array, values: Array, maturity: Array, xp: Any) -> Array:
    """Linear, past the ends too. A pillar has the slope of the stretch before it, which passing time uncovers."""
    after = xp.clip((times < xp.asarray(maturity)[..., None]).sum(axis=-1), min(1, len(times) - 1), len(times) - 1)
    before, times, values = xp.maximum(after - 1, 0), xp.asarray(times), xp.asarray(values)
    slope = (values[after] - values[before]) / xp.where(after > 0, times[after] - times[before], 1.0)
    return values[after] - slope * (times[after] - maturity)
