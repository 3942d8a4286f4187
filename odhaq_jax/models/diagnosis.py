"""Checks that a model's `log_cf` and `strip` describe a distribution, for people who write their own."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from odhaq_jax.arrays import Array, PerAsset
from odhaq_jax.models.base import Model
from odhaq_jax.models.margins import MarginModel
from odhaq_jax.models.surface.model import Surface
from odhaq_jax.numerics.precision import in_float64
from odhaq_jax.numerics.pytree import require, to_host

_TOLERANCE = 1e-8
_FREQUENCIES = np.geomspace(0.1, 100.0, 10)
_EXPONENTS = np.geomspace(1 / 16, 128.0, 45)
_TRACING_ERRORS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


@in_float64
def check_model(model: Model, maturity: float = 1.0) -> None:
    """Raise a `ValueError` that says what is wrong with `model` at `maturity`, if anything is found.

    It tries the shapes, normalisation, symmetry and size of `log_cf`, that the forwards are finite, and that `log_cf`
    is a cumulant wherever `strip` says so. These are spot checks, which cannot prove a model right.

    >>> oj.check_model(oj.NIG(12.0, -4.0, 0.5), maturity=0.5) is None
    True
    """
    if not isinstance(model, Model):
        raise ValueError(f"model must be an instance of a subclass of odhaq_jax.Model, got {model!r}")
    years = np.asarray(maturity)
    require(
        years.shape == () and years.dtype.kind in "fi" and 0 <= years < np.inf,
        f"maturity must be a number of years, got {maturity!r}",
    )
    model.validate()
    if isinstance(model, Surface):  # It has no `log_cf`, and `validate` has checked all there is.
        return
    if isinstance(model, MarginModel):  # it has no `log_cf` of its own
        for margin in filter(is_users_own, model.margins):
            check_model(margin, maturity)
        return
    try:
        _check_declarations(model)
        _check_values(model.n_assets, **to_host(_probe(model, years.astype(float))))
    except _TRACING_ERRORS as error:
        advice = "must be written with jax.numpy, and with jnp.where in place of `if`"
        raise ValueError(f"{type(model).__name__}: log_cf and strip {advice}") from error
    except ValueError as error:
        raise ValueError(f"{type(model).__name__} at maturity {maturity:g}: {error}") from error


def is_users_own(model: Model) -> bool:
    """Whether `model` needs `check_model`: a built-in one checks itself when it is made."""
    if not type(model).__module__.startswith("odhaq_jax."):
        return True
    return any(map(is_users_own, model.components))


def _check_declarations(model: Model) -> None:
    for method, argument in (("log_cf", "z"), ("strip", "damping")):
        defined = getattr(type(model), method) is not getattr(Model, method)
        require(defined, f"it must define {method}(self, {argument}, maturity)")
    count: Any = model.n_assets
    require(isinstance(count, numbers.Integral) and int(count) > 0, f"n_assets must be a whole number, got {count!r}")
    require(0 <= model.cone <= np.pi / 4, "cone must lie between 0 and pi / 4", model.cone)


def _directions(n_assets: int) -> Array:
    """Each asset alone, then all together and against each other; then the opposites of all these."""
    mixed = np.array([np.ones(n_assets), (-1.0) ** np.arange(n_assets)]) / n_assets
    forwards = np.concatenate([np.eye(n_assets), mixed])
    return np.concatenate([forwards, -forwards])


@jax.jit
def _probe(model: Model, maturity: Array) -> dict[str, Array]:
    """Every value that the checks need, in one compiled call."""
    n_assets = model.n_assets

    def log_cf(z: PerAsset) -> Array:
        value = model.log_cf(z, maturity)
        require(jnp.shape(value) == (), f"log_cf must return one number for a vector z, got shape {jnp.shape(value)}")
        return value

    def margin(exponent: Array) -> Array:
        margins = jnp.asarray(model.strip(-exponent, maturity))
        require(margins.dtype.kind in "fi", "strip must return real numbers that are positive inside it, not booleans")
        return jnp.min(margins.astype(float), initial=jnp.inf)

    rays = _directions(n_assets)[:, None]
    exponents = np.concatenate([np.zeros((1, n_assets)), np.eye(n_assets), *(rays * _EXPONENTS[:, None])])
    waves = np.concatenate(rays * _FREQUENCIES[:, None])
    values = jax.vmap(log_cf)(np.concatenate([-1j * exponents, waves]))
    drift = jnp.asarray(model.log_drift(maturity))
    require(drift.shape in ((), (n_assets,)), f"log_drift must return a number for each asset, got shape {drift.shape}")
    cumulants, on_waves = jnp.split(values, [len(exponents)])
    return {"cumulants": cumulants, "margins": jax.vmap(margin)(exponents), "waves": on_waves, "drift": drift}


def _check_values(n_assets: int, cumulants: Array, margins: Array, waves: Array, drift: Array) -> None:
    require(abs(cumulants[0]) <= _TOLERANCE, "log_cf is not normalised: it must be 0 at z = 0", cumulants[0])
    require(np.isfinite(waves), "log_cf must be finite at every real z; work in logarithms throughout")
    ahead, behind = np.split(waves, 2)
    require(
        np.abs(ahead - behind.conj()) <= _TOLERANCE * (1 + np.abs(ahead)),
        "log_cf is not symmetric: log_cf(-z) must be the conjugate of log_cf(z) at real z; is a factor 1j missing?",
    )
    require(waves.real <= _TOLERANCE, "the real part of log_cf must not be positive at real z; is a sign wrong?")
    require(margins[0] > 0, "strip must be positive at damping 0", margins[0])
    for asset in range(n_assets):
        require(
            margins[1 + asset] > 0 and np.isfinite(cumulants[1 + asset]),
            f"the forward of asset {asset} is not finite: its damping -1 must be inside the strip",
        )
    require(np.isfinite(drift), "log_drift must be finite", drift)
    rays = (values[1 + n_assets :].reshape(-1, len(_EXPONENTS)) for values in (cumulants, margins))
    _check_rays(_directions(n_assets), *rays)


def _check_rays(directions: Array, cumulants: Array, margins: Array) -> None:
    """Along each ray from zero, the strip is one interval on which the cumulant is real and convex."""
    inside = margins > 0
    with np.errstate(invalid="ignore", over="ignore"):
        slopes = np.diff(cumulants.real, prepend=0.0) / np.diff(_EXPONENTS, prepend=0.0)
        sound = np.abs(cumulants.imag) <= _TOLERANCE * (1 + np.abs(cumulants.real))
        sound[:, 1:] &= np.diff(slopes) >= -100 * _TOLERANCE * (1 + np.abs(slopes[:, 1:]))
    # A cumulant this large may overflow further out, even in a correct model.
    sound |= np.logical_or.accumulate(cumulants.real > 1e30, axis=1)
    for faults, complaint in (
        (inside & ~np.logical_and.accumulate(inside, axis=1), "beyond a damping that it excludes"),
        (inside & ~sound, "where log_cf(1j * damping) is not real, finite and convex; it is too wide or mirrored"),
    ):
        if faults.any():
            ray, step = np.argwhere(faults)[0]
            damping = np.array2string(0.0 - directions[ray] * _EXPONENTS[step], precision=3, threshold=12)
            raise ValueError(f"strip admits the damping {damping}, {complaint}")
