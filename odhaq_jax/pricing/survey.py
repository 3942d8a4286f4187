"""Runs a measure over every maturity and strike of a request."""

from collections.abc import Callable
from typing import Any

import numpy as np

from odhaq_jax.formula.terms import Method
from odhaq_jax.fourier.method import Fourier
from odhaq_jax.models.mixtures import Mixture
from odhaq_jax.numerics.pytree import Array, require
from odhaq_jax.pricing.automatic import Automatic
from odhaq_jax.pricing.ladder import Ladder
from odhaq_jax.pricing.measures import Prices
from odhaq_jax.pricing.request import Request, Slice
from odhaq_jax.pricing.result import Result, warn_unless
from odhaq_jax.quadrature.base import Rule
from odhaq_jax.quadrature.grids import Smolyak, TensorProduct


class Survey:
    """`value`, `error` and `allowed` have a row for each figure, and a column for each of the option's prices."""

    def __init__(
        self,
        request: Request,
        method: Any,
        slices: list[Slice],
        measure_of: Callable[[Slice], Prices] = Prices,
        anchored: bool = False,
    ) -> None:
        hint = f"Fourier(rule={method!r})" if isinstance(method, Rule) else "Fourier() or Conditioning()"
        require(method is None or isinstance(method, Method), f"method must be one such as {hint}, got {method!r}")
        self.request, self.slices, self._method = request, slices, method
        self.ladders: list[Ladder] = []
        self._columns, self.evaluations = [], 0
        figures, budget = [], request.max_evaluations
        for done, part in enumerate(slices):
            strikes, columns = _distinct(part.strikes)
            measure = measure_of(part)
            share = budget and max((budget - self.evaluations) // (len(slices) - done), 1)
            with np.errstate(all="ignore"):  # a failed integral shows as an infinite error
                ladder = Ladder(measure, method or Automatic(), strikes, share, anchored)
                value, error = ladder.gather("value"), ladder.gather("error")
                value[0] = np.maximum(value[0], 0.0)
                figures.append(measure.publish(np.array([value, error, measure.allowed(value)])[..., columns]))
            self.ladders.append(ladder)
            self._columns.append(columns)
            self.evaluations += ladder.evaluations
        self.value, self.error, self.allowed = self._in_order(figures)

    def _in_order(self, by_slice: list[Array]) -> Array:
        if len(by_slice) == 1:
            return by_slice[0]
        return np.concatenate(by_slice, axis=-1)[..., np.argsort(np.concatenate([s.where for s in self.slices]))]

    @property
    def method(self) -> str:
        names = {band.attempt.formula.method for ladder in self.ladders for band in ladder.bands}
        return "+".join(sorted(names - {Automatic.name}, reverse=True)) or Automatic.name

    def converged(self, what: str) -> Array:
        """Whether all of each column's figures meet the tolerance. Warns if not."""
        within = (self.error <= self.allowed) & np.isfinite(self.value)  # an infinite value allows any error
        converged = np.all(within, axis=0).reshape(self.request.shape)
        if not converged.all():
            with np.errstate(all="ignore"):
                warn_unless(converged, self.error / (self.allowed + 1e-300), what, self._advice())
        return converged[()]

    def result(self) -> Result:
        value, error = (figures[0].reshape(self.request.shape)[()] for figures in (self.value, self.error))
        return Result(value, error, self.converged("price"), self.evaluations, self._damping(), self.method)

    def _damping(self) -> Array:
        if Fourier.name not in self.method:
            return None
        none, by_slice = np.full(len(self.request.assets), np.nan), []
        for ladder, columns in zip(self.ladders, self._columns, strict=True):
            dampings = [none if b.attempt.formula.damping is None else b.attempt.formula.damping for b in ladder.bands]
            by_slice.append(np.repeat(dampings, [len(band.strikes) for band in ladder.bands], axis=0)[columns].T)
        return self._in_order(by_slice).T.reshape(*self.request.shape, -1)

    def _advice(self) -> str:
        fixed = self._method is not None and isinstance(self._method.rule, TensorProduct | Smolyak)
        advice = "Loosen rtol or atol, or raise " + ("the rule's level" if fixed else "max_evaluations")
        if not isinstance(self.slices[0].contract.law.returns, Mixture):
            return advice + (", or try method=MonteCarlo(sobol=True)." if len(self.request.assets) > 1 else ".")
        return advice + (", or try method=Conditioning()." if isinstance(self._method, Fourier) else ".")


def _distinct(strikes: Array) -> tuple[Array, Array]:
    return (strikes, np.zeros(1, int)) if len(strikes) == 1 else np.unique(strikes, return_inverse=True)
