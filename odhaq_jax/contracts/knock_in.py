"""A barrier that is observed at maturity."""

from typing import Any

from odhaq_jax.arrays import PerOption
from odhaq_jax.contracts.claim import Claim, check_broadcast, check_count, is_numeric
from odhaq_jax.contracts.profile import Conditional, Profile
from odhaq_jax.numerics.pytree import namespace, require


class KnockIn(Conditional):
    """Pays as `option` if its underlying ends beyond `barrier`: below it for a put, above it for a call.

    The barrier is observed at maturity only. It lies at or beyond the strike, in the same units, and may be an array.
    The knock-out is `option - KnockIn(option, barrier)`.

    >>> put = oj.KnockIn(oj.Put(100, 1.0), barrier=70)
    >>> round(float(oj.price(oj.GBM(0.2), put, oj.Market(100)).value), 4)
    1.6326
    """

    barrier: PerOption

    def shaped(self) -> dict[str, Any]:
        inner = self.inner()
        require(is_numeric(self.barrier), "barrier must be a number")
        check_count(check_broadcast("barrier, strike and maturity", self.barrier, *inner))
        return {}

    def check(self) -> None:
        option = self.inner().option
        where = "below the strike of a put" if option.side < 0 else "above the strike of a call"
        require(option.side * (self.barrier - option.strike) >= 0, f"barrier must be at or {where}", self.barrier)

    def profile(self) -> Profile:
        inner, side = self.inner(), self.inner().option.side
        if inner.barrier is None:
            return inner._replace(barrier=self.barrier)
        return inner._replace(barrier=side * namespace(self).maximum(side * inner.barrier, side * self.barrier))

    def digital(self) -> Claim:
        return self.replace(option=self.option.digital())
