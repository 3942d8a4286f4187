"""Each hint to XLA changes no result, and still has its effect on this release of JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from odhaq_jax.numerics import elementary, xla
from odhaq_jax.numerics.autodiff import product
from odhaq_jax.numerics.loops import in_turns, while_loop

pytestmark = pytest.mark.versions

X = np.linspace(0.5, 2.0, 16)
QUICK, OPTIMISED, WHOLE = xla.Build(False), xla.Build(True), xla.Build(True, whole=True)


def built(build, function, *arguments):
    return build.compile(build.lower(function, arguments))


def test_a_kept_value_stays_behind_a_branch_and_an_unused_one_is_dropped():
    text = built(OPTIMISED, lambda x: xla.kept((x * x, jnp.tanh(x)))[0] + x, X).as_text()
    assert "conditional(" in text and "tanh(" not in text


def test_a_kept_value_has_the_derivatives_of_the_value():
    def cube(x):
        square, constant = xla.kept((x * x, 2.0))
        return constant * square * x

    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(jax.grad(cube))))(X), 12 * X)


@pytest.mark.parametrize("name", ["cumsum", "exp", "sort"])
def test_a_whole_program_is_one_routine_unless_it_calls_a_library(name, capfd):
    x = np.random.default_rng(0).uniform(size=100_000)
    program = built(WHOLE, getattr(jnp, name), x)
    np.testing.assert_allclose(program(x), getattr(np, name)(x))
    entry = program.as_text().partition("ENTRY")[2]
    assert (" call(" in entry and " fusion(" not in entry) == (name != "sort")
    assert not capfd.readouterr().err


def test_only_an_optimised_build_takes_the_polynomials_and_both_agree():
    def functions(x, y):
        logs = elementary.log(abs(x)), elementary.log_near_one(1 + 1e-9 * x, 1e-9 * x) * 1e9
        return jnp.stack([elementary.cos(x), elementary.sin(x), elementary.atan2(y, x), *logs])

    x, y = np.array([-3.0, -1.0, 0.0, 1e-20, 0.7, 40.0]), np.array([-0.0, -2.0, 1.0, 0.0, 0.1, -5.0])
    quick, optimised = (built(build, functions, x, y) for build in (QUICK, OPTIMISED))
    assert "cosine(" in quick.as_text() and "cosine(" not in optimised.as_text()
    assert np.isfinite(quick(x, y)).all()
    np.testing.assert_allclose(np.delete(quick(x, y), 2, 1), np.delete(optimised(x, y), 2, 1), rtol=1e-14, atol=1e-14)


def test_a_product_keeps_a_nan_from_a_derivative_that_does_not_use_it():
    def scaled(x):
        return product(x, np.array([2.0, np.nan]))

    assert jax.grad(lambda x: scaled(x)[0])(1.0) == 2
    assert np.isnan(jax.grad(lambda x: scaled(x)[1])(1.0))
    np.testing.assert_array_equal(jax.jit(jax.vmap(scaled))(np.array([0.0, 3.0])), [[0, 0], [6, np.nan]])


def test_a_loop_in_turns_keeps_custom_rules_to_the_third_order():
    @jax.custom_jvp
    def sine(x):
        return jnp.sin(jax.lax.stop_gradient(x))

    sine.defjvps(lambda tangent, _, x: tangent * sine(x + np.pi / 2))

    def total(x):
        return sum(in_turns(lambda factor: (2 * factor, sine(factor * x)), 1.0, 2))

    third = jax.jit(jax.vmap(jax.grad(jax.grad(jax.grad(total)))))(X)
    np.testing.assert_allclose(third, -np.cos(X) - 8 * np.cos(2 * X), atol=1e-12)


def test_a_while_loop_serves_under_two_vmaps_that_map_only_what_it_closes_over():
    def count_steps(size, limit):
        return while_loop(lambda state: state[0] < 10, lambda state: (state[0] + size * limit, state[1] + 1), (0.0, 0))[
            1
        ]

    counts = jax.vmap(jax.vmap(count_steps, (0, None)), (None, 0))(np.array([1.0, 3.0]), np.array([1.0, 2.0]))
    assert counts.tolist() == [[10, 4], [5, 2]]
