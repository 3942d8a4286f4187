"""The spots, the interest rate and what each asset pays."""

from typing import Any, Self

import jax.numpy as jnp

from odhaq_jax.arrays import Array, PerAsset
from odhaq_jax.market.curves import Curve, accrued, shifted
from odhaq_jax.market.dividends import Abroad, Dated, Dividends
from odhaq_jax.numerics.pytree import Input, namespace, require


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
            if isinstance(own, Dated):
                return own.forward(spot, self.rate, maturity, xp)
            return spot * xp.exp(interest - accrued(own, maturity, xp))

        return xp.stack(list(map(of_asset, self.spot, self.by_asset())), axis=-1)

    def moved(self, spot: Array, rate_shift: Array, years: Array) -> Self:
        """With another `spot`, the rate shifted in parallel, and the dates of dividends and forwards `years` closer.

        Greeks differentiate this. To reach a later date, use `Ageing`, which also finds the spot on that date.
        """

        def later(own: Any) -> Any:
            own = own.replace(rate=shifted(own.rate, rate_shift)) if isinstance(own, Abroad) else own
            return own.later(years) if isinstance(own, Dated) else own

        dividend = tuple(map(later, self.dividend)) if isinstance(self.dividend, tuple) else later(self.dividend)
        return self.replace(spot=spot, rate=shifted(self.rate, rate_shift), dividend=dividend)

    @property
    def _by_dates(self) -> bool:
        """Whether `dividend` holds dates or differs in kind by asset, so that each forward must be found separately."""
        return isinstance(self.dividend, tuple | Dated)


def _is_rate(rate: Any) -> bool:
    return isinstance(rate, Curve) or getattr(rate, "ndim", None) == 0


def _is_dividend(dividend: Any) -> bool:
    return _is_rate(dividend) or isinstance(dividend, Dated)
