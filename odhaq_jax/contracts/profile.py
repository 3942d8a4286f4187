"""An option under further terms, as a function of the same underlying."""

from typing import NamedTuple

from odhaq_jax.contracts.claim import Claim, Parts
from odhaq_jax.contracts.options import Option
from odhaq_jax.numerics.pytree import Array, namespace, require


class Profile(NamedTuple):
    """Pays as `option` beyond `barrier`, and at most `cap`. Either may be `None`."""

    option: Option
    barrier: Array = None
    cap: Array = None

    def parts(self) -> Parts:
        """A barrier moves the strike there, with a digital for the gap. A cap sells the option where it is reached."""
        option, barrier, cap = self
        xp, side, near = namespace(self), option.side, option if barrier is None else option.replace(strike=barrier)
        if option.is_digital:
            return ((1.0 if cap is None else xp.minimum(cap, 1.0), near),)
        gap = side * (near.strike - option.strike)
        parts: Parts = ((1.0, near),)
        if barrier is not None:
            parts += ((gap if cap is None else xp.minimum(gap, cap), near.digital()),)
        if cap is not None:
            parts += ((-1.0, option.replace(strike=option.strike + side * xp.where(cap < gap, gap, cap))),)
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
        kind = type(self).__name__
        advice = f"{kind} needs one option, got {type(self.option).__name__}: put the term on each leg that has it"
        require(isinstance(self.option, Option | Conditional), advice)
        return self.option.profile() if isinstance(self.option, Conditional) else Profile(self.option)  # type: ignore[arg-type]
