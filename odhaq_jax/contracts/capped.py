"""A limit on what an option pays."""

from typing import Any

from odhaq_jax.contracts.claim import Claim, check_broadcast
from odhaq_jax.contracts.profile import Conditional, Profile
from odhaq_jax.numerics.pytree import Array, namespace, require


class Capped(Conditional):
    """Pays the lesser of `option`'s payoff and `cap`."""

    cap: Array

    def shaped(self) -> dict[str, Any]:
        require(self.cap is not None, "cap must be a number")
        check_broadcast("cap, strike and maturity", self.cap, *self.inner())
        return {}

    def check(self) -> None:
        require(self.cap >= 0, "cap must not be negative", self.cap)

    def profile(self) -> Profile:
        inner = self.inner()
        return inner._replace(cap=self.cap if inner.cap is None else namespace(self).minimum(inner.cap, self.cap))

    def digital(self) -> Claim:
        return Capped(self.option.digital(), 1.0 * (self.cap > 0))
