"""An option with a barrier, a cap or a multiple, written as a sum of plain options on the same underlying."""

from typing import NamedTuple

from odhaq_jax.arrays import Array
from odhaq_jax.contracts.american import refuse_american
from odhaq_jax.contracts.claim import Claim, Parts, Portfolio
from odhaq_jax.contracts.options import Option
from odhaq_jax.numerics.pytree import namespace


class Profile(NamedTuple):
    """`amount` units of `option`, which pays only beyond `barrier`, and at most `cap`. Either may be `None`."""

    option: Option
    barrier: Array = None
    cap: Array = None
    amount: Array = 1.0

    def parts(self) -> Parts:
        """A knock-in is the option struck at the barrier, plus a digital there. A cap sells a second strike."""
        option, barrier, cap, amount = self
        xp, side, near = namespace(self), option.side, option if barrier is None else option.replace(strike=barrier)
        if option.is_digital:
            return ((amount if cap is None else amount * xp.minimum(cap, 1.0), near),)
        gap = side * (near.strike - option.strike)
        parts: Parts = ((amount, near),)
        if barrier is not None:
            parts += ((amount * (gap if cap is None else xp.where(cap < gap, cap, gap)), near.digital()),)
        if cap is not None:
            parts += ((-amount, option.replace(strike=option.strike + side * xp.where(cap < gap, gap, cap))),)
        return parts


class Conditional(Claim):
    """An `option` with one more term, which changes its profile."""

    option: Claim

    def profile(self) -> Profile:
        raise NotImplementedError

    def parts(self) -> Parts:
        return self.profile().parts()

    def inner(self) -> Profile:
        """The profile without this term."""
        return self._profile_of(self.option)

    def _profile_of(self, claim: Claim) -> Profile:
        if isinstance(claim, Portfolio) and len(claim.legs) == 1:
            own = self._profile_of(claim.legs[0])
            return own._replace(amount=own.amount * claim.amounts[0])
        if not isinstance(claim, Option | Conditional):
            got = "a sum: put the term on each leg that has it" if isinstance(claim, Portfolio) else f"{claim!r:.80}"
            raise ValueError(f"{type(self).__name__} needs one option, got {got}")
        refuse_american(claim, type(self).__name__, "the term would change when it is best exercised")
        return claim.profile() if isinstance(claim, Conditional) else Profile(claim)
