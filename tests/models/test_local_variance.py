"""On the tables of `LocalVol`, Dupire's forward equation gives back each margin's puts within the stated error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from one_asset_answers import black_put, put

import odhaq_jax as oj
from benchmarks.local_vol import SCORES, puts_by_equation, step_deviations
from odhaq_jax.methods.dupire.tables import tables_of
from odhaq_jax.models.surface.building import surface_of
from odhaq_jax.models.surface.cells import CELLS, cells_of
from odhaq_jax.models.surface.vanillas import time_values

pytestmark = pytest.mark.slow


class Ramp(oj.Model):
    """A user's model that is no Levy process. Its variance is `slope * t`."""

    slope: float

    def log_cf(self, z, maturity):
        return -0.25 * self.slope * (z[0] * maturity) ** 2

    def strip(self, damping, maturity):
        return []


def skewed_surface():
    """Synthetic, with a forward variance that jumps at each expiry."""
    cells, times = cells_of(CELLS), np.array([0.1, 0.13, 0.5, 2.0])
    shape = cells.centres - 0.8 * np.logaddexp(0.0, -2 * cells.centres) / 2
    deviations = np.array([0.15, 0.19, 0.16, 0.17]) * np.sqrt(times)
    return surface_of(times, cells.normalised(deviations[:, None] * shape), fill=False)


MARGINS = (
    oj.Heston(0.04, 1.5, 0.05, 0.6, -0.7),
    oj.Heston(0.04, 0.5, 0.04, 1.0, -0.9),
    oj.Heston(0.0, 2.0, 0.09, 0.5, 0.4),
    oj.Merton(0.15, 0.5, -0.15, 0.1),
    oj.Merton(0.0, 0.0, 0.0, 0.0),
    Ramp(0.1),
    skewed_surface(),
    oj.Surface([0.5, 1.0], [0.2, 0.3]),
)
compiled = jax.jit(tables_of)


def table_for(position, horizon):
    return jax.tree.map(lambda leaf: np.asarray(leaf[0]), compiled(MARGINS, jnp.array([position]), horizon))


def exact_puts(margin, strikes, maturity):
    if isinstance(margin, oj.Surface):
        return time_values(margin.levels(maturity, np), strikes)[0] + np.maximum(strikes - 1, 0.0)
    if isinstance(margin, Ramp):
        return black_put(1.0, strikes, 0.5 * margin.slope * maturity**2)
    return np.hstack([put(margin, 1.0, strike, maturity)[0] for strike in strikes])


@pytest.mark.parametrize(
    ("position", "horizon"), [(0, 0.02), (0, 5.0), (1, 1.0), (2, 1.0), (3, 1.0), (5, 1.0), (6, 0.02), (6, 5.0)]
)
def test_a_table_gives_back_the_puts_of_its_margin(position, horizon):
    table = table_for(position, horizon)
    for maturity in (0.3 * horizon, horizon):
        strikes = np.exp(table.deviation * SCORES)
        misses = puts_by_equation(table, strikes, maturity) - exact_puts(MARGINS[position], strikes, maturity)
        assert np.abs(misses).max() <= table.doubt


@pytest.mark.parametrize("position", [0, 2, 5, 6])
def test_the_table_of_a_diffusion_states_less_than_half_a_basis_point(position):
    assert table_for(position, 1.0).doubt < 5e-5


def test_flat_smiles_give_their_forward_variance():
    table = table_for(7, 1.0)
    found = step_deviations(table, 0.1, 0.4, np.linspace(-0.3, 0.3, 7))
    np.testing.assert_allclose(found, 0.2 * np.sqrt(0.3), rtol=1e-4)


@pytest.mark.parametrize(("position", "horizon"), [(4, 1.0), (0, 0.0), (6, 0.0), (0, 50.0), (6, 50.0)])
def test_a_sure_price_and_extreme_horizons_have_finite_tables(position, horizon):
    assert all(np.isfinite(leaf).all() for leaf in table_for(position, horizon))
