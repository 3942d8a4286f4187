"""A contract that is a schedule, a state and a rule for each date. A user's own path contract is one."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from odhaq_jax.arrays import Array, PerAsset, PerDate
from odhaq_jax.contracts.options import BasketCall, CallOnMax, CallOnMin, Underlying
from odhaq_jax.contracts.path import PathClaim, PathOption, PathTerms, check_schedule, check_schedule_shape
from odhaq_jax.numerics.pytree import require, static

_OPTION_ON: dict[str, Callable[..., Any]] = {"basket": BasketCall, "min": CallOnMin, "max": CallOnMax}


class PathRule(PathTerms):
    """What happens on one path at each of the `times`. `prices` has an entry for each of the contract's assets."""

    times: PerDate

    def start(self, prices: PerAsset) -> Any:
        """The state before the first date, from today's `prices`: numbers or arrays, in any tuple or dict."""
        return ()

    def observe(self, state: Any, prices: PerAsset, date: Array) -> tuple[Any, Array]:
        """The new state, and the amount that is paid now. `date` is a position in the `times`."""
        raise ValueError(f"{type(self).__name__} must define observe(self, state, prices, date)")

    def barriers(self, state: Any, date: Array) -> Sequence[Array]:
        """The levels of the underlying at which `observe` jumps on this `date`. Derivatives need them."""
        return ()

    def first_state(self, prices: PerAsset) -> Any:
        """`start`, with every number a float, as a loop needs one type throughout."""
        return _as_floats(self.start(prices))

    def next_state(self, state: Any, prices: PerAsset, date: Array) -> tuple[Any, Array]:
        """`observe`, in floats, with a clear error for results of the wrong shape."""
        name, found = type(self).__name__, _as_floats(self.observe(state, prices, date))
        require(isinstance(found, tuple) and len(found) == 2, f"{name}.observe must return (state, payment)")
        old, new, paid = (jax.tree.map(jnp.shape, each) for each in (state, *found))
        require(new == old, f"{name}.observe must return a state shaped like that of start, {old}, but gave {new}")
        require(paid == (), f"{name}.observe must pay one number, but gave the shape {paid}")
        return found


class PathContract(PathClaim, PathRule):
    """The base of a contract of your own. Declare its terms as fields, and write its rule with `jax.numpy`.

    On each path, `start(prices)` gives a state. At each of the `times`, `observe(state, prices, date)` gives the next
    state and a payment. `prices` are those of the `assets`, by default all. If the rule jumps, `barriers(state, date)`
    lists the levels at which it does. They are levels of the `underlying`: the "basket", "min" or "max" of
    `weights * prices`, with the default weights of the option on it.

    >>> class Lookback(oj.PathContract):
    ...     def start(self, prices):
    ...         return prices[0]
    ...
    ...     def observe(self, highest, prices, date):
    ...         highest = jax.numpy.maximum(highest, prices[0])
    ...         return highest, (date == len(self.times) - 1) * (highest - prices[0])
    >>> Lookback([0.25, 0.5, 0.75, 1.0]).shape
    ()
    """

    _: KW_ONLY
    assets: Any = static(default=None)
    weights: PerAsset = None

    underlying: ClassVar[Underlying] = "basket"

    def shaped(self) -> dict[str, Any]:
        check_schedule_shape(self.times)
        require(len(self.times) > 0, "times must list at least one date")
        return {"assets": self._watched().assets}

    def check(self) -> None:
        """A subclass that checks its own terms calls this too."""
        check_schedule(self.times, self.times[-1], "leave out the past dates, and give their outcome as a field")

    def laid_out(self) -> Sequence[PathOption]:
        return [PathOption(0.0, self.times[-1], (self._watched(),), self, signed=True)]

    def _watched(self) -> Any:
        require(self.underlying in _OPTION_ON, f'underlying must be "basket", "min" or "max", got {self.underlying!r}')
        return _OPTION_ON[self.underlying](0.0, 0.0, weights=self.weights, assets=self.assets)


def _as_floats(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), tree)
