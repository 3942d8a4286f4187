"""A limit on what an option pays."""

from typing import Any

from odhaq_jax.arrays import PerOption
from odhaq_jax.contracts.claim import Claim, check_broadcast, check_count, is_numeric
from odhaq_jax.contracts.profile import Conditional, Profile
from odhaq_jax.numerics.pytree import namespace, require


class Capped(Conditional):
    """Pays the lesser of `option`'s payoff and `cap`, which is an amount of money and not a level.

    `option` may have a barrier, an average or a positive factor. `cap` may be an array, like a strike.

    >>> capped = oj.Capped(oj.Call(100, 1.0), cap=15)
    >>> round(float(oj.price(oj.GBM(0.2), capped, oj.Market(100)).value), 4)
    4.9036
    """

    cap: PerOption

    def shaped(self) -> dict[str, Any]:
        require(is_numeric(self.cap), "cap must be a number")
        check_count(check_broadcast("cap, strike and maturity", self.cap, *self.inner()))
        return {}

    def check(self) -> None:
        require(self.cap >= 0, "cap must not be negative", self.cap)
        require(self.inner().amount > 0, "Capped needs a positive amount of an option: put the sign outside it")

    def profile(self) -> Profile:
        inner = self.inner()
        cap = self.cap / inner.amount
        return inner._replace(cap=cap if inner.cap is None else namespace(self).minimum(inner.cap, cap))

    def digital(self) -> Claim:
        return Capped(self.option.digital(), 1.0 * (self.cap > 0))
