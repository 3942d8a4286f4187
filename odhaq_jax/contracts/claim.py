"""Anything that can be priced, as a sum of options that each take one integral."""

import math
import numbers
from typing import TYPE_CHECKING, Any

import numpy as np

from odhaq_jax.arrays import Array
from odhaq_jax.numerics.pytree import Input, require

if TYPE_CHECKING:
    from odhaq_jax.contracts.options import Option

MAX_PARTS = 1000
MAX_PRICES = 10**7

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

    @property
    def is_sum(self) -> bool:
        """Whether it is more than one unit of its only part."""
        return True

    def digital(self) -> "Claim":
        """The contract that pays one unit where this one pays anything."""
        raise ValueError(f"Digital needs one option, got {type(self).__name__}")

    def __add__(self, other: "Claim") -> "Portfolio":
        if not isinstance(other, Claim):
            raise ValueError(f"only contracts can be added, got {other!r}: write money as Cash(amount, maturity)")
        (own, legs), (others, more) = self._holdings(), other._holdings()
        return Portfolio(legs + more, [*own, *others])

    def __radd__(self, other: Any) -> "Claim":
        return self if type(other) is int and other == 0 else self + other  # `sum` starts from zero

    def __mul__(self, amount: Array) -> "Portfolio":
        require(_is_one_number(amount), "a contract can be multiplied only by one number")
        amounts, legs = self._holdings()
        return Portfolio(legs, [amount * each for each in amounts])

    __rmul__ = __mul__

    def __truediv__(self, amount: Array) -> "Portfolio":
        require(_is_one_number(amount) and amount != 0, "a contract can be divided only by one number, not zero")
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
    """A sum of the `legs`, each times its entry of `amounts`. Adding and scaling contracts makes one.

    The tolerance applies to the sum, so legs that cancel are priced more finely. There may be up to 1,000.

    >>> spread = oj.Call(100, 1.0) - oj.Call(115, 1.0)
    >>> spread.amounts.tolist(), round(float(oj.price(oj.GBM(0.2), spread, oj.Market(100)).value), 4)
    ([1.0, -1.0], 4.9036)
    """

    legs: tuple[Claim, ...]
    amounts: Array

    def shaped(self) -> dict[str, Any]:
        listed = isinstance(self.legs, tuple) and all(isinstance(leg, Claim) for leg in self.legs)
        require(listed and np.shape(self.amounts) == (len(self.legs),), "legs and amounts must be lists of one length")
        require(len(self.legs) <= MAX_PARTS, f"a sum has a limit of {MAX_PARTS:,} legs: use price_many for a book")
        check_count(check_broadcast("the legs' strikes and maturities", *self.legs))
        return {}

    def parts(self) -> Parts:
        return tuple((own * amount, part) for own, leg in zip(self.amounts, self.legs, strict=True)
                     for amount, part in leg.parts())  # fmt: skip

    def digital(self) -> Claim:
        if len(self.legs) > 1:
            raise ValueError("Digital needs one option, got a sum: make each leg a Digital")
        require(self.amounts > 0, "Digital needs a positive amount of an option: put the sign outside it")
        return self.legs[0].digital()

    def _holdings(self) -> tuple[Array, tuple[Claim, ...]]:
        return self.amounts, self.legs


def _is_one_number(amount: object) -> bool:
    return isinstance(amount, numbers.Real) or getattr(amount, "ndim", None) == 0


def is_numeric(*fields: Array) -> bool:
    """An `Input` turns numbers and lists into arrays, but lets `None` and other inputs through."""
    return all(hasattr(field, "dtype") for field in fields)


def check_broadcast(what: str, *terms: Any) -> tuple[int, ...]:
    """The shape that the `terms` broadcast to."""
    shapes = list(dict.fromkeys(map(np.shape, terms)))
    try:
        shape = shapes[0] if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(f"{what} must broadcast together, got shapes {' and '.join(map(str, shapes))}") from None
    require(0 not in shape, f"{what} must not be empty")
    return shape


def check_count(shape: tuple[int, ...]) -> None:
    """Refuse an array of too many prices, before any array of that size is made."""
    if (count := math.prod(shape)) > MAX_PRICES:
        raise ValueError(f"one call has a limit of {MAX_PRICES:,} prices, but these terms broadcast to {count:,}")
