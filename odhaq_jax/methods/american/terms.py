"""An American option under GBM, with its market, in plain arrays."""

from typing import NamedTuple

from odhaq_jax.arrays import PerDate, Scalar


class ExerciseTerms(NamedTuple):
    """A call (`side` 1) or a put (-1) on one asset. The first four fields are that asset's column of a `Timeline`.

    A call is a put when prices are counted in shares, so each method is written for puts alone.
    """

    times: PerDate
    forward: PerDate
    discounts: PerDate
    cash: PerDate
    sigma: Scalar
    strike: Scalar
    side: Scalar

    @property
    def maturity(self) -> Scalar:
        return self.times[-1]

    @property
    def shares(self) -> PerDate:
        """Today's value of the share at each time, without its cash dividends."""
        return self.forward * self.discounts
