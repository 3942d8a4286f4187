"""One round of a descent: by SciPy's trust-region Levenberg-Marquardt, or by any optax optimiser."""

import contextlib
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares, lsq_linear

from odhaq_jax.arrays import Array
from odhaq_jax.calibration.coordinates import Coordinates, Space, typical_size
from odhaq_jax.calibration.objective import Objective, Part
from odhaq_jax.progress import Activity

Progress = Callable[[Any, float], object]

_DAMPING = 1e-6  # Beside the steepest slope: enough to keep a direction that moves no price from moving at all.
_NEAR_THE_FLOOR = 1e-4
_PRECISION = 1e-8
_NEARBY = 0.05
_BESIDE = 0.01  # Of a number's typical size, within which it may be on a bound.
_CHECK_EVERY = 5
_HALVINGS = 30
_WORST_ERROR = 0.01  # Of a price, past which it cannot guide a step.

INACCURATE = "the prices must be finite and accurate, and have finite derivatives"


class Iterate(NamedTuple):
    """A valid point, with its weighted `residuals` and their `jacobian`."""

    point: Array
    prices: Array
    errors: Array
    residuals: Array
    jacobian: Array

    @property
    def cost(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def removable(self) -> float:
        """The most of the cost that any step could remove, were the prices linear."""
        return float(np.sum((np.linalg.qr(self.jacobian)[0].T @ self.residuals) ** 2))

    def is_settled(self, space: Space, noise: float, share: float = 1e-6) -> bool:
        """Whether no step nearby promises to gain more than `noise` and this `share` of the cost."""
        if self.removable <= noise + share * self.cost:
            return True
        return self._best_step(space)[0] <= share + noise / self.cost

    def on_bounds(self, space: Space) -> Array:
        """Which numbers are on a bound. An optimiser stops just short of one, with a step that would reach it."""
        size = typical_size(self.point)
        below, above = (self.point - space.lower) / size, (space.upper - self.point) / size
        if min(below.min(), above.min()) > _BESIDE:
            return np.zeros(len(size), bool)
        step = self._best_step(space)[1] if self.cost > 0 else 0.0
        return (np.minimum(below, above) <= _BESIDE) & (np.minimum(below + step, above - step) <= _PRECISION)

    def _best_step(self, space: Space) -> tuple[float, Array]:
        """The share of the cost that a step nearby would remove, were the prices linear, and that step in sizes."""
        size, unit = typical_size(self.point), np.sqrt(self.cost)
        lower, upper = (np.clip((edge - self.point) / size, -_NEARBY, _NEARBY) for edge in (space.lower, space.upper))
        basis, slopes = np.linalg.qr(self.jacobian * size / unit)
        removable = basis.T @ self.residuals / unit
        found = lsq_linear(slopes, -removable, (lower, upper), "bvls")
        return removable @ removable - 2 * found.cost, found.x


class TimeLimit:
    """So many `seconds` from now. An optimiser looks at it between two models, so a compilation may overrun it."""

    def __init__(self, seconds: float) -> None:
        self.seconds, self._end = seconds, time.monotonic() + seconds

    @property
    def is_up(self) -> bool:
        return time.monotonic() >= self._end

    @property
    def complaint(self) -> str:
        return f"it is still moving after {self.seconds:g} seconds. Raise max_seconds, or fit fewer quotes"


class _AtRest(Exception):
    """Ends a call of SciPy early."""


class Trials:
    """Evaluates points for an optimiser, counts them, and remembers why the last refused one was refused."""

    def __init__(self, progress: Progress | None, activity: Activity, clock: "TimeLimit") -> None:
        self.count, self.refusal, self.clock, self._progress, self._activity = 0, "", clock, progress, activity

    def at(self, objective: Objective, point: Array) -> Iterate | None:
        self.count += 1
        self._activity.advance()
        if refusal := objective.space.refusal(point):
            self.refusal = refusal
            return None
        prices, errors, jacobian = objective.linearised(point)
        if not (np.isfinite(prices + jacobian.T).all() and np.all(errors <= _WORST_ERROR * objective.scale(prices))):
            self.refusal = INACCURATE
            return None
        rmse = float(np.sqrt(np.mean((prices - objective.targets.price) ** 2)))
        self._activity.remark = f"RMSE {rmse:.6g}"
        if self._progress:
            self._progress(objective.space.coordinates.model(point), rmse)
        return Iterate(point, prices, errors, objective.residuals(prices), objective.weights[:, None] * jacobian)


def levenberg_marquardt(by_factors: bool, objective: Objective, trials: Trials, start: Iterate, steps: int) -> Iterate:
    """A step to an invalid model counts as a failure, and shrinks the trust region.

    Moving `by_factors` straightens a valley along which a product stays the same, such as Heston's `kappa * theta`.
    Far from an optimum it is the worse choice, as it lets a parameter collapse to zero before the others have moved.
    """
    space = objective.space
    origin, unit, box = 0 * start.point, typical_size(start.point), space.bounds_near(start.point)
    maps: Any = np.positive, np.positive, np.ones_like
    if by_factors:
        floored = (space.lower >= 0) & (space.upper > 1)  # These are sizes, and not shares or correlations.
        origin, unit = np.where(floored, space.lower, 0.0), np.where(floored, _NEAR_THE_FLOOR, 1.0)
        maps = np.arcsinh, np.sinh, np.cosh
    inward, outward, slope = maps
    centre, lower, upper = (inward((each - origin) / unit) for each in (start.point, *box))
    damping = _DAMPING * np.linalg.norm(start.jacobian * unit * slope(centre)) * np.eye(len(centre))
    best = last = start

    def residuals(move: Array) -> Array:
        nonlocal best, last
        wanted = np.clip(origin + unit * outward(centre + move), *box)
        point = np.clip(wanted, space.lower, space.upper)
        if trials.clock.is_up:
            raise _AtRest
        if (trial := start if np.abs(move).max() < _PRECISION else trials.at(objective, point)) is None:
            return np.full(len(start.residuals) + len(move), np.inf)
        best, last = trial if trial.cost < best.cost else best, trial
        if trial is best and trial.removable <= _PRECISION * trial.cost:
            raise _AtRest  # SciPy would spend another step to learn the same.
        if trial is best and (point != wanted).any():
            raise _AtRest  # It has met a bound that SciPy does not know. The next round will.
        return np.concatenate([trial.residuals, np.zeros(len(move))])

    def jacobian(move: Array) -> Array:
        return np.vstack([last.jacobian * unit * slope(centre + move), damping])

    if damping.any():
        stops = {"ftol": _PRECISION, "xtol": _PRECISION, "gtol": None, "max_nfev": steps + 1}
        with np.errstate(all="ignore"), contextlib.suppress(_AtRest):
            least_squares(residuals, 0 * centre, jacobian, (lower - centre, upper - centre), **stops)
    return best


def by_optax(optimiser: Any, noise: float, objective: Objective, trials: Trials, start: Iterate, steps: int) -> Iterate:
    """The optimiser sees the log of the cost, on numbers without bounds. A step to an invalid model is halved."""
    size, free, best = typical_size(start.point), np.zeros(len(start.point)), start
    data = _Data(objective.parts, objective.space.coordinates, objective.targets.price, objective.weights, noise)
    chart = _Unbounded(start.point, size, *objective.space.bounds_near(start.point))
    state = optimiser.init(jnp.asarray(free))
    for step in range(steps):
        update, state = _update(optimiser, state, free, chart, data)
        for shortened in np.asarray(update) * 0.5 ** np.arange(_HALVINGS)[:, None]:
            wanted = np.asarray(_bounded(chart, free + shortened))
            if trial := trials.at(objective, np.clip(wanted, objective.space.lower, objective.space.upper)):
                break
        else:
            break
        free, best = free + shortened, trial if trial.cost < best.cost else best
        if trials.clock.is_up or (trial is best and (trial.point != wanted).any()):
            break
        if not shortened.any() or (step % _CHECK_EVERY == 0 and best.is_settled(objective.space, noise)):
            break
    return best


class _Unbounded(NamedTuple):
    """Free numbers fold back at a bound, so that an optimum on it is a smooth one. Zero maps to `origin`."""

    origin: Array
    size: Array
    lower: Array
    upper: Array


@jax.jit
def _bounded(chart: _Unbounded, free: Array) -> Array:
    """MINUIT's maps: a sine between two bounds, and a hyperbola beside one."""
    has_lower, has_upper = jnp.isfinite(chart.lower), jnp.isfinite(chart.upper)
    below = jnp.where(has_lower, (chart.origin - chart.lower) / chart.size, 1.0)
    above = jnp.where(has_upper, (chart.upper - chart.origin) / chart.size, 1.0)
    half, gap = (below + above) / 2, jnp.where(has_lower, below, above)
    between = half * (1 + jnp.sin(jnp.arcsin((below - above) / (below + above)) + free / jnp.maximum(half, 1))) - below
    beside = jnp.sqrt(1 + (jnp.sqrt(gap * (gap + 2)) + free) ** 2) - 1 - gap
    move = jnp.select([has_lower & has_upper, has_lower, has_upper], [between, beside, -beside], free)
    return jnp.clip(chart.origin + chart.size * move, chart.lower, chart.upper)


class _Data(NamedTuple):
    parts: tuple[Part, ...]
    coordinates: Coordinates
    price: Array
    weights: Array
    noise: float


@functools.partial(jax.jit, static_argnums=0)
def _update(optimiser: Any, state: Any, free: Array, chart: _Unbounded, data: _Data) -> tuple[Array, Any]:
    import optax

    @jax.custom_jvp
    def cost(point: Array) -> Array:
        return _cost_and_gradient(data, point)[0]

    @cost.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = _cost_and_gradient(data, *primals)
        return value, gradient @ tangents[0]

    def loss(free: Array) -> Array:
        return jnp.log(cost(_bounded(chart, free)) + data.noise)

    value, gradient = jax.value_and_grad(loss)(free)
    extended = optax.with_extra_args_support(optimiser)
    return extended.update(gradient, state, free, value=value, grad=gradient, value_fn=loss)


@jax.jit
def _cost_and_gradient(data: _Data, point: Array) -> tuple[Array, Array]:
    table = jnp.vstack(
        [unit[:, None] * each.linearised(data.coordinates, point)[: len(unit)] for each, _, unit in data.parts]
    )
    rows = jnp.concatenate([part.rows for part in data.parts])
    residuals = data.weights[rows] * (table[:, 0] - data.price[rows])
    return residuals @ residuals, 2 * (residuals * data.weights[rows]) @ table[:, 2:]
