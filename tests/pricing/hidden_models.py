"""Built-in models hidden inside a user's own, and seeded contracts on many assets for them."""

import numpy as np

import odhaq_jax as oj
from tests.pricing import random_contracts


class Hidden(oj.Model):
    """All that is known of it is its characteristic function and its strip."""

    inner: oj.Model

    @property
    def n_assets(self):
        return self.inner.n_assets

    def log_cf(self, z, maturity):
        return self.inner.log_cf(z, maturity)

    def strip(self, damping, maturity):
        return self.inner.strip(damping, maturity)


def contracts(family, n_assets, payoff, count):
    """From three months to five years. Correlations have three factors, and reach 0.85."""
    rng = np.random.default_rng([n_assets, *(family + payoff).encode()])
    rows = zip(*random_contracts.draw(rng, 8 * count, n_assets, payoff), strict=True)
    # A spread has a transform only if its strike is a leg that it pays.
    chosen = [row for row in rows if row[-1] >= 0.25 and row[-2] > 0][:count]
    return [random_contracts.build(family, payoff, *row) for row in chosen]
