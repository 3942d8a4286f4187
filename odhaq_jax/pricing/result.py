"""What a price comes back with."""

import inspect
import traceback
import warnings
from collections.abc import Iterable

import numpy as np

from odhaq_jax.arrays import Array, Flags, Prices
from odhaq_jax.display import Tabular
from odhaq_jax.numerics.pytree import Pytree, static


class ConvergenceWarning(UserWarning):
    """A result is not known to meet its tolerance.

    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=oj.ConvergenceWarning):
    ...     oj.price(oj.GBM(0.2), oj.Call(100, 1.0), oj.Market(100), rtol=1e-17, atol=0, method=oj.Conditioning())
    Traceback (most recent call last):
    odhaq_jax.pricing.result.ConvergenceWarning: the price did not converge...
    """


class Result(Tabular, Pytree):
    """`value`, `error` and `converged` have the option's shape.

    `converged` means `|value - true| <= atol + rtol * |value|`. `evaluations` counts nodes or paths. `damping` has
    one more axis, for the option's assets; it is the Fourier method's optimum, and `None` where there is
    none. `method` is one such as "fourier", "conditioning", "recursion", "monte carlo" or "exact"; "+" joins several.

    >>> inputs = oj.GBM(0.2), oj.Call(100, 1.0), oj.Market(100)
    >>> list(oj.price(*inputs).to_frame())
    ['value', 'error', 'converged']
    """

    value: Prices
    error: Prices
    converged: Flags
    evaluations: int
    damping: Array
    method: str = static()

    def _rows(self) -> dict[str, Array]:
        return {name: np.ravel(getattr(self, name)) for name in ("value", "error", "converged")}

    def _caption(self) -> str:
        return f"Result ({self.method}, {np.sum(self.evaluations):,} evaluations)"


def _damping(result: Result) -> Array:
    stored = result.__dict__["damping"]
    return stored() if callable(stored) else stored


# A price seldom needs the exact optimum, which costs more than many a price. So it is found when it is read.
Result.damping = property(_damping, lambda result, value: result.__dict__.update(damping=value))


def joined(methods: Iterable[str]) -> str:
    """What `Result.method` says of prices by these `methods`."""
    return "+".join(sorted(set(methods) - {"exact"}, reverse=True)) or "exact"


def warn_unless(converged: Array, excess: Array, what: str, advice: str) -> None:
    """`excess` is the error over the tolerance."""
    if np.all(converged):
        return
    count = f"{np.size(converged) - np.count_nonzero(converged)} of {np.size(converged)} {what}s"
    subject = count if np.size(converged) > 1 else f"the {what}"
    worst = np.max(np.nan_to_num(excess, nan=np.inf, posinf=np.inf))
    message = f"{subject} did not converge: the error estimate is up to {worst:.2g} times the tolerance. {advice}"
    warnings.warn(message, ConvergenceWarning, stacklevel=_levels_to_caller())


def _levels_to_caller() -> int:
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(inspect.currentframe())]
    return next((level for level, name in enumerate(modules) if not name.startswith("odhaq_jax.")), 1)
