import cmath

import jax.numpy as jnp
import numpy as np
import pytest

import odhaq_jax as oj


class Bilateral(oj.Model):
    """The difference of two gamma processes."""

    rise: float = 20.0
    fall: float = 8.0

    def log_cf(self, z, maturity):
        return -3 * maturity * (jnp.log(1 - 1j * z[0] / self.rise) + jnp.log(1 + 1j * z[0] / self.fall))

    def strip(self, damping, maturity):
        return [self.rise + damping[0], self.fall - damping[0]]


def altered(**members):
    return type("Mine", (Bilateral,), members)()


def with_log_cf(change):
    return altered(log_cf=lambda self, z, maturity: change(Bilateral.log_cf(self, z, maturity), z))


def with_strip(strip):
    return altered(strip=lambda self, damping, maturity: strip(damping[0]))


def test_sound_models_pass():
    assert oj.check_model(Bilateral(), 0.5) is None
    assert oj.check_model(with_strip(lambda damping: 4 - damping**2)) is None
    normal = altered(log_cf=lambda self, z, maturity: -0.02 * maturity * z @ z, strip=lambda *_: [], n_assets=3)
    assert oj.check_model(normal) is None


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Bilateral, "instance of a subclass"),
        (altered(log_cf=oj.Model.log_cf), "must define log_cf"),
        (altered(strip=oj.Model.strip), "must define strip"),
        (altered(n_assets=0), "n_assets"),
        (altered(cone=2.0), "cone"),
        (altered(log_drift=lambda self, maturity: jnp.zeros(3)), "log_drift must return"),
        (altered(log_drift=lambda self, maturity: jnp.nan), "log_drift must be finite"),
        (with_log_cf(lambda value, z: jnp.exp(value)), "not normalised"),
        (with_log_cf(lambda value, z: value + 0.1 * z[0]), "not symmetric"),
        (with_log_cf(lambda value, z: -value), "is a sign wrong"),
        (with_log_cf(lambda value, z: jnp.log(jnp.exp(value - z[0] ** 2))), "finite at every real z"),
        (with_log_cf(lambda value, z: value + 0 * z), r"one number for a vector z, got shape \(1,\)"),
        (with_log_cf(lambda value, z: value + np.exp(z[0])), "jax.numpy"),
        (with_log_cf(lambda value, z: value + cmath.exp(z[0])), "jax.numpy"),
        (with_log_cf(lambda value, z: value if z[0].real > 0 else value.conj()), "jnp.where"),
        (Bilateral(rise=0.8), "forward of asset 0"),
        (with_strip(lambda damping: damping > -20), "not booleans"),
        (with_strip(lambda damping: damping - 1), "positive at damping 0"),
        (with_strip(lambda damping: 1.0), "too wide"),
        (with_strip(lambda damping: [20 - damping, 8 + damping]), "mirrored"),
        (with_strip(lambda damping: [damping + 20, 8 - damping, (damping - 3) ** 2 - 1]), "beyond a damping"),
    ],
)
def test_a_mistake_is_named(model, message):
    with pytest.raises(ValueError, match=message):
        oj.check_model(model, 1.0)


@pytest.mark.parametrize("maturity", [-1.0, np.nan, [1.0, 2.0], "1y", None])
def test_a_bad_maturity_is_named(maturity):
    with pytest.raises(ValueError, match="maturity must be"):
        oj.check_model(Bilateral(), maturity)
