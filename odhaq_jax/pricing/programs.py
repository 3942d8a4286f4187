"""The compiled programs of plain calls. Each is one stage, reads one packed vector, and compiles when first needed."""

import dataclasses
import functools
import io
import pickle
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.engine import store
from odhaq_jax.engine.estimate import Estimate
from odhaq_jax.engine.problem import Problem
from odhaq_jax.methods.formula import Stage
from odhaq_jax.numerics.batching import BLOCK
from odhaq_jax.numerics.packing import Packing
from odhaq_jax.numerics.xla import compile_for_host, kept
from odhaq_jax.pricing.engine import price_block
from odhaq_jax.pricing.ticket import BUDGET, problem_of
from odhaq_jax.progress import task

_FEW = 4  # up to this many contracts cost less one by one
_GREEKS_BLOCK = 16
_MOST_PROGRAMS = 64  # for one kind; plans bring stages of their own


@dataclasses.dataclass(frozen=True)
class Programs:
    """For one form of `setting`, which is a model and a market, and of `ticket`."""

    setting: Packing
    ticket: Packing
    greeks: bool
    _compiled: dict[Hashable, Any] = dataclasses.field(default_factory=dict, compare=False, repr=False)
    _lock: Any = dataclasses.field(default_factory=threading.RLock, compare=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return programs_for, (self.setting, self.ticket, self.greeks)

    def compiled(self, key: Hashable, build: Callable[[], Any]) -> Any:
        if (program := self._compiled.get(key)) is None:
            with self._lock:  # Threads that need one program wait for it, and do not each compile it.
                program = self._compiled[key] = self._compiled.get(key) or build()
                for oldest in list(self._compiled)[:-_MOST_PROGRAMS]:
                    del self._compiled[oldest]
        return program

    def problem(self, setting: Array, ticket: Array) -> Problem:
        model, market = self.setting.unpack(setting)
        return problem_of(model, market, self.ticket.unpack(ticket), self.greeks)

    def of_stage(self, stage: Stage, n_settings: int, n_tickets: int) -> Callable[[Array], Array]:
        """From so many packed settings and then tickets, to a row for each with the fields of its `Estimate`."""
        return self._of_block((dataclasses.replace(stage, reserve=False),), n_settings, n_tickets, self._estimates)

    def run(
        self, key: Hashable, function: Callable[..., Array], settings: Array, tickets: Array, padded: bool = False
    ) -> Array:
        """`function(key, contracts)` on any number of `tickets`, with one row of `settings` for all or for each.

        If `padded`, even a few fill a block, so that one program serves and the last digits never depend on the count.
        """
        count, shared, size = len(tickets), len(settings) == 1, _GREEKS_BLOCK if self.greeks else BLOCK
        if not padded and count <= (1 if (key, 1 if shared else size, size) in self._compiled else _FEW):
            size = 1
        program, results = self._of_block(key, 1 if shared else size, size, function), []
        for start in range(0, count, size):
            rows = np.minimum(np.arange(start, start + size), count - 1)
            block = tickets[rows]
            block[count - start :, BUDGET] = 0
            results.append(program(np.concatenate([settings if shared else settings[rows], block], axis=None)))
        return np.concatenate(results)[:count]

    def estimates(self, stage: Stage, settings: Array, tickets: Array, padded: bool = False) -> Estimate:
        table = self.run((dataclasses.replace(stage, reserve=False),), self._estimates, settings, tickets, padded)
        return Estimate(*np.split(table[:, :-3], 3, axis=1), *table[:, -3:].T)

    @staticmethod
    def _estimates(route: Any, problems: Problem) -> Array:
        return jnp.column_stack(price_block(route, (), problems)[0])

    def _of_block(self, key: Hashable, n_settings: int, n_tickets: int, function: Callable[..., Array]) -> Any:
        def program(vector: Array) -> Array:
            settings, tickets = jnp.split(vector, [n_settings * self.setting.size])
            settings = settings if n_settings == 1 else settings.reshape(n_settings, -1)
            problems = jax.vmap(self.problem, (None if n_settings == 1 else 0, 0))(
                settings, tickets.reshape(n_tickets, -1)
            )
            return function(key, kept(problems))

        example = np.zeros(n_settings * self.setting.size + n_tickets * self.ticket.size)
        name, build = (key, n_settings, n_tickets), functools.partial(compile_for_host, program, example)
        return self.compiled(name, functools.partial(_stored, (self, name), build))


class _BuiltInPickler(pickle.Pickler):
    """Refuses a user's own classes and functions, whose names do not tell when their source has changed."""

    def reducer_override(self, value: Any) -> Any:
        module = getattr(value, "__module__", None) or type(value).__module__
        if module.partition(".")[0] not in ("odhaq_jax", "jax", "jaxlib", "numpy", "builtins", "copyreg"):
            raise pickle.PicklingError(module)
        return NotImplemented


def _stored(identity: Hashable, build: Callable[[], Any]) -> Any:
    pickler = _BuiltInPickler(name := io.BytesIO())
    pickler.fast = True  # Equal values give equal bytes, whichever of their parts are one object.
    with task("Compiling a price"):
        try:
            pickler.dump(identity)
        except (pickle.PicklingError, AttributeError, TypeError, ValueError):
            return build()
        chosen = jax.config.values["jax_default_device"]
        device = chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]
        return store.fetch(name.getvalue().hex(), device, build)


@functools.lru_cache(256)
def programs_for(setting: Packing, ticket: Packing, greeks: bool) -> Programs:
    return Programs(setting, ticket, greeks)
