"""Which contracts the recursion serves, and on which grids it tries each."""

from odhaq_jax.contracts.bermudan import ExerciseDates
from odhaq_jax.contracts.note import NoteTerms
from odhaq_jax.engine.stage import Route
from odhaq_jax.methods.method import Kind, Method
from odhaq_jax.methods.recursion.closed_forms import Images
from odhaq_jax.methods.recursion.stages import Recursion
from odhaq_jax.models.averages import is_levy
from odhaq_jax.models.mixtures import diffuses

# By the number of assets, the most dates that the recursion takes, as they are padded. Simulation is faster beyond.
_MOST_DATES = {1: 2048, 2: 800, 3: 64}
_FEW_DATES = 64


def recursion_serves(kind: Kind) -> bool:
    """Its events must be boxes, which those of a basket are not."""
    if not isinstance(kind.path, NoteTerms | ExerciseDates) or not is_levy(kind.model):
        return False
    if _is_always_watched(kind):
        return kind.n_assets == 1 and len(kind.path.times) <= _FEW_DATES
    return (kind.rainbow or kind.n_assets == 1) and len(kind.path.times) <= _MOST_DATES.get(kind.n_assets, 0)


def recursion_stages(kind: Kind, method: Method | None) -> Route:
    """The first grid settles most contracts at the default tolerance. Jumps, and many dates, need more nodes."""
    if kind.american or _is_always_watched(kind):
        return _limit_stages(kind)
    count, has_few_dates = kind.n_assets, len(kind.path.times) <= _FEW_DATES
    if count == 1:
        first, second, last = (1024, 8192, 131072) if has_few_dates or diffuses(kind.returns) else (4096, 32768, 262144)
        return Recursion(first, 1, 1e-4), Recursion(second, 1, 1e-7), Recursion(last, 1, 1e-7, reserve=True)
    first, second, last = (48, 80, 128) if count == 3 else (128, 320, 768) if has_few_dates else (256, 384, 640)
    finer = Recursion(second, count, 0.01, picky=True), Recursion(last, count, 1e-4, picky=True, reserve=True)
    return Recursion(first, count, 0.2), *finer


def _limit_stages(kind: Kind) -> Route:
    is_flat_gbm = diffuses(kind.returns) and not kind.has_dates
    if is_flat_gbm and not kind.american and not kind.path.callable:
        return Images(), Recursion(16384, 1, 1e-7, steps=32, reserve=True)
    if diffuses(kind.returns):
        return Recursion(1024, 1, 1e-4, steps=16), Recursion(4096, 1, 1e-7, steps=64)
    # Where a diffusion lies under the jumps, more dates need no more nodes. Pure jumps need the last, slow grid.
    finer = Recursion(4096, 1, 1e-4, steps=64, picky=True), Recursion(32768, 1, 1e-7, steps=64, reserve=True)
    return Recursion(4096, 1, 1e-4, steps=16), *finer


def _is_always_watched(kind: Kind) -> bool:
    return isinstance(kind.path, NoteTerms) and kind.path.barrier == "always"
