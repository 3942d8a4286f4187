import math

import jax
import numpy as np
import pytest

import odhaq_jax as oj
from odhaq_jax.quadrature.axes import Hermite, Interval, Laguerre, Normal, SteepNormal
from odhaq_jax.quadrature.cells import cells_of
from odhaq_jax.quadrature.even import Trapezoids
from odhaq_jax.quadrature.grids import ReadyMade
from odhaq_jax.quadrature.tensor import Tensors


class Integrand:
    batch, piece = 256, 2**15

    def __init__(self, axes, function):
        self.axes, self.function, self.calls = axes, function, 0

    def __call__(self, points):
        self.calls += points.shape[1]
        return self.function(*points)[None]


def ridge(x, y):
    return np.exp(-0.5 * (x - y) ** 2) / np.cosh(0.5 * (x + y))


PROBLEMS = {
    "wave": ((Hermite(0.2),) * 3, lambda x, y, z: np.exp(-(x * x + y * y + z * z) / 2) * np.cos(x + y - z),
             (2 * np.pi / np.e) ** 1.5),
    "heavy tails": ((Hermite(0.3),) * 2, lambda x, y: (1 + (x * x + y * y) / 8) ** -4, 8 * np.pi / 3),
    "diagonal ridge": ((Hermite(0.2),) * 2, ridge, np.pi * math.sqrt(2 * np.pi)),
    "lognormal": ((Normal(),) * 4, lambda *x: np.exp(0.8 * x[0] + 0.4 * x[1] + 0.1 * x[2] + 0.01 * x[3]),
                  math.exp(0.5 * 0.8101)),
    "mixed axes": ((Hermite(0.1), Interval(), SteepNormal()), lambda x, t, z: np.exp(t - x * x / 2) * z * z,
                   math.sqrt(2 * np.pi) * (np.e - 1)),
}  # fmt: skip
ADAPTIVE = [oj.AdaptiveSparseGrid(), oj.AdaptiveSparseGrid(doubling=True), oj.AdaptiveSparseGrid(nodes="laguerre")]
FIXED = [oj.TensorProduct(12), oj.TensorProduct(12, nodes="laguerre"), oj.Smolyak(5), oj.Smolyak(5, nodes="laguerre")]


def integrate(rule, name, tolerance, budget=2_000_000):
    integrand = Integrand(*PROBLEMS[name][:2])
    quadrature = rule.start(integrand, budget)
    while quadrature.error[0] > tolerance and quadrature.refine(np.array([tolerance]), budget - quadrature.evaluations):
        pass
    return quadrature, integrand


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("rule", ADAPTIVE, ids=str)
def test_adaptive_rules_reach_the_tolerance(rule, name):
    assert integrate(rule, name, 1e-5)[0].value[0] == pytest.approx(PROBLEMS[name][2], abs=1e-5)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("rule", ADAPTIVE, ids=str)
def test_an_adaptive_grids_error_count_and_nodes_are_truthful(rule, name):
    quadrature, integrand = integrate(rule, name, 1e-3)
    assert abs(quadrature.value[0] - PROBLEMS[name][2]) <= quadrature.error[0] + 1e-13
    assert quadrature.evaluations == integrand.calls
    value, _ = on_tier(cells_of([quadrature.combination()], 1.0), 0, integrand.function)
    assert value == pytest.approx(quadrature.value[0], rel=1e-12)


