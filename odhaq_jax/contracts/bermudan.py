"""A call or a put that may be exercised on some dates."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from odhaq_jax.arrays import PerDate, Scalar
from odhaq_jax.contracts.options import Call, Option, Put
from odhaq_jax.contracts.path import (
    PathClaim,
    PathOption,
    PathTerms,
    check_schedule,
    check_schedule_shape,
    merged_dates,
    padded_length,
)
from odhaq_jax.numerics.pytree import namespace, require


class ExerciseDates(PathTerms):
    """The first `count` of the `times` are real and distinct, and the last of those is the maturity."""

    times: PerDate
    count: Scalar


class Bermudan(PathClaim):
    """`option`, a `Call` or a `Put`, with the right to exercise it at any of the `times`, in years, or at its maturity.

    >>> put = oj.Bermudan(oj.Put(100.0, 1.0), times=[0.25, 0.5, 0.75])
    >>> round(float(oj.price(oj.GBM(0.2), put, oj.Market(100.0, rate=0.05)).value), 4)
    5.9566
    """

    option: Option
    times: PerDate

    def shaped(self) -> dict[str, Any]:
        if not isinstance(self.option, Call | Put):
            wanted = "a Call or a Put on one asset, with no further terms"
            raise ValueError(f"Bermudan takes {wanted}, got {self.option!r:.80}")
        check_schedule_shape(self.times)
        padded_length(len(self.times) + 1, self.option.shape)
        return {}

    def check(self) -> None:
        require(self.option.maturity >= 0, "maturity must not be negative", self.option.maturity)
        check_schedule(self.times, self.option.maturity, "leave out the dates that have passed")

    def laid_out(self) -> Sequence[PathOption]:
        option, xp = self.option, namespace(self)
        strike, maturity = (xp.broadcast_to(term, option.shape) for term in (option.strike, option.maturity))
        times, count = merged_dates(self.times, maturity, np.shape(strike), xp)
        return [PathOption(strike, maturity, (option.bare(),), ExerciseDates(times, 1.0 * count))]
