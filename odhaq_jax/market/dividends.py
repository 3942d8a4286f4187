"""Two alternatives to a dividend yield: cash dividends on given dates, or the forward prices themselves."""

from typing import Any, Self

from odhaq_jax.arrays import Array, PerDate, Scalar
from odhaq_jax.market.curves import Rate, accrued, check_schedule, interpolated
from odhaq_jax.market.dates import SAME_TIME, has_passed
from odhaq_jax.numerics.pytree import Input, is_traced, namespace, require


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
        check_schedule(self.times, "amounts", self.amounts, least=0)
        return {}

    def check(self) -> None:
        in_order = (self.times >= 0).all() & (self.times[1:] >= self.times[:-1]).all()
        require(in_order, "the times of dividends must be in order from 0 on", self.times)
        require(self.amounts >= 0, "the amounts of dividends must not be negative", self.amounts)

    def present_values(self, rate: Rate, xp: Any) -> Array:
        return self.amounts * xp.exp(-accrued(rate, self.times, xp))

    def paid_by(self, rate: Rate, maturity: Array, xp: Any) -> Array:
        """Today's value of each amount on a last axis, or zero if it is paid after the `maturity`."""
        return xp.where(self.times <= maturity[..., None] + SAME_TIME, self.present_values(rate, xp), 0.0)

    def forward(self, spot: Array, rate: Rate, maturity: Array, xp: Any) -> Array:
        return (spot - self.paid_by(rate, maturity, xp).sum(axis=-1)) * xp.exp(accrued(rate, maturity, xp))

    def later(self, years: Array) -> Self:
        """A dividend that has been paid keeps its place, with no amount, so that nothing compiles again."""
        xp, paid = namespace((self, years)), has_passed(self.times, years)
        return self.replace(times=xp.where(paid, 0.0, self.times - years), amounts=xp.where(paid, 0.0, self.amounts))


class Forwards(Input):
    """An asset's forward `prices` for delivery at increasing `times`, in years. Give them as its `dividend`.

    The log of the forward is linear in time from the spot to the first price, and from each price to the next. Past the
    last, it keeps its last slope. Greeks hold the prices and their dates fixed. So for a maturity from the first time
    to the last, the forward does not depend on the spot and delta is zero: take `jax.grad` by `prices` instead.

    >>> market = oj.Market(100, rate=0.03, dividend=oj.Forwards(times=[1.0, 2.0], prices=[104.0, 101.0]))
    >>> [round(float(market.forward(maturity)[0]), 2) for maturity in (0.5, 1.0, 2.0)]
    [101.98, 104.0, 101.0]
    """

    times: PerDate
    prices: PerDate

    def shaped(self) -> dict[str, Any]:
        check_schedule(self.times, "prices", self.prices)
        return {}

    def check(self) -> None:
        increasing = (self.times[0] > 0) & (self.times[1:] > self.times[:-1]).all()
        require(increasing, "the times of forwards must increase, and be above 0, where the spot stands", self.times)
        require(self.prices > 0, "the prices of forwards must be positive", self.prices)

    def forward(self, spot: Array, rate: Rate, maturity: Array, xp: Any) -> Array:
        times, logs = xp.append(0.0, self.times), xp.log(xp.append(spot, self.prices))
        return xp.exp(interpolated(times, logs, maturity, xp))

    def later(self, years: Array) -> Self:
        """Forwards that have been delivered are dropped. A trace cannot drop them, so there they are invalid."""
        if is_traced((self, years)):
            return self.replace(times=self.times - years)
        left = ~has_passed(self.times, years)
        require(left.any(), f"the forwards end within {years:g} years", self.times)
        return self.replace(times=self.times[left] - years, prices=self.prices[left])


class LastForward(Forwards):
    """The one forward that is left on a later date. Beyond it, the log of the forward gains `growth` a year.

    A plain `Forwards` with one price would take that slope from the spot, over a time that may be a single day.
    """

    growth: Scalar

    def forward(self, spot: Array, rate: Rate, maturity: Array, xp: Any) -> Array:
        within = xp.where(maturity > self.times[-1], self.times[-1], maturity)
        return super().forward(spot, rate, within, xp) * xp.exp(self.growth * (maturity - within))


class Abroad(Input):
    """The `own` dividends or forwards of an asset in another currency, which has this `rate`, as a quanto sees them.

    `covariance` is that of the asset with the worth of its currency in the paying one.
    """

    own: Any
    rate: Array
    covariance: Scalar

    def forward(self, spot: Array, rate: Rate, maturity: Array, xp: Any) -> Array:
        return self.own.forward(spot, self.rate, maturity, xp) * xp.exp(-self.covariance * maturity)

    def later(self, years: Array) -> Self:
        return self.replace(own=self.own.later(years))


Dated = Dividends | Forwards | Abroad
