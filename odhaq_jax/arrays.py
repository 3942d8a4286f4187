"""The types of arrays, with their shapes. An array is NumPy's on the host, and JAX's under a trace."""

from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

Array: TypeAlias = jax.Array | Any
"""The type of an argument. Type checkers treat it as a JAX array, but callers may pass NumPy's, numbers or lists."""

Scalar: TypeAlias = Float[Array, ""]
PerAsset: TypeAlias = Inexact[Array, " assets"]
AssetMatrix: TypeAlias = Float[Array, "assets assets"]
PerDate: TypeAlias = Float[Array, " dates"]
PerOption: TypeAlias = Float[Array, "*#option"]
"""A strike, a maturity or another term. They broadcast together to the option's shape."""

Points: TypeAlias = Float[Array, "axes nodes"]
PerNode: TypeAlias = Float[Array, " nodes"]
Figures: TypeAlias = Float[Array, "*contracts figures"]
PerContract: TypeAlias = Float[Array, "*contracts"]

# What comes back is always an array.
Prices: TypeAlias = Float[jax.Array | np.ndarray, "*option"]
Flags: TypeAlias = Bool[jax.Array | np.ndarray | np.bool_, "*option"]
Deltas: TypeAlias = Float[jax.Array | np.ndarray, "*option assets"]
Gammas: TypeAlias = Float[jax.Array | np.ndarray, "*option assets assets"]
Count: TypeAlias = int | Int[jax.Array, ""]
