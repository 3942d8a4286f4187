"""The route of a contract, which depends only on what is static: its model's class, its payoff and its size."""

import dataclasses

from odhaq_jax.methods.conditioning.method import Conditioning
from odhaq_jax.methods.formula import Formula, Kind, Method, Route, Stage
from odhaq_jax.methods.fourier.method import Fourier
from odhaq_jax.methods.marginals.route import is_tabulated
from odhaq_jax.models.jumps import is_merton
from odhaq_jax.quadrature.grids import AdaptiveSparseGrid
from odhaq_jax.quadrature.table import SINGLE_NODE

CERTAIN_ROUTE = (Stage(Formula, (), SINGLE_NODE),)
"""For a payoff that holds no asset. The engine prices what is certain before it tries any stage."""

_FOURIER, _CONDITIONING = Fourier(), Conditioning()
_FOURIER_RESERVE = 3  # assets, up to which Fourier sometimes reaches what Conditioning has missed


def route_of(method: Method | None, kind: Kind, traced: bool) -> Route:
    """By default the cheapest method goes first, as the benchmarks measure it, and the other is in reserve."""
    if method is not None:
        on_host = isinstance(method.rule, AdaptiveSparseGrid)
        return (method.replace(rule=None) if traced and on_host else method).route(kind)
    if not Conditioning.serves(kind):
        return _FOURIER.route(kind)
    conditioning = _CONDITIONING.route(kind)
    if kind.n_assets > _FOURIER_RESERVE or not kind.returns.has_transform:
        return conditioning
    fourier = _FOURIER.route(kind)
    one_variable = kind.n_assets == 1 or (is_tabulated(kind.returns) and kind.legs == 2 and not kind.rainbow)
    if one_variable and not (conditioning[0].rule is SINGLE_NODE or is_merton(kind.returns)):
        return fourier + _in_reserve(conditioning)
    return conditioning + _in_reserve(fourier)


def on_device(route: Route) -> Route:
    """The stages that a traced call compiles."""
    return tuple(stage for stage in route if not stage.reserve)


def _in_reserve(route: Route) -> Route:
    return tuple(dataclasses.replace(stage, reserve=True) for stage in route)
