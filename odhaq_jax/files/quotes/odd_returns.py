"""Signs that a correlation from closes is not to be trusted: splits, changes of units, and days out of step."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

# A return is odd beyond this many usual deviations of its asset. The smallest common split is five for four, so a
# move under 20% is never odd. A two-for-one split must be named even for a wild asset, so a factor of 1.8 always is.
_DEVIATIONS, _NEVER_ODD, _ALWAYS_ODD = 8.0, np.log(1.2), np.log(1.8)
_DEVIATION_PER_MEDIAN = 1.4826  # For a normal law.
_LISTED = 3
_STANDARD_ERRORS = 4.0  # By which the correlation at a lag must beat that of the same day.


def likely_splits(name: str, closes: NDArray[np.float64], places: Sequence[str], consequence: str) -> Iterator[str]:
    """A note if one asset's closes jump. `places` says where each close is, as in "on 2025-03-14"."""
    if len(closes) < 2:
        return
    sizes = np.abs(np.diff(np.log(closes)))
    limit = np.clip(_DEVIATIONS * _DEVIATION_PER_MEDIAN * np.median(sizes), _NEVER_ODD, _ALWAYS_ODD)
    jumps = np.flatnonzero(sizes > limit)
    if jumps.size:
        largest = np.sort(jumps[np.argsort(-sizes[jumps], kind="stable")[:_LISTED]])
        moves = ", and ".join(f"from {closes[at]:.6g} to {closes[at + 1]:.6g} {places[at + 1]}" for at in largest)
        more = f", and jumps {len(jumps) - _LISTED:,} more times" * (len(jumps) > _LISTED)
        yield f"{name} moves {moves}{more}. That is likely a split or a change of units, and {consequence}."


def days_out_of_step(names: Sequence[str], returns: NDArray[np.float64]) -> Iterator[str]:
    """A note if one asset's returns follow another's of the day before much better than those of the same day."""
    scores = (returns - returns.mean(axis=0)) / returns.std(axis=0)
    same, lagged = scores.T @ scores / len(scores), scores[1:].T @ scores[:-1] / len(scores)
    excess = lagged - np.abs(same)
    late, early = np.unravel_index(excess.argmax(), excess.shape)
    if excess[late, early] > _STANDARD_ERRORS / np.sqrt(len(scores)):
        yield (
            f"The returns of {names[late]} have a correlation of {lagged[late, early]:.2f} with those of "
            f"{names[early]} a day earlier, but {same[late, early]:.2f} on the same day. Their dates may be a day "
            "apart, or their markets may close in distant time zones."
        )
