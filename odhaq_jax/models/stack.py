"""Many one-asset laws as the rows of one array, so that code is compiled once for each class and not for each asset."""

from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, PerAsset
from odhaq_jax.models.base import Returns
from odhaq_jax.numerics.packing import Packing, pack, packing_of
from odhaq_jax.numerics.pytree import Pytree, static

Item = TypeVar("Item", bound=Pytree)
Answer = TypeVar("Answer")


class Stack(Pytree):
    """Each row of `numbers` packs a law in one of the `forms`, which `kinds` names. One row alone is a stack too."""

    numbers: Array
    kinds: Array
    forms: tuple[Packing, ...] = static()

    @classmethod
    def of(cls, laws: Sequence[Pytree]) -> Self:
        forms, kinds = classes_of(laws)
        width = max(form.size for form in forms)
        rows = [jnp.pad(pack(law), (0, width - forms[kind].size)) for law, kind in zip(laws, kinds, strict=True)]
        return cls(jnp.stack(rows), jnp.array(kinds, float), forms)

    def take(self, rows: Array) -> Self:
        return self.replace(numbers=self.numbers[rows], kinds=self.kinds[rows])

    def without(self, kinds: Sequence[int]) -> Self:
        """For rows that are of none of these `kinds`, so that nothing is traced for those."""
        places = np.cumsum([kind not in kinds for kind in range(len(self.forms))]) - 1.0
        forms = tuple(form for kind, form in enumerate(self.forms) if kind not in kinds)
        return self.replace(kinds=jnp.asarray(places)[self.kinds.astype(int)], forms=forms) if kinds else self

    def laws(self) -> list[Returns]:
        """One row's numbers, unpacked as each of the `forms`. Only the form that `kinds` names is meaningful."""
        return [form.unpack(self.numbers) for form in self.forms]

    def apply(self, function: Callable[[Any], Answer]) -> Answer:
        """`function` of one row's law."""
        branches = [lambda numbers, form=form: function(form.unpack(numbers)) for form in self.forms]
        return jax.lax.switch(self.kinds.astype(int), branches, self.numbers)

    def log_growth(self) -> PerAsset:
        return jax.vmap(lambda row: row.apply(lambda law: law.log_growth()[0]))(self)

    def variances(self) -> PerAsset:
        return jax.vmap(lambda row: row.apply(lambda law: law.variances(1)[0]))(self)


def classes_of(items: Sequence[Pytree]) -> tuple[tuple[Packing, ...], list[int]]:
    """The forms among `items`, in order of appearance, and which of them each item has."""
    own = [packing_of(item) for item in items]
    forms = tuple(dict.fromkeys(own))
    return forms, [forms.index(form) for form in own]


def by_class(function: Callable[..., Array], items: Sequence[Item], *arrays: Array) -> Array:
    """`function` of each item and of its row in each of the `arrays`. It is traced once for each class."""
    forms, kinds = classes_of(items)
    groups = [np.flatnonzero(np.equal(kinds, kind)) for kind in range(len(forms))]
    results = []
    for rows in groups:
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *[items[row] for row in rows.tolist()])
        results.append(jax.vmap(function)(stacked, *[array[rows] for array in arrays]))
    return jnp.concatenate(results)[np.argsort(np.concatenate(groups))]


def least_margin(law: Returns, exponent: Array) -> Array:
    """Positive where a one-asset `law` has a moment at this real `exponent`."""
    return jnp.min(law.margins(exponent[None]), initial=1e30)
