"""Follow one trade along a history of closes, up to the valuation date."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.contracts.options import Option
from odhaq_jax.files.books.calendars import Days
from odhaq_jax.files.books.history import History
from odhaq_jax.files.tables.tenors import DAYS_A_YEAR
from odhaq_jax.market.passage import Passage

_WHOLE_DAY = 1e-6  # In days. A time this near to a whole number of them has only been moved by rounding.


@dataclasses.dataclass(frozen=True, eq=False)
class Replay(Passage):
    """The `years` up to `today`, for a contract whose times count from that long ago.

    If the history has today's closes of the trade, today `is_over`: its observations and payments have happened.
    `open_days` gives the times, from today, of the business days on which to look at a barrier that is always watched.
    A barrier needs no close before the day `excused`, because the book states whether it was touched.
    """

    history: History
    today: np.datetime64
    is_over: bool
    years: float = 0.0
    open_days: Callable[[], np.ndarray] = lambda: np.zeros(0)
    excused: np.datetime64 | None = None

    @classmethod
    def of(cls, history: History, today: np.datetime64, assets: Sequence[int]) -> "Replay":
        known = np.isfinite(history.on(today))
        return cls(history, today, bool(known[list(assets)].all() if assets else known.any()))

    @property
    def n_assets(self) -> int:
        return len(self.history.assets)

    def days(self, times: Array) -> Days:
        return self.today + np.rint(self._days_left(times)).astype("timedelta64[D]")

    def spots(self, times: Array) -> np.ndarray:
        return self.history.on(self.days(times))

    def moments(self, option: Option) -> np.ndarray:
        return self.open_days() + self.years

    def need(self, option: Option, times: Array, is_barrier: bool = False) -> None:
        assets, payoff = option.legs(self.n_assets)
        days = np.ravel(self.days(times))
        if is_barrier and self.excused is not None:
            days = days[(days >= self.excused) | (days == self.days(option.maturity))]
        self.history.require(np.compress(payoff.weights != 0, assets).tolist(), days)

    def has_passed(self, times: Array) -> Array:
        return self._days_left(times) < (_WHOLE_DAY if self.is_over else -_WHOLE_DAY)

    def time_left(self, times: Array) -> np.ndarray:
        days = self._days_left(times)
        return np.maximum(np.where(np.abs(days - np.rint(days)) < _WHOLE_DAY, np.rint(days), days), 0.0) / DAYS_A_YEAR

    def _days_left(self, times: Array) -> Array:
        return (np.asarray(times) - self.years) * DAYS_A_YEAR
