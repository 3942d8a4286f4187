"""Lays out the Fourier integrals of a contract."""

from collections.abc import Iterator

import numpy as np

from odhaq_jax.formula.contract import Contract, middle
from odhaq_jax.formula.terms import Formula, Method
from odhaq_jax.fourier import parity
from odhaq_jax.fourier.piece import Piece, point_of
from odhaq_jax.numerics.pytree import Array, Input, require, static
from odhaq_jax.quadrature.base import Rule
from odhaq_jax.quadrature.grids import AdaptiveSparseGrid
from odhaq_jax.quadrature.sobol import Sobol

MAX_FOURIER_ASSETS = 50

_MAX_GRID_VARIABLES = 7


class Fourier(Method, Input):
    """Integrate the characteristic function against the payoff's transform, at the best `damping` or at yours.

    `tuned=False` is the paper's set-up: nodes as the `rule` gives them, with no whitening, stretch, clock axis,
    bent contour or out-of-the-money twin.
    """

    damping: Array = None
    tuned: bool = static(default=True)

    name = "fourier"

    def __post_init__(self) -> None:
        Method.__post_init__(self)
        Input.__post_init__(self)

    def formulas(self, contract: Contract, strikes: Array) -> Iterator[Formula]:
        n_assets = np.count_nonzero(contract.payoff.weights)
        limit = f"the Fourier method has a limit of {MAX_FOURIER_ASSETS} assets, got {n_assets}"
        require(n_assets <= MAX_FOURIER_ASSETS, limit)
        strike = middle(strikes)
        expansion = self._expand(contract, strike)
        factors, transforms = zip(*expansion.pieces, strict=True)
        # A user's damping is for the payoff's own transform, which comes first.
        pieces = [Piece(contract, strike, t, None if k else self.damping, self.tuned) for k, t in enumerate(transforms)]
        for rule in self._rules(transforms[0].n_variables):
            integrals = tuple(piece.integral(rule, factor) for piece, factor in zip(pieces, factors, strict=True))
            yield Formula(self.name, expansion.closed, integrals, pieces[0].damping)

    def _rules(self, n_variables: int) -> list[Rule]:
        if self.rule:
            return [self.rule]
        if n_variables > _MAX_GRID_VARIABLES:
            return [Sobol()]
        return [AdaptiveSparseGrid(), Sobol()] if n_variables > 2 else [AdaptiveSparseGrid()]

    def _expand(self, contract: Contract, strike: float) -> parity.Expansion:
        expansion = parity.expand(contract, strike, keep_own=self.damping is not None or not self.tuned)
        transform = expansion.pieces[0][1]
        has_twin = transform.n_variables == 1 and contract.payoff.underlying == "basket"
        if has_twin and self.damping is not None and transform.sign * point_of(transform, self.damping) < 0:
            twin = parity.Expansion(expansion.closed, ((1.0, transform.replace(sign=-transform.sign)),))
            return parity.twin_of(contract.payoff, twin)
        return expansion
