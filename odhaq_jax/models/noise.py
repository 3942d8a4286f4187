"""The random numbers from which models build exact samples."""

from typing import Protocol

from odhaq_jax.arrays import Array, AssetMatrix


class Noise(Protocol):
    """Every call gives fresh, independent draws, which lie along the last axis."""

    def uniform(self) -> Array:
        """Uniform draws, strictly between zero and one."""

    def normal(self) -> Array:
        """Standard normal."""

    def gamma(self, shape: Array) -> Array:
        """Gamma draws of unit scale. `shape` may be zero, and may differ from draw to draw."""

    def poisson(self, mean: Array) -> Array:
        """Poisson counts, as floats."""

    def shocks(self, scale: Array, corr: AssetMatrix) -> Array:
        """`scale * N(0, corr)` as `[asset, twin, draw]`. An antithetic draw has two twins of opposite sign."""
