"""A book's work as tasks, which are the same on one machine and on many. A task is all that a worker runs."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax

from odhaq_jax.books.parts import Part, Rows, cut
from odhaq_jax.books.valuation import FAILED, Fault, Figures, Job

_PIECES = 8  # A part of 2,048 trades is down to one after four cuts.


class TaskOutcome(NamedTuple):
    rows: Rows
    figures: Figures
    faults: list[Fault]


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """The `work` on one `part`. It counts for this `share` of each trade's progress."""

    work: Callable[[Job, Part], tuple[Figures, list[Fault]]]
    job: Job
    part: Part
    share: float = 1.0

    def run(self) -> list[TaskOutcome]:
        """Never raises for a contract: whatever goes wrong becomes the reason of the trades that it concerns."""
        try:
            with jax.enable_x64(True):
                return [TaskOutcome(self.part.rows, *self.work(self.job, self.part))]
        except Exception as error:  # Even a fault of ours in one contract must not cost a night's run the others.
            reason = str(error) if isinstance(error, ValueError) else repr(error)
        return [outcome for piece in self.pieces() for outcome in piece.run()] or self.failure(reason)

    def pieces(self) -> list[Self]:
        """Smaller tasks that do the same, to find a trade at fault. One trade has none."""
        count = len(self.part.rows)
        parts = cut(self.part, -(-count // _PIECES)) if count > 1 else []
        return [dataclasses.replace(self, part=part) for part in parts]

    def failure(self, reason: str) -> list[TaskOutcome]:
        return [TaskOutcome(self.part.rows, {}, [Fault(slice(None), FAILED, reason)])]