def on_tier(tiers, tier, function):
    """The integral, and the size of its null rules."""
    chunks = np.arange(-(-tiers.sizes[tier] // tiers.length))
    points, weights = jax.device_get(jax.jit(jax.vmap(tiers.chunk, (None, 0)))(tier, chunks))
    value, *nulls = np.einsum("crn,cn->r", weights, function(*points.swapaxes(0, 1)))
    return value, np.hypot.reduce(nulls)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("rule", [*FIXED, oj.Sobol(), "ready-made"], ids=str)
def test_null_rules_bound_the_error(rule, name):
    axes, function, exact = PROBLEMS[name]
    tiers = (ReadyMade((0.8,) * len(axes), 300, 3000) if rule == "ready-made" else rule).tiers(axes)
    value, error = on_tier(tiers, min(len(tiers.sizes) - 1, 2), function)
    assert abs(value - exact) <= error + 1e-13 and error < 0.5 * exact


@pytest.mark.parametrize("frequency", [0, 60, 150, 200])
def test_a_trapezoid_rule_sees_what_it_cannot_resolve(frequency):
    value, error = on_tier(Trapezoids().tiers(()), 0, lambda t: np.exp(-40 * t * t) * (1 + np.cos(frequency * t)))
    exact = math.sqrt(np.pi / 40) * (1 + math.exp(-(frequency**2) / 160))
    assert abs(value - exact) <= error + 1e-14 and (error > 1e-4) == (frequency >= 150)


@pytest.mark.parametrize("budget", [50, 1000, 30_000])
def test_the_budget_is_kept(budget):
    assert integrate(oj.AdaptiveSparseGrid(), "wave", 1e-15, budget)[1].calls <= budget


@pytest.mark.parametrize("size", [1, 2, 5, 9])
def test_gauss_rules_are_exact_up_to_their_degree_and_no_further(size):
    moments = {
        Normal(): (lambda x, n: x**n, lambda n: math.prod(range(1, n, 2))),
        Interval(): (lambda x, n: (2 * x - 1) ** n, lambda n: 1 / (n + 1)),
        Laguerre(): (lambda x, n: x**n * np.exp(-np.abs(x)), lambda n: 2 * math.factorial(n)),
    }
    for axis, (power, exact) in moments.items():
        nodes, weights = axis.rule(size)
        assert weights @ power(nodes, 2 * size - 2) == pytest.approx(exact(2 * size - 2), rel=1e-12)
        assert weights @ power(nodes, 2 * size) != pytest.approx(exact(2 * size), rel=1e-6)


@pytest.mark.parametrize("axis", [Hermite(), Hermite(0.3), Laguerre()], ids=str)
def test_the_largest_rules_do_not_overflow(axis):
    nodes, weights = axis.rule(axis.sizes[-1])
    assert weights @ np.exp(-0.02 * nodes**2) == pytest.approx(math.sqrt(50 * np.pi), rel=1e-7)


@pytest.mark.parametrize("sizes", [(3, 5, 3), (4, 5, 2), (61, 60, 39), (1, 305, 155)])
def test_folding_keeps_the_sum_in_half_the_points(sizes):
    axes = Hermite(), Hermite(), Normal()
    integrand = Integrand(axes, lambda x, y, z: np.exp(0.3 * z - x * x - y * y + x * y))
    grid = np.meshgrid(*(axis.rule(size)[0] for axis, size in zip(axes, sizes, strict=True)), indexing="ij")
    weights = (axis.rule(size)[1] for axis, size in zip(axes, sizes, strict=True))
    whole = np.einsum("ijk,i,j,k", integrand.function(*grid), *weights)
    assert Tensors(axes).sums(integrand, [sizes])[0].item() == pytest.approx(whole, rel=1e-13)
    assert integrand.calls == (sizes[0] * sizes[1] + 1) // 2 * sizes[2]


@pytest.mark.parametrize(("rule", "n_axes"), [(oj.TensorProduct(50), 10), (oj.Smolyak(8), 50)], ids=str)
def test_huge_grids_are_refused_before_any_evaluation(rule, n_axes):
    with pytest.raises(ValueError, match="evaluations"):
        rule.combination((Hermite(),) * n_axes, 10**8)


@pytest.mark.parametrize(
    ("build", "word"),
    [
        (lambda: oj.TensorProduct(-1), "level"),
        (lambda: oj.TensorProduct(2.5), "level"),
        (lambda: oj.Smolyak(40), "level"),
        (lambda: oj.AdaptiveSparseGrid(nodes="legendre"), "nodes"),
        (lambda: oj.Sobol(-1), "seed"),
        (lambda: oj.Fourier(rule="smolyak"), "rule"),
    ],
)
def test_bad_rules_are_refused_by_name(build, word):
    with pytest.raises(ValueError, match=word):
        build()
