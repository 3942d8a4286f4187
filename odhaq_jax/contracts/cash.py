"""A sure payment."""

from typing import Any

import numpy as np

from odhaq_jax.arrays import PerOption
from odhaq_jax.contracts.claim import Claim, Parts, check_broadcast, check_count, is_numeric
from odhaq_jax.contracts.options import PUT, Option, Payoff
from odhaq_jax.numerics.pytree import require


class Cash(Claim):
    """Pays `amount` at `maturity`, whatever the assets do. Either may be an array.

    >>> round(float(oj.price(oj.GBM(0.2), oj.Cash(100, 2.0), oj.Market(100, rate=0.03)).value), 4)
    94.1765
    """

    amount: PerOption
    maturity: PerOption

    def shaped(self) -> dict[str, Any]:
        require(is_numeric(self.amount, self.maturity), "amount and maturity must be numbers")
        check_count(check_broadcast("amount and maturity", self.amount, self.maturity))
        return {}

    def check(self) -> None:
        require(self.maturity >= 0, "maturity must not be negative", self.maturity)

    def parts(self) -> Parts:
        return ((self.amount, Bond(1.0, self.maturity)),)


class Bond(Option):
    """A zero-coupon bond, priced as a put of strike 1 on an empty basket."""

    def legs(self, n_assets: int) -> tuple[tuple[int, ...], Payoff]:
        return (0,), Payoff(np.zeros(1), PUT)
