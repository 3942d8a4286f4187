"""The choice of method when the caller makes none."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from odhaq_jax.conditioning.method import Conditioning
from odhaq_jax.formula.contract import Contract, middle
from odhaq_jax.formula.terms import Formula, Method
from odhaq_jax.fourier.method import Fourier
from odhaq_jax.fourier.parity import has_transform
from odhaq_jax.models.mixtures import Mixture
from odhaq_jax.numerics.pytree import Array

_FOURIER, _CONDITIONING = Fourier(), Conditioning()

_PATIENCE = 100_000
_TIGHTEST_RTOL = {2: 1e-10, 3: 1e-6, 4: 1e-5, 5: 1e-3, 6: 1e-3}
"""What Fourier reaches within its patience on this many assets, when the other diagnostics are good."""


class Automatic(Method):
    """Fourier, unless a few cheap diagnostics or its first evaluations show that it will not reach the tolerance."""

    name = "exact"  # the name of prices that need no integral

    def formulas(self, contract: Contract, strikes: Array) -> Iterator[Formula]:
        if not isinstance(contract.law.returns, Mixture):
            yield from _FOURIER.formulas(contract, strikes)
            return
        if self._suits_fourier(contract, middle(strikes)):
            for formula in itertools.islice(_FOURIER.formulas(contract, strikes), 1):
                yield dataclasses.replace(formula, patience=_PATIENCE)
        yield from _CONDITIONING.formulas(contract, strikes)

    def _suits_fourier(self, contract: Contract, strike: float) -> bool:
        payoff, returns = contract.payoff, contract.law.returns
        n_assets = len(payoff.weights)
        if n_assets == 1:
            return True
        if not has_transform(payoff, strike) or strike == 0 or not payoff.weights.all():
            return False  # a transform leaves out a zero leg, and with it that leg's derivative
        if contract.accuracy < _TIGHTEST_RTOL.get(n_assets, np.inf):
            return False
        if returns.clock.random and returns.clock.shape < 1:
            return False  # the characteristic function barely decays
        return bool(returns.volatility.min() > 0 and np.linalg.eigvalsh(returns.corr)[0] > 0.02)
