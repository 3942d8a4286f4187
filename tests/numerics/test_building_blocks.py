import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from odhaq_jax.numerics import reductions, xla
from odhaq_jax.numerics.barrier import Minimisation, newton
from odhaq_jax.numerics.packing import pack, packing_of
from odhaq_jax.numerics.precision import PrecisionError, in_float64
from odhaq_jax.numerics.pytree import Input, require, static
from odhaq_jax.numerics.xla import rarely


class Box(Input):
    sides: object
    label: str = static(default="plain")

    def check(self):
        require(self.sides > 0, "sides must be positive", self.sides)


def test_an_input_is_an_immutable_float64_copy():
    sides = np.array([1.0, 2.0])
    box = Box(sides)
    sides[0] = 5
    assert box.sides.tolist() == [1, 2]
    assert Box(jnp.ones(2, jnp.float32)).sides.dtype == Box([1, 2]).sides.dtype == np.float64
    with pytest.raises(dataclasses.FrozenInstanceError):
        box.sides = 3
    with pytest.raises(ValueError, match="read-only"):
        box.sides[0] = 3
    with pytest.raises(ValueError, match="sides must be positive"):
        box.replace(sides=-1)


def test_an_input_survives_jax_and_pickle():
    box = Box([1.0, 2.0], "red")
    gradient = jax.jit(jax.grad(lambda box: -box.sides.prod()))(box)
    assert (gradient.sides.tolist(), gradient.label) == ([-2, -1], "red")
    with pytest.raises(ValueError, match="sides must be positive"):
        gradient.validate()
    assert jax.grad(lambda side: Box([side, 3.0]).sides.prod())(2.0) == 3
    assert pickle.loads(pickle.dumps(box)).sides.tolist() == [1, 2]


def test_packing_round_trips():
    tree = {"box": Box(np.arange(1.0, 7).reshape(2, 3), "red"), "rest": (2.5, None, np.zeros(0))}
    unpacked = jax.jit(packing_of(tree).unpack)(pack(tree))
    assert jax.tree.all(jax.tree.map(np.array_equal, unpacked, tree))


@pytest.mark.parametrize("n_rows", [1, reductions.UNROLLED, reductions.UNROLLED + 1])
def test_reductions_match_numpy(n_rows):
    rows = np.random.default_rng(n_rows).normal(size=(n_rows, 5))
    np.testing.assert_allclose(reductions.add_rows(rows), rows.sum(0))
    np.testing.assert_allclose(reductions.multiply_rows(rows), rows.prod(0))
    np.testing.assert_allclose(reductions.largest_row(rows), rows.max(0))
    np.testing.assert_allclose(reductions.mix_rows(rows.T, rows), rows.T @ rows)


def test_a_rare_case_has_its_value_and_its_derivative():
    def function(x):
        return rarely(x < 0, jnp.sin, (x,), x * x)

    x = np.array([-1.0, 2.0])
    np.testing.assert_allclose(jax.jit(jax.vmap(function))(x), [np.sin(-1), 4])
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(function)))(x), [np.cos(-1), 4])


@jax.jit
def nearest_in_box(target, upper):
    """The point between zero and `upper` that is nearest to `target`."""
    problem = Minimisation(
        lambda x: ((x - target) ** 2).sum(), lambda x: jnp.append(x, upper - x), jnp.zeros(2), jnp.ones(2), 1e-9
    )
    return newton(problem, 1e-21, -1e9)


def test_the_barrier_method_finds_inner_and_edge_minima():
    point, hessian = nearest_in_box(np.array([0.3, 40.0]), 100.0)
    np.testing.assert_allclose(point, [0.3, 40.0], rtol=1e-6)
    np.testing.assert_allclose(hessian, 2 * np.eye(2), atol=1e-6)
    np.testing.assert_allclose(nearest_in_box(np.array([0.3, 40.0]), 2.0)[0], [0.3, 2.0], rtol=1e-6)
    assert np.isnan(nearest_in_box(np.array([0.3, 40.0]), -1.0)[0]).all()


def test_float64_without_touching_the_setting():
    third = in_float64(lambda x: jnp.asarray(x) / 3)
    with jax.enable_x64(False):
        assert third(1.0) == 1 / 3
        assert isinstance(third(1.0), np.ndarray)
        assert not jax.config.jax_enable_x64
        for traced in (lambda: jax.grad(third)(1.0), jax.jit(lambda: third(1.0))):
            with pytest.raises(PrecisionError, match="jax_enable_x64"):
                traced()


def test_programs_are_dropped_before_they_take_every_memory_mapping(monkeypatch):
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    xla.make_room()
    assert not cleared
    monkeypatch.setattr(xla, "_MAPPINGS_SHARE", -1.0)
    with pytest.warns(UserWarning, match="max_map_count"):
        xla.make_room()
    assert cleared
