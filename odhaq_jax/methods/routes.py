"""The one table of which stages price which contracts. A route depends only on what is static: see `Kind`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from odhaq_jax.engine.stage import Route
from odhaq_jax.methods.american.stages import american_stages
from odhaq_jax.methods.conditioning.asian_basket import averaged_basket_stages
from odhaq_jax.methods.conditioning.method import Conditioning, merton_stages, mixture_stages
from odhaq_jax.methods.conditioning.surface import surface_stages
from odhaq_jax.methods.convolution.convolution import convolution_stages
from odhaq_jax.methods.fourier.method import Fourier, fourier_stages
from odhaq_jax.methods.host_integral import on_host
from odhaq_jax.methods.marginals.stages import is_tabulated, tabulated_stages
from odhaq_jax.methods.method import IntegralMethod, Kind, Method
from odhaq_jax.methods.montecarlo.monte_carlo import NOT_TRACEABLE, MonteCarlo
from odhaq_jax.methods.montecarlo.simulation import Simulation, monte_carlo_stages, sampled_stages
from odhaq_jax.methods.montecarlo.stepping.route import can_step, check_smoothing, is_stepped, stepped_stages
from odhaq_jax.methods.montecarlo.stepping.stage import SteppedSimulation
from odhaq_jax.methods.recursion.route import recursion_serves, recursion_stages
from odhaq_jax.models.exercise import has_exercise_law
from odhaq_jax.models.jumps import is_merton
from odhaq_jax.models.mixtures import Mixture, diffuses
from odhaq_jax.models.surface.law import SurfaceReturns
from odhaq_jax.numerics.pytree import require
from odhaq_jax.quadrature.grids import AdaptiveSparseGrid
from odhaq_jax.quadrature.train import TensorTrain

_FOURIER_RESERVE = 3  # assets, up to which Fourier sometimes reaches what Conditioning has missed


class _Entry(NamedTuple):
    """The `stages` of one `method`, for the kinds that it `serves`. A user cannot ask for one without a method.

    As a `fallback` they wait in reserve behind an earlier entry, for the kinds of which that is true.
    """

    method: type[Method] | None
    serves: Callable[[Kind], bool]
    stages: Callable[[Kind, Any], Route]
    fallback: Callable[[Kind], bool] = lambda kind: False

    @property
    def default(self) -> Method | None:
        return self.method() if self.method else None


def _always(kind: Kind) -> bool:
    return True


def _fourier_is_cheapest(kind: Kind) -> bool:
    """One contour beats any other integral, but not Black's formula or Merton's series."""
    one_variable = kind.n_assets == 1 or (is_tabulated(kind.returns) and kind.legs == 2 and not kind.rainbow)
    return one_variable and kind.returns.has_transform and not (diffuses(kind.returns) or is_merton(kind.returns))


def _fourier_may_help(kind: Kind) -> bool:
    return kind.n_assets <= _FOURIER_RESERVE and kind.returns.has_transform


def _is_gbm_basket(kind: Kind) -> bool:
    return diffuses(kind.returns) and not kind.rainbow


# The first entry that serves a contract prices it. So the cheapest goes first, as the benchmarks measure it.
_EUROPEANS = (
    _Entry(Fourier, _fourier_is_cheapest, fourier_stages),
    _Entry(Conditioning, lambda kind: isinstance(kind.returns, Mixture), mixture_stages, _always),
    _Entry(Conditioning, lambda kind: is_merton(kind.returns), merton_stages),
    _Entry(Conditioning, lambda kind: isinstance(kind.returns, SurfaceReturns), surface_stages),
    _Entry(Conditioning, lambda kind: is_tabulated(kind.returns), tabulated_stages, _always),
    _Entry(Fourier, _always, fourier_stages, _fourier_may_help),
    _Entry(MonteCarlo, _always, monte_carlo_stages),
)
_ASIANS = (
    _Entry(Fourier, lambda kind: kind.n_assets == 1, convolution_stages),
    _Entry(Conditioning, _is_gbm_basket, averaged_basket_stages),
    _Entry(None, _always, sampled_stages, lambda kind: kind.n_assets > 1),
    _Entry(MonteCarlo, _always, monte_carlo_stages),
)
_AMERICANS = (
    _Entry(None, lambda kind: has_exercise_law(kind.model), american_stages),
    _Entry(None, _always, recursion_stages),
)
_PATHS = (
    _Entry(Fourier, recursion_serves, recursion_stages),
    _Entry(None, is_stepped, stepped_stages, can_step),
    _Entry(MonteCarlo, is_stepped, stepped_stages),
)

_CONDITIONING_SCOPE = (
    "Conditioning needs GBM, VarianceGamma, NIG, Merton, a Surface, a FactorModel, or several assets of a Copula; "
    "use Fourier()"
)
_AMERICANS_SCOPE = "Fourier, Conditioning and MonteCarlo know no early exercise: for an American, leave method unset"
_ASIANS_SCOPE = (
    "Fourier prices an Asian on one asset, and Conditioning one on a basket under GBM: "
    "for this one leave method unset, or use MonteCarlo()"
)
_PATHS_SCOPE = "this method does not price this contract, which needs paths: leave method unset, or use MonteCarlo()"


def route_of(kind: Kind, method: Method | None, traced: bool) -> Route:
    """A user's `method` takes its own first entry. By default, the fallbacks of other methods follow the first."""
    require(method is None or not kind.american, _AMERICANS_SCOPE)
    require(not (traced and isinstance(method, MonteCarlo)), NOT_TRACEABLE)
    if isinstance(method, IntegralMethod) and (kind.n_fixings or kind.path is not None):
        plain = method.rule is None and getattr(method, "damping", None) is None
        require(plain, "a contract with dates has rules of its own, and no damping: leave method unset")
    has_train = isinstance(method, Conditioning) and isinstance(method.rule, TensorTrain)
    require(not has_train, "TensorTrain is a rule for the Fourier integral: use Fourier(TensorTrain())")
    if isinstance(method, IntegralMethod) and traced and isinstance(method.rule, AdaptiveSparseGrid | TensorTrain):
        method = method.replace(rule=None)
    entries = [entry for entry in _table(kind) if entry.serves(kind)]
    if method is not None:
        entries = [entry for entry in entries if entry.method and isinstance(method, entry.method)]
    scope = _PATHS_SCOPE if _table(kind) is _PATHS else _ASIANS_SCOPE if kind.n_fixings else _CONDITIONING_SCOPE
    require(bool(entries), scope)
    first, *others = entries
    route = first.stages(kind, method or first.default)
    for entry in others:
        if entry.method is not first.method and entry.fallback(kind):
            route += tuple(dataclasses.replace(stage, reserve=True) for stage in entry.stages(kind, entry.default))
    return as_run(route, traced)


