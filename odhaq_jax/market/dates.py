"""How times in years are compared."""

from odhaq_jax.arrays import Array

SAME_TIME = 1e-12
"""Times that differ by less than this many years are one date: only rounding has set them apart."""


def has_passed(times: Array, years: Array) -> Array:
    """Which `times` are over once so many `years` have gone by. The day that is reached counts, unless it is today."""
    return (times <= years + SAME_TIME) & (years > 0)
