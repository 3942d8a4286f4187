"""One transform: its damping, and the contour and nodes that suit it."""

from typing import Any

import jax
import numpy as np

from odhaq_jax.formula.contract import Contract
from odhaq_jax.formula.terms import Integral
from odhaq_jax.fourier import contour
from odhaq_jax.fourier.clocked import ClockedIntegral, SaddleTable
from odhaq_jax.fourier.damping import EMPTY_STRIP, NO_BARRIER, curvature, saddle
from odhaq_jax.fourier.integrand import FourierTerm, Straight
from odhaq_jax.fourier.transforms import Transform, log_amounts, log_size
from odhaq_jax.fourier.whitening import whiten
from odhaq_jax.models.mixtures import Mixture
from odhaq_jax.numerics.compiling import cold_jit
from odhaq_jax.numerics.packing import Packed, pack
from odhaq_jax.numerics.pytree import Array, require
from odhaq_jax.quadrature.axes import Hermite, Trapezoid
from odhaq_jax.quadrature.base import Rule
from odhaq_jax.quadrature.grids import AdaptiveSparseGrid
from odhaq_jax.quadrature.sobol import Sobol

# How far nodes stretch into the tails: of a Gaussian characteristic function, and of any other.
_NORMAL_STRETCH, _HEAVY_STRETCH = 0.15, 0.3


class Piece:
    """One transform with its damping, ready to be integrated by any rule."""

    def __init__(self, contract: Contract, strike: float, transform: Transform, damping: Array, tuned: bool) -> None:
        self.contract, self.transform, self.tuned = contract, transform, tuned
        self.moneyness = log_amounts(contract.law, contract.payoff) - log_size(strike)
        sign = np.sign(strike) if contract.payoff.underlying == "basket" else float(strike > 0)
        self.signs = np.append(np.sign(contract.payoff.weights), sign)
        self.given = damping is not None
        problem = pack((transform, contract.law.returns, self.moneyness))
        if self.given:
            best = self.centre = point_of(transform, damping)
            (in_payoff, in_model), self.hessian = map(np.asarray, _curvature(problem, self.centre))
            require(in_payoff, f"damping is outside the payoff's strip: {_condition(transform)}", damping)
            require(in_model, "damping is outside the model's strip, so its moment is infinite", damping)
        else:
            barriers = np.array([NO_BARRIER, self._barrier() if tuned else NO_BARRIER])
            (best, self.centre), (_, self.hessian) = map(np.asarray, _saddles(problem, barriers))
            require(np.isfinite(self.centre), EMPTY_STRIP)
        self.damping = damping_of(transform, best)

    def _barrier(self) -> float:
        """A plan keeps further from the strip's edge, which moves with the parameters."""
        if self.transform.n_variables == 1 or not isinstance(self.contract.law.returns, Mixture):
            return contour.BARRIER
        return 0.5 if self.contract.flexible else 0.1

    def integral(self, rule: Rule, factor: float) -> Integral:
        transform, returns, n = self.transform, self.contract.law.returns, self.transform.n_variables
        moment = transform.basis @ self.centre + transform.origin
        term = FourierTerm(moment, self.signs)
        if not self.tuned:
            return Integral(term, (Hermite(),) * n, rule, Straight(transform, self.centre, np.eye(n), 0.0), factor)
        if n == 1 and rule in (AdaptiveSparseGrid(), Sobol()):
            bent = contour.Bent(transform, self.centre, self.hessian, 0.5 * returns.cone)
            term = contour.ContourTerm(moment, self.signs, direction=transform.basis[:, 0])
            return Integral(term, (Trapezoid(),), AdaptiveSparseGrid(), bent, factor)
        is_normal = isinstance(returns, Mixture) and not returns.clock.random
        if isinstance(rule, AdaptiveSparseGrid | Sobol) and self._needs_clock_axis():
            logs = self.moneyness + returns.skew * returns.clock.mean
            distance = float(np.clip(transform.distance(logs, self.contract.covariance), 0, 30))
            table = SaddleTable(transform, returns, self.moneyness, distance)
            axes = (Hermite(_NORMAL_STRETCH),) * n + (table.axis,)
            return ClockedIntegral(term.replace(clock_distance=distance), axes, rule, factor=factor, table=table)
        chart = Straight(transform, self.centre, *whiten(self.hessian))
        return Integral(term, (Hermite(_NORMAL_STRETCH if is_normal else _HEAVY_STRETCH),) * n, rule, chart, factor)

    def _needs_clock_axis(self) -> bool:
        """Without it the integrand falls like `u^(-2 shape)`, which is enough for a few digits of two variables."""
        returns = self.contract.law.returns
        if self.given or not (isinstance(returns, Mixture) and returns.clock.random):
            return False
        return self.transform.n_variables > 2 or 2 * returns.clock.shape < -np.log10(self.contract.accuracy)


def damping_of(transform: Transform, w: Array) -> Array:
    """The damping of each asset at the transform's point `w`."""
    return -(transform.basis @ w + transform.origin)


def point_of(transform: Transform, damping: Array) -> Array:
    """The inverse of `damping_of`."""
    damping, n_assets = np.atleast_1d(damping), len(transform.basis)
    require(
        damping.shape == (n_assets,), f"damping needs one entry for each of the option's {n_assets} assets", damping
    )
    w = np.linalg.lstsq(transform.basis, -damping - transform.origin)[0]
    tied = f"with a zero strike, damping must add up to {-transform.origin.sum():g}, and a zero weight has none"
    require(np.allclose(damping_of(transform, w), damping), tied, damping)
    return w


def _condition(transform: Transform) -> str:
    if transform.basis.min() < 0:
        return "each short leg needs a positive damping, and the sum of all must be below -1"
    if transform.sign < 0:
        return "each entry must be positive"
    return f"each entry must be negative, with a sum below {-transform.order}"


@cold_jit
def _saddles(problem: Packed, barriers: Array) -> Any:
    transform, returns, moneyness = problem.unpack()
    return jax.lax.map(lambda barrier: saddle(transform, returns, moneyness, barrier), barriers)


@cold_jit
def _curvature(problem: Packed, w: Array) -> Any:
    transform, returns, _ = problem.unpack()
    return curvature(transform, returns, w)
