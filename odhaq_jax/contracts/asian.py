"""An option on the mean of its underlying over some dates."""

from typing import Any

import numpy as np

from odhaq_jax.arrays import Array, PerDate
from odhaq_jax.contracts.american import refuse_american
from odhaq_jax.contracts.capped import Capped
from odhaq_jax.contracts.cash import Cash
from odhaq_jax.contracts.claim import Claim, Portfolio
from odhaq_jax.contracts.knock_in import KnockIn
from odhaq_jax.contracts.options import Option, Payoff
from odhaq_jax.numerics.pytree import namespace, require

MAX_FIXINGS = 260
LATENESS = 1e-8
"""Years by which rounding may put the last fixing after the maturity."""

_LENGTHS = 3, 6, 12, 26, 52, 130, MAX_FIXINGS  # schedules are padded to these, so that few programs are compiled


def Asian(option: Claim, times: Array, past: Array = ()) -> Claim:
    """`option` on the plain mean of its underlying `U`, paid at the option's maturity:

        (sum(past) + U(times[0]) + ... + U(times[-1])) / (len(past) + len(times))

    `times` lists the future fixings, in years: at most 260, increasing, and none after the maturity. `past` lists the
    values that `U` had at the fixings so far. `U` is the option's asset, its basket, or its minimum or maximum.
    `Capped`, `Digital` and `KnockIn` around an Asian act on the mean. The Asian of a sum averages each leg.

    >>> asian = oj.Asian(oj.Call(100.0, 1.0), times=[0.25, 0.5, 0.75, 1.0], past=[98.0, 103.0])
    >>> round(float(oj.price(oj.GBM(0.2), asian, oj.Market(100.0, rate=0.03)).value), 4)
    4.3021
    """
    if isinstance(option, Capped):
        return option.replace(option=Asian(option.option, times, past))
    if isinstance(option, Portfolio):
        legs = (leg if isinstance(leg, Cash) else Asian(leg, times, past) for leg in option.legs)
        return option.replace(legs=tuple(legs))
    require(
        not isinstance(option, KnockIn),
        "Asian of a KnockIn does not say what the barrier watches: write KnockIn(Asian(...), barrier) for the mean",
    )
    refuse_american(option, "Asian", "early exercise on a mean is not priced")
    if not isinstance(option, Option) or isinstance(option, Averaged):
        got = "an Asian" if isinstance(option, Averaged) else type(option).__name__
        raise ValueError(f"Asian takes a European option, such as Call(100, 1.0), got {got}")
    return Averaged(option.strike, option.maturity, option.bare(), times, past)


class Averaged(Option):
    """The option that `Asian` returns. `terms` is the European option, without its strike and its maturity."""

    terms: Option
    times: PerDate
    past: PerDate

    def shaped(self) -> dict[str, Any]:
        require(np.ndim(self.times) == 1, "times must be a list of the fixing times, in years")
        require(np.ndim(self.past) == 1, "past must be a list of the underlying's values at the fixings so far")
        count = len(self.times)
        require(count <= MAX_FIXINGS, f"times has {count:,} fixings, and the limit is {MAX_FIXINGS}")
        require(count + len(self.past) > 0, "an Asian needs at least one fixing, in times or in past")
        return super().shaped()

    def check(self) -> None:
        super().check()
        times, weights = self.times, self.given_weights
        require(times >= 0, "fixing times must not be negative: give the values of earlier fixings as past", times)
        require(times[1:] > times[:-1], "fixing times must be in increasing order, each once", times)
        require(times[-1:] <= self.maturity.min() + LATENESS, "fixing times must not lie after the maturity", times)
        may_be_negative = weights is not None and (weights < 0).any()
        require((self.past >= 0) | may_be_negative, "past fixings of this underlying cannot be negative", self.past)

    def __repr__(self) -> str:
        try:
            return f"Asian({self.option!r}, times={self.times.tolist()}, past={self.past.tolist()})"
        except (AttributeError, TypeError, ValueError):  # traced, or rebuilt by JAX around other leaves
            return super().__repr__()

    @property
    def option(self) -> Option:
        """The European option that is averaged."""
        return self.terms.replace(strike=self.strike, maturity=self.maturity)

    @property
    def side(self) -> int:  # type: ignore[override]
        return self.terms.side

    @property
    def is_digital(self) -> bool:  # type: ignore[override]
        return self.terms.is_digital

    @property
    def given_weights(self) -> Array:
        return self.terms.given_weights

    @property
    def fixings(self) -> Array:
        """One vector: what the past adds to the mean, the padded times, and each time's weight in the mean."""
        xp, count = namespace((self.times, self.past)), len(self.times)
        slots = np.arange(next(length for length in _LENGTHS if length >= count))
        times = self.times[np.minimum(slots, count - 1)] if count else 0.0 * slots
        total = count + len(self.past)
        return xp.concatenate([self.past.sum(keepdims=True) / total, times, (slots < count) / total])

    def bare(self) -> Option:
        return self.replace(strike=0.0, maturity=self.times.max(initial=0.0))

    def digital(self) -> Option:
        return self.replace(terms=self.terms.digital())

    def legs(self, n_assets: int) -> tuple[tuple[int, ...], Payoff]:
        return self.terms.legs(n_assets)


def schedule(fixings: Array) -> tuple[Array, Array, Array]:
    """The three parts of an Asian's `fixings`."""
    middle = 1 + len(fixings) // 2
    return fixings[0], fixings[1:middle], fixings[middle:]
