"""What a table of local variance, and Euler's steps through it, leave in the prices of puts.

Each is measured apart from the simulation: the table by Dupire's forward equation, and the steps on plain Sobol paths.
`methods/dupire/tables.py` takes its two constants from here. Run it as `python -m benchmarks.local_vol`.
"""

import itertools

import jax
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_banded
from scipy.special import ndtri
from scipy.stats import qmc

import odhaq_jax as oj
from odhaq_jax.methods.dupire.tables import table_of
from odhaq_jax.models.processes.local_vol import VarianceTable, table_logs

SCORES = np.array([-2.5, -1.5, -0.5, 0.0, 0.5, 1.0, 2.0])
MARGINS = {
    "Heston": oj.Heston(0.04, 1.5, 0.05, 0.6, -0.7),
    "Heston, far from Feller": oj.Heston(0.04, 0.5, 0.04, 1.0, -0.9),
    "Merton": oj.Merton(0.15, 0.5, -0.15, 0.1),
    "NIG": oj.NIG(12.0, -4.0, 0.5),
    "VG": oj.VarianceGamma(0.2, -0.15, 0.3),
}


def step_deviations(table: VarianceTable, start: float, stop: float, logs: np.ndarray) -> np.ndarray:
    """Of a step from each of these log prices."""

    def until(time: float) -> np.ndarray:
        period = max(np.searchsorted(table.starts, time) - 1, 0)
        return np.polyval(table.terms[period, ::-1], time - table.starts[period])

    nodes = table_logs(table.deviation)
    spline = CubicSpline(nodes, np.sqrt(np.maximum(until(stop) - until(start), 0.0)))
    return np.abs(spline(np.clip(logs, nodes[0], nodes[-1])))


def puts_by_equation(table: VarianceTable, strikes: np.ndarray, maturity: float) -> np.ndarray:
    """Crank and Nicolson's scheme, after some implicit steps that smooth the payoff's kink."""
    logs = 0.05 * table.deviation * np.sinh(np.linspace(-6.0, 6.0, 1201))
    grid, gaps = np.exp(logs), np.diff(np.exp(logs))
    puts = np.maximum(grid - 1, 0.0)
    for count, (start, stop) in enumerate(itertools.pairwise(maturity * np.linspace(0, 1, 401) ** 3)):
        spread = (step_deviations(table, start, stop, logs) * grid)[1:-1] ** 2 / (gaps[1:] + gaps[:-1])
        down, up, implicit = spread / gaps[:-1], spread / gaps[1:], 1.0 if count < 10 else 0.5
        puts[1:-1] += (1 - implicit) * (down * puts[:-2] + up * puts[2:] - (down + up) * puts[1:-1])
        bands = np.zeros((3, len(grid)))
        bands[0, 2:], bands[1, 1:-1], bands[2, :-2] = -up, down + up, -down
        puts = solve_banded((1, 1), implicit * bands + [[0], [1], [0]], puts)
    return CubicSpline(grid, puts)(strikes)


def brownian_paths(steps: int, count: int) -> np.ndarray:
    """With a variance of one for each of the `steps`, a power of two. A bridge gives Sobol points the largest moves."""
    normals = iter(ndtri(qmc.Sobol(steps, seed=0).random(count)).T)
    paths, gap = np.zeros((steps + 1, count)), steps
    paths[-1] = next(normals) * np.sqrt(steps)
    while gap > 1:
        for middle in range(gap // 2, steps, gap):
            paths[middle] = 0.5 * (paths[middle - gap // 2] + paths[middle + gap // 2] + next(normals) * np.sqrt(gap))
        gap //= 2
    return paths


def puts_by_steps(table: VarianceTable, strikes: np.ndarray, times: np.ndarray, paths: np.ndarray) -> np.ndarray:
    gap, logs = (len(paths) - 1) // (len(times) - 1), np.zeros(paths.shape[1])
    for (start, stop), shocks in zip(itertools.pairwise(times), np.diff(paths[::gap], axis=0), strict=True):
        deviations = step_deviations(table, start, stop, logs)
        logs += deviations * (shocks / np.sqrt(gap) - 0.5 * deviations)
    return np.maximum(strikes[:, None] - np.exp(logs), 0.0).mean(axis=1)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    paths = brownian_paths(256, 2**16)
    print("Worst errors of puts, in basis points of the forward. The steps are extrapolated from half as many.")
    print(f"{'margin':25}{'years':>6}{'stated':>8}{'table':>8}{'32 steps':>10}{'256 steps':>10}")
    for (name, margin), maturity in itertools.product(MARGINS.items(), (0.25, 1.0, 3.0)):
        table = jax.tree.map(np.asarray, jax.jit(table_of)(margin, maturity))
        strikes = np.exp(table.deviation * SCORES)
        exact = oj.price(margin, oj.Put(strikes, maturity), oj.Market(1.0), rtol=0, atol=1e-8).value
        found = [puts_by_equation(table, strikes, maturity)]
        for steps in (32, 256):
            times = maturity * np.linspace(0, 1, steps + 1) ** 2
            fine, coarse = (puts_by_steps(table, strikes, times[::every], paths) for every in (1, 2))
            found.append(2 * fine - coarse)
        errors = 1e4 * np.abs(np.array(found) - exact).max(axis=1)
        print(f"{name:25}{maturity:6}{1e4 * table.doubt:8.2f}{errors[0]:8.2f}{errors[1]:10.1f}{errors[2]:10.1f}")


if __name__ == "__main__":
    main()
