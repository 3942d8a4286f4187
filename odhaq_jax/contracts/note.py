"""The one form to which barriers and autocalls reduce, and which the methods price."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from odhaq_jax.arrays import Array, PerDate, Scalar
from odhaq_jax.contracts.cash import Bond
from odhaq_jax.contracts.claim import Claim, Parts
from odhaq_jax.contracts.options import Option
from odhaq_jax.contracts.path import FAR, SAME_DATE, PathOption, PathTerms, merged_dates, padded_length
from odhaq_jax.numerics.pytree import namespace, require, static

_FEW_CALLS = 16  # up to which notes with a memory and notes without one share a program


class NoteTerms(PathTerms):
    """A note on an underlying `U`. On each of its dates, while it lives, it looks at its barrier, coupon and trigger.

    The first `count` of the `times` are real and distinct, and the last of those is the maturity. The rest repeat the
    maturity, and nothing happens on them.

    1. If the date is `watched`, `U <= down` or `U >= up` touches the barrier, and the first touch pays `rebate`.
       A `barrier` of "always" is watched at all times instead. It may have been `touched` before today.
    2. The `coupon` is paid if `U >= coupon_barrier`. With `memory` so are those missed before, starting from `owed`.
    3. If `U >= trigger`, the note pays `redemption` and ends. Coupons and redemptions are paid at the `payments`.

    If it is never called it pays `at_maturity`, at the time `settlement`. A note that is not `callable` has neither
    coupons nor triggers. Flags that are not static are 0 or 1. At most `n_calls` dates have a coupon or a trigger, and
    at most `n_remembered` coupons can be owed.
    """

    times: PerDate
    count: Scalar
    watched: PerDate
    down: Scalar
    up: Scalar
    touched: Scalar
    rebate: Scalar
    coupon: PerDate
    coupon_barrier: PerDate
    memory: Scalar
    owed: Scalar
    trigger: PerDate
    redemption: PerDate
    payments: PerDate
    settlement: Scalar
    side: Array
    strike: Array
    digital: Array
    amounts: Array
    cash: Array
    barrier: Literal["dates", "always"] | None = static()
    callable: bool = static()
    n_calls: int = static(default=0)
    n_remembered: int = static(default=0)

    def at_maturity(self, level: Array) -> Array:
        """What the note pays where `U` ends at `level`, on a new first axis: if untouched, and if touched.

        That is `cash`, and `amounts` of pieces. Each is a call or a put of some `side` and `strike`, or a `digital`.
        """
        xp = namespace((self, level))
        gains = self.side * (level[..., None] - self.strike)
        pieces = xp.where(gains > 0, xp.where(self.digital > 0, 1.0, gains), 0.0)
        return xp.moveaxis((self.amounts * pieces[..., None, :]).sum(axis=-1) + self.cash, -1, 0)


class Watch(NamedTuple):
    """The terms of a `Barrier`, with what it pays at maturity if it is `untouched` and if it is touched."""

    times: Array
    down: Array
    up: Array
    touched: Array
    rebate: Array
    if_untouched: Parts
    if_touched: Parts


class Calls(NamedTuple):
    """The terms of an `Autocall`. Each of those from `trigger` to `payments` is one number, or one for each date."""

    times: PerDate
    trigger: Array
    redemption: Array
    coupon: Array
    coupon_barrier: Array
    payments: Array
    memory: float
    owed: Scalar
    settlement: Array


def europeans_of(claim: Any, who: str) -> Parts:
    """The parts of a `claim` that must be settled at maturity, on where its underlying ends."""
    require(isinstance(claim, Claim), f"{who} takes a contract, such as Put(100, 1.0), got {claim!r:.80}")
    for _, option in (parts := claim.parts()):
        require(option.fixings is None, f"{who} does not take an Asian: a mean is not watched")
        require(option.path is None, f"{who} does not take a contract with dates of its own, such as a Bermudan")
        require(not option.is_american, f"{who} does not take an American: it would change when to exercise")
    return parts


def options_in(parts: Parts, who: str) -> list[Option]:
    """Those of the `parts` that name an underlying, of which there must be one."""
    options = [option for _, option in parts if not isinstance(option, Bond)]
    require(bool(options), f"{who} watches the underlying of an option, and cash has none: add 0 * option to name it")
    return options


def check_one_maturity(parts: Parts, advice: str = "") -> None:
    for _, option in parts:
        same = abs(option.maturity - parts[0][1].maturity) <= SAME_DATE
        require(same, f"the legs must have one maturity{advice}", option.maturity)


def note_of(always: Parts, watch: Watch | None, calls: Calls | None, signed: bool) -> PathOption:
    """The note that pays `always` at maturity, besides what its barrier decides, unless it has been called."""
    held = [(amount, option, 1.0, 1.0) for amount, option in always]
    if watch:
        held += [(amount, option, 1.0, 0.0) for amount, option in watch.if_untouched]
        held += [(amount, option, 0.0, 1.0) for amount, option in watch.if_touched]
    options = options_in(tuple(each[:2] for each in held), "a note")
    xp, maturity = namespace((held, watch, calls)), options[0].maturity
    levels = (watch.down, watch.up, watch.rebate) if watch else ()
    shape = np.broadcast_shapes(*(np.shape(term) for each in held for term in each[:2]), *map(np.shape, levels))

    def spread(term: Array, own_axes: int = 0) -> Array:
        return xp.broadcast_to(term, shape + np.shape(term)[np.ndim(term) - own_axes :])

    calls_dates = calls.times if calls else np.zeros(0)
    watch_dates = watch.times if watch and watch.times is not None else np.zeros(0)
    times, count = merged_dates(xp.concatenate([calls_dates, watch_dates]), maturity, shape, xp)
    is_real = np.arange(times.shape[-1]) < count[..., None]

    def on(dates: Array, term: Array, otherwise: Array) -> Array:
        """The `term` on its own `dates` of the merged schedule."""
        if not len(dates):
            return spread(otherwise + 0 * times, 1)
        position = xp.minimum(xp.searchsorted(dates, times - SAME_DATE), len(dates) - 1)
        is_own = is_real & (abs(xp.asarray(dates)[position] - times) <= SAME_DATE)
        return spread(xp.where(is_own, xp.broadcast_to(xp.clip(term, -FAR, FAR), dates.shape)[position], otherwise), 1)

    barrier = watch or Watch(None, None, None, 0.0, 0.0, (), ())
    called = calls or Calls(calls_dates, FAR, 0.0, 0.0, FAR, None, 0.0, 0.0, None)
    n_calls = padded_length(len(calls_dates), ()) if calls else 0
    terms = NoteTerms(
        times=spread(times, 1),
        count=spread(1.0 * count),
        watched=on(watch_dates, 1.0, 0.0),
        down=spread(-FAR if barrier.down is None else barrier.down),
        up=spread(FAR if barrier.up is None else barrier.up),
        touched=spread(barrier.touched),
        rebate=spread(barrier.rebate),
        coupon=on(calls_dates, called.coupon, 0.0),
        coupon_barrier=on(calls_dates, called.coupon_barrier, FAR),
        memory=spread(called.memory),
        owed=spread(called.owed),
        trigger=on(calls_dates, called.trigger, FAR),
        redemption=on(calls_dates, called.redemption, 0.0),
        payments=spread(times, 1) if called.payments is None else on(calls_dates, called.payments, times),
        settlement=spread(maturity if called.settlement is None else called.settlement),
        **_final_terms(held, shape, xp),
        barrier=None if watch is None else "always" if watch.times is None else "dates",
        callable=calls is not None,
        n_calls=n_calls,
        n_remembered=n_calls if called.memory or n_calls <= _FEW_CALLS else 0,
    )
    watched = tuple(option.bare() for option in options)
    return PathOption(spread(options[0].strike), spread(maturity), watched, terms, signed)


def _final_terms(held: Sequence[tuple[Array, Option, float, float]], shape: tuple[int, ...], xp: Any) -> dict[str, Any]:
    """Each entry of `held` is an amount, an option, and whether it counts if untouched and if touched."""

    def by_state(amount: Array, *counts: float) -> Array:
        return xp.broadcast_to(amount, shape)[..., None] * np.array(counts)

    def by_piece(terms: Sequence[Array]) -> Array:
        return xp.stack([xp.broadcast_to(1.0 * term, shape) for term in terms], axis=-1)

    bonds = [by_state(amount, *counts) for amount, option, *counts in held if isinstance(option, Bond)]
    pieces = [each for each in held if not isinstance(each[1], Bond)]
    # A knock-in at maturity is two pieces. Padding to an even number lets it share a program with a plain put.
    pieces += [(0.0, *pieces[0][1:])] * (len(pieces) % 2)
    options = [option for _, option, *_ in pieces]
    return {
        "side": by_piece([option.side for option in options]),
        "strike": by_piece([option.strike for option in options]),
        "digital": by_piece([option.is_digital for option in options]),
        "amounts": xp.stack([by_state(amount, *counts) for amount, _, *counts in pieces], axis=-1),
        "cash": sum(bonds, xp.zeros((*shape, 2))),
    }
