"""The usual bounds of each model: wide enough for any real smile, and narrow enough that a fit cannot run away.

Without them, quotes that a model cannot match may draw it towards one of its limits. Heston's variance then starts
in the thousands and collapses within the hour. Such a model still matches the quotes, but its Greeks mean nothing.
"""

import math
from typing import Any

from odhaq_jax.calibration.entries import Range
from odhaq_jax.calibration.quote import MAX_VOLATILITY
from odhaq_jax.models.bates import Bates
from odhaq_jax.models.cgmy import CGMY
from odhaq_jax.models.heston import Heston
from odhaq_jax.models.jumps import Kou, Merton
from odhaq_jax.models.mixtures import GBM, NIG, VarianceGamma
from odhaq_jax.numerics.pytree import Pytree


def _up_to(most: float) -> Range:
    """The lower end is left to the model's own limit."""
    return -math.inf, most


_VOLATILITY = _up_to(MAX_VOLATILITY)
_VARIANCE = _up_to(9.0)  # a volatility of 300%
_INTENSITY = _up_to(100.0)  # Jumps that come more often than twice a week look like a diffusion.
_DECAY = _up_to(1000.0)  # of a tail whose jumps average 0.1%

USUAL_BOUNDS: dict[type, dict[str, Range]] = {
    GBM: {"sigma": _VOLATILITY},
    VarianceGamma: {"sigma": _VOLATILITY, "theta": (-20.0, 20.0), "nu": _up_to(20.0)},
    NIG: {"alpha": _up_to(2000.0), "beta": (-1000.0, 1000.0), "delta": _up_to(1000.0)},
    Merton: {"sigma": _VOLATILITY, "jump_intensity": _INTENSITY, "jump_mean": (-3.0, 3.0), "jump_std": _up_to(3.0)},
    Kou: {"sigma": _VOLATILITY, "jump_intensity": _INTENSITY, "eta_up": _DECAY, "eta_down": _DECAY},
    CGMY: {"C": _up_to(10_000.0), "G": _DECAY, "M": _DECAY, "Y": (-5.0, math.inf)},
    Heston: {"v0": _VARIANCE, "kappa": _up_to(100.0), "theta": _VARIANCE, "vol_of_vol": _up_to(15.0)},
}
USUAL_BOUNDS[Bates] = USUAL_BOUNDS[Heston] | {key: each for key, each in USUAL_BOUNDS[Merton].items() if key != "sigma"}


def usual_bounds(tree: Any, name: str = "") -> dict[str, Range]:
    """Those of a model and of the models inside it, under names such as `margins[0].kappa`."""
    if isinstance(tree, tuple):
        found = [usual_bounds(item, f"{name}[{position}]") for position, item in enumerate(tree)]
    elif isinstance(tree, Pytree):
        own = next((USUAL_BOUNDS[base] for base in type(tree).__mro__ if base in USUAL_BOUNDS), {})
        names = {field: f"{name}.{field}".lstrip(".") for field in tree._leaf_names}
        found = [{names[field]: limits for field, limits in own.items()}]
        found += [usual_bounds(getattr(tree, field), names[field]) for field in names]
    else:
        found = []
    return {key: limits for each in found for key, limits in each.items()}
