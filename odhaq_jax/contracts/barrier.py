"""A barrier that is watched on some dates, or at all times."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from odhaq_jax.arrays import Array, PerOption
from odhaq_jax.contracts.cash import Cash
from odhaq_jax.contracts.claim import Claim, Portfolio, check_broadcast, is_numeric
from odhaq_jax.contracts.note import Watch, check_one_maturity, europeans_of, note_of, options_in
from odhaq_jax.contracts.path import (
    PathClaim,
    PathOption,
    check_one_underlying,
    check_schedule,
    check_schedule_shape,
    padded_length,
)
from odhaq_jax.numerics.pytree import flag, is_traced, require, static


class Barrier(PathClaim):
    """`option`, knocked "in" or "out" when its underlying `U` touches a barrier: `U <= down` or `U >= up`.

    `U` is the option's asset, basket, minimum or maximum, with its weights. It is watched at the `times`, in years, or
    at all times from now on if they are `None`. A knock-out pays `rebate` at the first touch. A knock-in pays it at
    maturity, if there was no touch. `touched` says that one has already happened, and that its rebate has been paid.
    `down`, `up` and `rebate` may be arrays, like a strike.

    >>> option = oj.Barrier(oj.Call(100, 1.0), down=90, knock="out", times=[0.25, 0.5, 0.75, 1.0])
    >>> round(float(oj.price(oj.GBM(0.2), option, oj.Market(100.0, rate=0.03)).value), 4)
    8.951
    """

    option: Claim
    _: KW_ONLY
    down: PerOption = None
    up: PerOption = None
    knock: str = static()
    times: Array = None
    rebate: PerOption = 0.0
    touched: bool = static(default=False)

    def shaped(self) -> dict[str, Any]:
        require(self.knock in ("in", "out"), f'knock must be "in" or "out", got {self.knock!r}')
        levels = [level for level in (self.down, self.up) if level is not None]
        require(bool(levels), "a Barrier needs a level: give down, up or both")
        require(is_numeric(*levels, self.rebate), "down, up and rebate must be numbers")
        require(not isinstance(self.option, Barrier), "Barrier does not take a Barrier: give one both down and up")
        options_in(europeans_of(self.option, "Barrier"), "Barrier")
        shape = check_broadcast("down, up, rebate, strike and maturity", *levels, self.rebate, self.option)
        if self.times is not None:
            check_schedule_shape(self.times)
        padded_length(1 if self.times is None else len(self.times) + 1, shape)
        return {"touched": flag("touched", self.touched)}

    def check(self) -> None:
        parts = self.option.parts()
        check_one_underlying(options_in(parts, "Barrier"))
        check_one_maturity(parts)
        require(self.rebate >= 0, "rebate must not be negative", self.rebate)
        if self.down is not None and self.up is not None:
            require(self.down < self.up, "the lower barrier, down, must be below the upper one, up", self.down)
        if self.times is not None:
            check_schedule(self.times, parts[0][1].maturity, "say that a past date touched it with touched=True")

    def digital(self) -> Claim:
        require(is_traced(self.rebate) or not np.any(self.rebate), "Digital does not take a Barrier with a rebate")
        return self.replace(option=self.option.digital())

    def laid_out(self) -> Sequence[PathOption]:
        return [note_of((), self.watch(1.0), None, signed=isinstance(self.option, Portfolio))]

    def watch(self, amount: Array) -> Watch:
        """The terms of this `amount` of the contract."""
        parts = tuple((amount * own, option) for own, option in self.option.parts())
        levels, rebate = (self.times, self.down, self.up, float(self.touched)), amount * self.rebate
        if self.knock == "out":
            return Watch(*levels, rebate, if_untouched=parts, if_touched=())
        return Watch(*levels, 0.0, if_untouched=Cash(rebate, parts[0][1].maturity).parts(), if_touched=parts)