def as_run(route: Route, traced: bool) -> Route:
    """A trace compiles every stage that it has, so it does without the reserves. A plain call has the host's help."""
    return tuple(stage for stage in route if not (stage.reserve or stage.on_host)) if traced else on_host(route)


def can_condition(kind: Kind) -> bool:
    return not kind.n_fixings and any(entry.method is Conditioning and entry.serves(kind) for entry in _table(kind))


def for_greeks(route: Route, kind: Kind, method: Method | None) -> Route:
    """An Asian's exact paths give no gamma. So they are left out if they are a fallback, and are otherwise refused."""
    if is_simulated(route):
        check_smoothing(kind)
        return route
    require(not isinstance(method, MonteCarlo), "greeks need method=Fourier() or Conditioning(), not MonteCarlo")
    smooth = not kind.n_fixings or kind.n_assets == 1 or _is_gbm_basket(kind)
    scope = "greeks serve an Asian on one asset, or on a basket under GBM"
    require(smooth, f"{scope}: this one is priced on paths, which give no gamma; take jax.grad for delta")
    return tuple(stage for stage in route if type(stage) is not Simulation)


def is_simulated(route: Route) -> bool:
    """Whether it starts by stepping a process."""
    return bool(route) and isinstance(route[0], SteppedSimulation)


def _table(kind: Kind) -> tuple[_Entry, ...]:
    if kind.path is not None or is_stepped(kind):
        return _PATHS
    return _AMERICANS if kind.american else _ASIANS if kind.n_fixings else _EUROPEANS
