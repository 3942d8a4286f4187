import jax
import numpy as np
import pytest
from scipy import stats

from odhaq_jax.methods.montecarlo.streams import CHUNK, PseudoRandom, split_mix
from odhaq_jax.models.clocks import InverseGaussianClock
from odhaq_jax.quadrature.sobol import Scramblings

SEEDS = np.arange(24, dtype=np.uint64)
UNLIKELY = 1e-3


def sampler(draw):
    batched = jax.jit(jax.vmap(lambda seed, value: draw(PseudoRandom(split_mix(seed, 0)), value), (0, None)))
    return lambda value=0.0: np.asarray(batched(SEEDS, float(value))).ravel()


gamma = sampler(lambda noise, shape: noise.gamma(shape))
poisson = sampler(lambda noise, mean: noise.poisson(mean))
inverse_gaussian = sampler(lambda noise, shape: InverseGaussianClock(1.0, 1 / shape).sample(noise))


def test_split_mix_matches_the_published_sequence():
    expected = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert split_mix(np.uint64(1234567), np.arange(3)).tolist() == expected


def test_uniforms_and_normals_have_their_laws():
    uniforms = sampler(lambda noise, _: noise.uniform())()
    assert 0 < uniforms.min() < uniforms.max() < 1
    assert len(np.unique(uniforms)) == len(SEEDS) * CHUNK
    assert stats.kstest(uniforms, "uniform").pvalue > UNLIKELY
    assert stats.kstest(sampler(lambda noise, _: noise.normal())(), "norm").pvalue > UNLIKELY


@pytest.mark.parametrize("shape", [0.02, 0.3, 1.0, 7.5, 1e4, 1e12])
def test_gamma_draws_have_their_law(shape):
    law = stats.gamma(shape) if shape < 1e10 else stats.norm(shape, np.sqrt(shape))
    assert stats.kstest(gamma(shape), law.cdf).pvalue > UNLIKELY


def test_a_tiny_gamma_shape_keeps_its_rare_large_draws():
    draws = gamma(1e-3)
    assert stats.binomtest(int(np.sum(draws > 0.1)), len(draws), stats.gamma.sf(0.1, 1e-3)).pvalue > UNLIKELY
    assert not gamma(0.0).any()


@pytest.mark.parametrize("shape", [1e-6, 0.05, 3.0, 200.0])
def test_inverse_gaussian_draws_have_their_law(shape):
    assert stats.kstest(inverse_gaussian(shape), stats.invgauss(1 / shape, scale=shape).cdf).pvalue > UNLIKELY


@pytest.mark.parametrize("mean", [0.0, 0.01, 2.5, 3000.0])
def test_poisson_draws_have_their_law(mean):
    counts, law = poisson(mean), stats.poisson(mean)
    spread = law.cdf(counts - 1) + np.random.default_rng(0).random(len(counts)) * law.pmf(counts)
    assert stats.kstest(spread, "uniform").pvalue > UNLIKELY


@pytest.mark.parametrize("n_assets", [3, 15])
def test_shocks_are_correlated_and_mirrored(n_assets):
    loadings = np.linspace(-0.9, 1.0, n_assets)
    corr = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    scale = np.linspace(1.0, 2.0, n_assets)
    shocks = jax.jit(lambda seed: PseudoRandom(seed, antithetic=True).shocks(scale, corr))(np.uint64(1))
    np.testing.assert_array_equal(shocks[:, 0], -shocks[:, 1])
    np.testing.assert_allclose(np.cov(shocks[:, 0] / scale[:, None]), corr, atol=5 / np.sqrt(CHUNK))


def test_sobol_points_stay_even_past_the_end_of_their_direction_numbers():
    scramblings = Scramblings.of(1, 3, np.random.default_rng(0).integers, np, endless=True)
    uniforms = jax.jit(lambda number: scramblings.uniforms(0, number, CHUNK))
    chunks = np.array([uniforms(number) for number in (0, 1, 2**22 // CHUNK, 2**29 // CHUNK - 1)])
    assert (np.sort((chunks * CHUNK).astype(int)) == np.arange(CHUNK)).all()
    assert np.unique(chunks.swapaxes(0, 1).reshape(3, -1), axis=1).shape[1] == len(chunks) * CHUNK
