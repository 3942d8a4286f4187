"""How times in years are compared."""

from odhaq_jax.arrays import Array

SAME_TIME = 1e-12
"""Times that differ by less than this many years are one date: only rounding has set them apart."""


def has_passed(times: Array, years: Array) -> Array:
    """Which `times` have passed after this many `years`. That includes the day reached, unless `years` is zero."""
    return (times <= years + SAME_TIME) & (years > 0)
