"""Complex numbers as two real arrays, which XLA vectorises where it does not vectorise `complex128`.

`log1p` and `sqrt` take ordinary arrays too, so that a formula is written once for both.
"""

import jax
import jax.numpy as jnp

from odhaq_jax.arrays import Array
from odhaq_jax.numerics import elementary
from odhaq_jax.numerics.pytree import Pytree
from odhaq_jax.numerics.xla import kept


class Complex(Pytree):
    real: Array
    imag: Array

    # Makes NumPy and JAX arrays defer to the reflected operators below.
    __array_priority__ = 1000
    __array_ufunc__ = None

    def __add__(self, other: Array) -> "Complex":
        if isinstance(other, Complex):
            return Complex(self.real + other.real, self.imag + other.imag)
        return Complex(self.real + other, self.imag)

    def __sub__(self, other: Array) -> "Complex":
        if isinstance(other, Complex):
            return Complex(self.real - other.real, self.imag - other.imag)
        return Complex(self.real - other, self.imag)

    def __mul__(self, other: Array) -> "Complex":
        if isinstance(other, Complex):
            return Complex(
                self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real
            )
        return Complex(self.real * other, self.imag * other)

    def __truediv__(self, other: Array) -> "Complex":
        return self * (1 / other)

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def __rsub__(self, other: Array) -> "Complex":
        return Complex(other - self.real, -self.imag)

    def __rtruediv__(self, other: Array) -> "Complex":
        scale = other / self.norm()
        return Complex(self.real * scale, -self.imag * scale)

    __radd__ = __add__
    __rmul__ = __mul__

    def norm(self) -> Array:
        """The squared modulus."""
        return self.real * self.real + self.imag * self.imag


@jax.custom_jvp
def exp(z: Complex) -> Complex:
    modulus = jnp.exp(z.real)
    return Complex(modulus * elementary.cos(z.imag), modulus * elementary.sin(z.imag))


@exp.defjvp
def _exp_jvp(primals: tuple[Complex], tangents: tuple[Complex]) -> tuple[Complex, Complex]:
    value = kept(exp(*primals))
    return value, value * tangents[0]


def log(z: Complex) -> Complex:
    return Complex(0.5 * elementary.log(z.norm()), elementary.atan2(z.imag, z.real))


def log1p(z: Array) -> Array:
    if not isinstance(z, Complex):
        return jnp.log1p(z) if jnp.iscomplexobj(z) else jnp.where(z > -1, elementary.log_near_one(1 + z, z), jnp.nan)
    shifted = z + 1
    log_norm = elementary.log_near_one(shifted.norm(), 2 * z.real + z.norm())
    return Complex(0.5 * log_norm, elementary.atan2(z.imag, shifted.real))


def sqrt(z: Array) -> Array:
    """The principal root. A `Complex` must not be zero."""
    if not isinstance(z, Complex):
        return jnp.sqrt(z)
    right = z.real >= 0
    large = jnp.sqrt(0.5 * (jnp.sqrt(z.norm()) + jnp.where(right, z.real, -z.real)))
    small, sign = 0.5 * z.imag / large, jnp.where(z.imag < 0, -1.0, 1.0)
    return Complex(jnp.where(right, large, sign * small), jnp.where(right, small, sign * large))


def where(condition: Array, first: Array, second: Array) -> Complex:
    return Complex(jnp.where(condition, first.real, second.real), jnp.where(condition, first.imag, second.imag))
