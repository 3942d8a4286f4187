"""What is integrated: the price alone here, and the price with its derivatives in `sensitivities`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from odhaq_jax.formula.terms import Closed, Integral
from odhaq_jax.numerics.compiling import host_jit
from odhaq_jax.numerics.packing import Packed, pack
from odhaq_jax.numerics.pytree import Array
from odhaq_jax.pricing.request import Slice


class Prices:
    """A measure has `rows` of figures for each strike. The first row is the price."""

    rows = 1

    def __init__(self, part: Slice) -> None:
        self.contract, self.tolerance = part.contract, part.tolerance

    def allowed(self, values: Array) -> Array:
        """The error that each of `values`, of shape (rows, strikes), may have."""
        return self.tolerance.at(values)

    def closed(self, closed: Closed, strikes: Array) -> Array:
        law = self.contract.law
        return law.discount * closed.values(law, self.contract.payoff, strikes)[None]

    def kernel(self, problem: Packed) -> Callable[[Array], Array]:
        """From a packed `(term, chart, law, payoff, strikes)`, a function of points to (rows * strikes, points)."""
        return functools.partial(_values, problem)

    def publish(self, figures: Array) -> Array:
        """Put the rows, on the last axis but one, in the form that is the same for every maturity."""
        return figures


class Batched:
    """An integrand for the rules. It calls the measure's kernel on batches of one size, so that it compiles once."""

    def __init__(self, measure: Prices, integral: Integral, strikes: Array) -> None:
        self.axes, self._integral, self._measure, self._strikes = integral.axes, integral, measure, strikes
        self._kernel: Any = None
        outputs, n_assets = measure.rows * len(strikes), len(measure.contract.payoff.weights)
        self.piece = _power_of_two(2**22 // outputs, 2**8, 2**15)
        most = integral.term.batch if len(self.axes) > 1 else 256
        self.batch = _power_of_two(min(4 * most // outputs, 2**17 // n_assets), 32, most)

    def __call__(self, points: Array) -> Array:
        chart, points = self._integral.locate(points)
        if self._kernel is None or chart is not self._integral.chart:
            contract = self._measure.contract
            problem = self._integral.term, chart, contract.law, contract.payoff, self._strikes
            self._kernel = self._measure.kernel(pack(problem))
        return in_batches(self._kernel, points, self.batch)


def in_batches(function: Callable[[Array], Any], points: Array, size: int) -> Any:
    """Apply `function`, which maps the last axis to the last axis, to `size` points at a time."""
    count = points.shape[1]
    padded = np.empty((len(points), count + -count % size))
    padded[:, :count], padded[:, count:] = points, points[:, :1]
    results = [function(padded[:, start : start + size]) for start in range(0, count, size)]
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1)[..., :count], *results)


def _power_of_two(number: int, least: int, most: int) -> int:
    return min(1 << max(number, least).bit_length() - 1, most)


@host_jit
def _values(problem: Packed, points: Array) -> Array:
    term, chart, law, payoff, strikes = problem.unpack()
    return law.discount * term.values(law, payoff, strikes, chart.nodes(points))
