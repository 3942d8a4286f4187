"""The one table of which process steps which model."""

import jax.numpy as jnp

from odhaq_jax.arrays import Array, Scalar
from odhaq_jax.methods.dupire.tables import tables_of
from odhaq_jax.models import parameters
from odhaq_jax.models.base import Model
from odhaq_jax.models.bates import Bates
from odhaq_jax.models.copula import Copula
from odhaq_jax.models.factor import FactorModel
from odhaq_jax.models.heston import Heston
from odhaq_jax.models.jumps import Kou, Merton
from odhaq_jax.models.local_vol import LocalVol
from odhaq_jax.models.mixtures import MixtureModel
from odhaq_jax.models.process import Process
from odhaq_jax.models.processes.factor import FactorProcess
from odhaq_jax.models.processes.heston import HestonProcess
from odhaq_jax.models.processes.levy import LevyProcess
from odhaq_jax.models.processes.local_vol import LocalVolProcess
from odhaq_jax.models.surface.model import Surface
from odhaq_jax.numerics.pytree import require

_LEVY = MixtureModel | Merton | Kou


def process_of(model: Model, assets: Array, horizon: Scalar) -> Process:
    """For the `assets` at these positions, or all if it is `None`, until the time `horizon`.

    It raises `ValueError` if the model cannot be simulated. It may build a table, so call it once for all paths.
    """
    assets, count = (None, model.n_assets) if assets is None else (assets.astype(int), len(assets))
    if isinstance(model, _LEVY):
        return LevyProcess.of(model, assets)
    if isinstance(model, Heston | Bates):
        return HestonProcess(jnp.eye(1), model)
    if isinstance(model, FactorModel):
        return FactorProcess(jnp.eye(count), *_parts(model), model.loadings, assets)
    if isinstance(model, LocalVol):
        corr = parameters.off_diagonal(model.corr)
        tables = tables_of(model.margins, assets, horizon)
        return LocalVolProcess(corr if assets is None else corr[assets][:, assets], tables)
    raise ValueError(_refusal(model))


def _parts(model: FactorModel) -> tuple[tuple[Process, ...], tuple[LevyProcess, ...]]:
    scope = "on paths, the parts of a FactorModel must be GBM, VarianceGamma, NIG, Merton or Kou"
    for name, kinds in (("own", _LEVY | Heston | Bates), ("common", _LEVY)):
        for position, part in enumerate(getattr(model, name)):
            found = f"{name}[{position}] is {type(part).__name__}"
            require(isinstance(part, kinds), f"{scope}, and its own parts may also be Heston or Bates, but {found}")
    own = tuple(process_of(part, None, 0.0) for part in model.own)
    return own, tuple(LevyProcess.of(part, None) for part in model.common)


def _refusal(model: Model) -> str:
    if isinstance(model, Copula):
        return "a Copula joins its assets at one date only, so it has no paths: use LocalVol(model.margins, model.corr)"
    if isinstance(model, Surface):
        return "a Surface gives the law at each date, but none between dates: use LocalVol([surface])"
    advice = ", or LocalVol([model]), which has the same calls and puts" * (model.n_assets == 1)
    return (
        f"this contract is priced on simulated paths, and {type(model).__name__} has only a characteristic function: "
        f"use GBM, VarianceGamma, NIG, Merton, Kou, Heston or Bates{advice}"
    )
