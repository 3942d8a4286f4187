"""Anything that can be priced, as a sum of options that each take one integral."""

from typing import TYPE_CHECKING, Any

import numpy as np

from odhaq_jax.numerics.pytree import Array, Input, require

if TYPE_CHECKING:
    from odhaq_jax.contracts.options import Option

MAX_PARTS = 1000

Parts = tuple[tuple[Array, "Option"], ...]


class Claim(Input):
    """A contract. `a + b`, `a - b` and `3 * a` are contracts too, and the tolerance applies to their sum."""

    # Makes NumPy and JAX numbers defer to the reflected operators below.
    __array_priority__ = 1000
    __array_ufunc__ = None

    def parts(self) -> Parts:
        """Amounts of options that together pay the same. An amount broadcasts against its option's shape."""
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of this contract's prices."""
        return np.broadcast_shapes(*(np.shape(each) for part in self.parts() for each in part))

    def digital(self) -> "Claim":
        """The contract that pays one unit where this one pays anything."""
        raise ValueError(f"Digital needs one option, got {type(self).__name__}: make each leg a Digital")

    def __add__(self, other: "Claim") -> "Portfolio":
        if not isinstance(other, Claim):
            raise ValueError(f"only contracts can be added, got {other!r}: write money as Cash(amount, maturity)")
        (own, legs), (others, more) = self._holdings(), other._holdings()
        return Portfolio(legs + more, [*own, *others])

    def __radd__(self, other: Any) -> "Claim":
        return self if type(other) is int and other == 0 else self + other  # `sum` starts from zero

    def __mul__(self, amount: Array) -> "Portfolio":
        is_number = not isinstance(amount, Claim | str) and np.ndim(amount) == 0
        require(is_number, "a contract can be multiplied only by one number")
        amounts, legs = self._holdings()
        return Portfolio(legs, [amount * each for each in amounts])

    __rmul__ = __mul__

    def __truediv__(self, amount: Array) -> "Portfolio":
        return self * (1 / amount)

    def __neg__(self) -> "Portfolio":
        return self * -1.0

    def __sub__(self, other: "Claim") -> "Portfolio":
        return self + -other

    def __rsub__(self, other: Any) -> "Claim":
        return other + -self

    def _holdings(self) -> tuple[Array, tuple["Claim", ...]]:
        return [1.0], (self,)


class Portfolio(Claim):
    """So many `amounts` of each of the `legs`. Adding and scaling contracts makes one."""

    legs: tuple[Claim, ...]
    amounts: Array

    def shaped(self) -> dict[str, Any]:
        listed = isinstance(self.legs, tuple) and all(isinstance(leg, Claim) for leg in self.legs)
        require(listed and np.shape(self.amounts) == (len(self.legs),), "legs and amounts must be lists of one length")
        require(len(self.legs) <= MAX_PARTS, f"a sum has a limit of {MAX_PARTS:,} legs: use price_many for a book")
        check_broadcast("the legs' strikes and maturities", *self.legs)
        return {}

    def parts(self) -> Parts:
        return tuple((own * amount, part) for own, leg in zip(self.amounts, self.legs, strict=True)
                     for amount, part in leg.parts())  # fmt: skip

    def _holdings(self) -> tuple[Array, tuple[Claim, ...]]:
        return self.amounts, self.legs


def check_broadcast(what: str, *terms: Any) -> None:
    shapes = list(dict.fromkeys(map(np.shape, terms)))
    try:
        shape = shapes[0] if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(f"{what} must broadcast together, got shapes {' and '.join(map(str, shapes))}") from None
    require(0 not in shape, f"{what} must not be empty")
