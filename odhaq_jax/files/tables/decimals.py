"""How many decimals a column of results is shown with."""

from collections.abc import Iterable

import numpy as np

_FIGURES = 5


def decimals_for(numbers: Iterable[float]) -> int:
    """As many as show a typical one of the `numbers` well."""
    sizes = np.abs(np.fromiter(numbers, float))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    return int(np.clip(_FIGURES - 1 - np.floor(np.log10(np.median(sizes))), 2, 8)) if sizes.size else 2
