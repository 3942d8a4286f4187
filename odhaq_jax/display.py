"""How inputs and results print: an input as its constructor call, and a result as a short table."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

_MOST_NUMBERS, _MOST_ROWS = 10_000, 20  # Longer arrays and tables are printed without their middle.


def constructor_call(instance: Any) -> str:
    """The call that builds this dataclass. Arguments that have their default are left out."""
    values = ((field, getattr(instance, field.name)) for field in dataclasses.fields(instance))
    given = [(field.name, _literal(value)) for field, value in values if _literal(value) != _literal(field.default)]
    return f"{type(instance).__name__}({', '.join(f'{name}={text}' for name, text in given)})"


def _literal(value: object) -> str:
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(_literal, value))}]"
    if not hasattr(value, "__array__") or dataclasses.is_dataclass(value):
        return repr(value)
    try:
        array = np.asarray(value)
    except TypeError:  # traced, or a random key
        return repr(value)
    return repr(array.tolist()) if array.size <= _MOST_NUMBERS else np.array2string(array, separator=", ")


class Tabular:
    """A result that prints as a short table, in a notebook too, and converts to a data frame."""

    def _rows(self) -> Mapping[str, Any]:
        """The table, as a column of equal length under each heading."""
        raise NotImplementedError

    def _caption(self) -> str:
        return type(self).__name__

    def to_frame(self) -> "pd.DataFrame":
        """The table as a pandas data frame."""
        import pandas as pd  # slow to import, and pricing does not need it

        return pd.DataFrame(self._rows())

    def __repr__(self) -> str:
        return self._shown("to_string") or constructor_call(self)

    def _repr_html_(self) -> str | None:
        return self._shown("to_html")

    def _shown(self, how: str) -> str | None:
        try:
            frame, caption = self.to_frame(), self._caption()
        except (TypeError, ValueError):  # traced, or rebuilt by JAX around other leaves
            return None
        table = getattr(frame, how)(index=len(frame) > _MOST_ROWS, max_rows=_MOST_ROWS, float_format="{:.10g}".format)
        return f"{caption}\n{table}"
