"""What all contracts that depend on the path of their underlying have in common."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.contracts.claim import Claim, Parts, is_numeric
from odhaq_jax.contracts.options import Option, Payoff
from odhaq_jax.numerics.pytree import Input, require, static

MAX_DATES = 2000
FAR = 1e100
"""A level at plus or minus this is never reached."""
SAME_DATE = 1e-8
"""Years by which rounding may part two times that stand for one date."""

_LENGTHS = 16, 64, 288, 800, 2048  # Schedules are padded to these, so that few programs are compiled.
_MOST_PADDED_DATES = 10**7  # in an array of contracts, each of which has its own schedule


class PathTerms(Input):
    """What a stage reads of a contract with dates. In an array of contracts, each field starts with its shape."""


class PathOption(Option):
    """One leg that the engine prices along a path. `strike` and `maturity` both have the shape of its prices.

    `watched` lists options, without their strikes and maturities, that all name its underlying. `path` has its
    `PathTerms`. A `signed` leg may be worth less than nothing.
    """

    watched: tuple[Option, ...]
    path: Any = None
    signed: bool = static(default=False)

    @property
    def side(self) -> int:  # type: ignore[override]
        return self.watched[0].side

    @property
    def given_weights(self) -> Array:
        return self.watched[0].given_weights

    def legs(self, n_assets: int) -> tuple[tuple[int, ...], Payoff]:
        check_one_underlying(self.watched, n_assets)
        assets, payoff = self.watched[0].legs(n_assets)
        return assets, payoff.replace(digital=False, signed=self.signed)


class PathClaim(Claim):
    """A contract whose parts are `PathOption`s. They take some work to lay out, so a concrete one keeps them."""

    def laid_out(self) -> Sequence[PathOption]:
        raise NotImplementedError

    def parts(self) -> Parts:
        return tuple((1.0, option) for option in (self.laid_out() if self._numbers is None else self._laid_out))

    @functools.cached_property
    def _laid_out(self) -> Sequence[PathOption]:
        return self.laid_out()

    @property
    def is_sum(self) -> bool:
        return False


def padded_length(n_dates: int, shape: tuple[int, ...]) -> int:
    """The room for so many dates, in each of an array of contracts."""
    require(n_dates <= _LENGTHS[-1], f"the schedules have {n_dates:,} dates in all, and the limit is {_LENGTHS[-1]:,}")
    length, count = next(length for length in _LENGTHS if length >= n_dates), int(np.prod(shape))
    most = _MOST_PADDED_DATES // length
    require(count <= most, f"one call has a limit of {most:,} prices on so many dates, but these terms give {count:,}")
    return length


def merged_dates(dates: Array, maturity: Array, shape: tuple[int, ...], xp: Any) -> tuple[Array, Array]:
    """The distinct `dates` in order and then the `maturity`, padded, and how many they are."""
    slots, maturity = np.arange(padded_length(len(dates) + 1, shape)), xp.asarray(maturity)[..., None]
    ordered = xp.append(xp.sort(dates), FAR)
    ranks = xp.cumsum(xp.diff(ordered, prepend=-1.0) > SAME_DATE) - 1
    distinct = ordered[xp.minimum(xp.searchsorted(ranks, slots), len(dates))]
    is_early = distinct < maturity - SAME_DATE
    return xp.where(is_early, distinct, maturity), is_early.sum(axis=-1) + 1


def check_schedule_shape(times: Any) -> None:
    require(is_numeric(times) and np.ndim(times) == 1, "times must be a list of dates, in years")
    require(len(times) <= MAX_DATES, f"times has {len(times):,} dates, and the limit is {MAX_DATES:,}")


def check_schedule(times: Array, maturity: Array, past_advice: str) -> None:
    require(times >= 0, f"times must not be negative: {past_advice}", times)
    require(times[1:] > times[:-1] + 2 * SAME_DATE, "times must be in increasing order, each once", times)
    require(times[-1:] <= maturity.min() + SAME_DATE, "times must not lie after the maturity", times)


def check_one_underlying(options: Sequence[Option], n_assets: int | None = None) -> None:
    """Until the model is known, the options themselves say how many assets it must have."""
    if len(options) == 1:
        return
    n_assets = n_assets or max(map(_least_assets, options))
    (assets, first), *others = (option.legs(n_assets) for option in options)
    fault = "the legs have different underlyings: they must share their assets, their weights and their kind"
    for own, payoff in others:
        require(own == assets and _kind_of(payoff) == _kind_of(first), fault)
        require(payoff.weights == first.weights, fault)


def _kind_of(payoff: Payoff) -> Any:
    return payoff.flip if payoff.rainbow else 0


def _least_assets(option: Option) -> int:
    plain = getattr(option, "terms", option)  # A digital holds the option that it is made from.
    if assets := (plain.asset,) if hasattr(plain, "asset") else plain.assets:  # type: ignore[union-attr]
        return max(assets) + 1
    return 1 if option.given_weights is None else len(option.given_weights)
