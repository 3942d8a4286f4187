"""The command's names for a copula's parameters: `kappa` in every margin, and `ALDER.kappa` in one."""

import re
from collections.abc import Mapping, Sequence
from typing import TypeVar

from odhaq_jax.calibration.entries import covers, parameters
from odhaq_jax.files.spelling import suggest
from odhaq_jax.models.base import Model
from odhaq_jax.models.copula import Copula

_Value = TypeVar("_Value")


def in_python_names(given: Mapping[str, _Value], model: Model, assets: Sequence[str]) -> dict[str, _Value]:
    """The same, under the names that `calibrate` knows."""
    if not isinstance(model, Copula):
        return dict(given)
    leaves = [(at, leaf.name) for at, margin in enumerate(model.margins) for leaf in parameters(margin)]
    positions, named = {asset.casefold(): at for at, asset in enumerate(assets)}, {}
    for name, value in given.items():
        asset, _, field = name.rpartition(".")
        if covers("corr", name) or covers("margins", name):
            named[name] = value
        elif asset.casefold() in positions:
            named[f"margins[{positions[asset.casefold()]}].{field}"] = value
        elif owners := [at for at, leaf in leaves if covers(name, leaf)]:
            named |= {f"margins[{at}].{name}": value for at in owners}
        else:
            known = [f"{each}.{field}" for each in assets] if asset else sorted({leaf for _, leaf in leaves})
            raise ValueError(f"the margins have no parameter {name!r}. {suggest(name, known)}")
    return named


def with_asset_names(text: str, assets: Sequence[str]) -> str:
    """`margins[0]` becomes the first asset's name."""
    return re.sub(r"margins\[(\d+)\]", lambda found: assets[int(found[1])], text)
