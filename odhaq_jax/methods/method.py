"""What a user may ask for as a `method`, and the facts about a contract from which its route is chosen."""

from typing import Any, NamedTuple

from odhaq_jax.models.base import Returns
from odhaq_jax.numerics.pytree import Input, require, static
from odhaq_jax.quadrature.base import Rule


class Kind(NamedTuple):
    """What a route may depend on: all that is known of a contract before its numbers are.

    `returns` is the law of the log returns, with shapes in place of numbers. A `rainbow` is an option on a minimum or a
    maximum. A `joint` one pays only if every asset ends beyond the strike. `legs` counts the assets, and the strike
    unless it is known to be zero. `n_fixings` is the padded length of an Asian's schedule. Any other contract with
    dates has the terms of its `path`, and the `model`, of both of which only the classes and shapes count. Its market,
    or an `american`'s, may have dates, on which rates change or cash is paid.
    """

    returns: Returns
    n_assets: int
    legs: int
    rainbow: bool
    joint: bool
    digital: bool
    n_fixings: int = 0
    american: bool = False
    has_dates: bool = False
    path: Any = None
    model: Any = None


class Method(Input):
    """A way to price, which selects its own entries in the table of routes."""


class IntegralMethod(Method):
    """A way to write prices as integrals. `rule` integrates them; by default the method picks one."""

    rule: Rule | None = static(default=None)

    def __post_init__(self) -> None:
        valid = self.rule is None or isinstance(self.rule, Rule)
        require(valid, f"rule must be a rule such as AdaptiveSparseGrid() or Smolyak(5), got {self.rule!r}")
        super().__post_init__()
