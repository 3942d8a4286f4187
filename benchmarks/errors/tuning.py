"""Shows what halving or doubling each constant in the error of the ready-made grids does to the misses and the work.

    python -m benchmarks.errors.tuning

Each contract's surpluses are computed once and kept under `.cache`, so that an estimator is tried in NumPy alone.
Delete that folder after a change to an integrand or to the grids. The seed is not the sweep's.
"""

import dataclasses
import pickle
from typing import NamedTuple

import jax
import numpy as np

import odhaq_jax as oj
from benchmarks import trades as typical
from benchmarks.errors.contracts import Kind, draw
from benchmarks.errors.references import reference
from benchmarks.harness import ROOT
from odhaq_jax.engine.leg import problem_of
from odhaq_jax.methods.conditioning import basket
from odhaq_jax.pricing.template import template_of
from odhaq_jax.quadrature import indices
from odhaq_jax.quadrature.cells import cells_of
from odhaq_jax.quadrature.tensor import Combination, tensors_on

# How many contracts, and about the nodes of the last grid that they are followed to.
HARD = {
    Kind(2, "GBM", "basket", "digital"): (10_000, 500),
    Kind(2, "NIG", "basket", "digital"): (1500, 3000),
    Kind(2, "copula", "basket", "digital"): (2000, 1500),
    Kind(3, "GBM", "basket", "digital"): (2000, 4000),
    Kind(3, "GBM", "rainbow", "digital"): (1000, 3000),
    Kind(4, "GBM", "basket", "digital"): (800, 5000),
}
CONSTANTS = indices.TUNED._asdict() | {
    "share_per_bend": basket.SHARE_PER_BEND,
    "least_share": basket.LEAST_SHARE,
    "least_share_on_a_clock": basket.LEAST_SHARE_ON_A_CLOCK,
}

_TOLERANCES = 10 ** -np.linspace(2, 6, 9)[:, None]
_BLOCK, _TIGHT = 20, 1e-7
_FOLDER = ROOT / ".cache" / "surpluses"


class Sample(NamedTuple):
    """Contracts of one kind. `surpluses` has a row for each, and a column for each index of the last of the `tiers`.

    A tier is a list of indices, which starts with those of the tier before, and it has `nodes`. `floor` is the error
    that no grid removes. `bend` is NaN unless the formula is a lognormal basket's.
    """

    schedule: tuple
    tiers: list
    nodes: np.ndarray
    has_clock: bool
    surpluses: np.ndarray
    closed: np.ndarray
    floor: np.ndarray
    bend: np.ndarray
    right: np.ndarray = None


def sample_of(trades, method, last):
    template = template_of(*trades[0], method, traced=False)
    stage, schedule = template.route[0], tuple(axis.sizes for axis in template.route[0].axes)
    tiers, grids = zip(*dataclasses.replace(stage.rule, last=last).grids(stage.axes), strict=True)
    differences = np.pad(np.eye(len(tiers[-1])), [(0, 1), (0, 0)])
    for parents in indices.parent_rows(tiers[-1], {index: row for row, index in enumerate(tiers[-1])}).T:
        differences[:-1] -= differences[parents]
    every_grid = [indices.grid_of(schedule, index) for index in tiers[-1]]
    cells = cells_of([Combination(tensors_on(stage.axes), every_grid, differences[:-1])], 1.0)
    points, weights = jax.jit(cells.nodes)(0, np.arange(cells.sizes[0]))

    @jax.jit
    @jax.vmap
    def measure(model, market, leg):
        problem = problem_of(model, market, leg, greeks=False)
        formula, closed, floor = stage.place(problem)
        surpluses = problem.law.discount * weights @ formula.values(problem, points)
        bend = formula.bend(problem) if isinstance(formula, basket.MonotoneBasket) else np.nan
        return surpluses, closed[0], floor[0] + formula.blur() * abs(surpluses.sum()), bend

    def inputs(model, option, market):
        leg = template_of(model, option, market, method, traced=False).leg_of(option, _TIGHT, 0.0, 0.0, 1.0)
        return model, market, leg

    blocks = ([inputs(*trade) for trade in trades[start : start + _BLOCK]] for start in range(0, len(trades), _BLOCK))
    found = [measure(*jax.tree.map(lambda *leaves: np.array(leaves, float), *block)) for block in blocks]
    nodes, has_clock = cells_of(grids, 1.0).sizes, not isinstance(trades[0][0], oj.GBM)
    return Sample(schedule, tiers, nodes, has_clock, *map(np.concatenate, zip(*found, strict=True)))


def hard_sample(kind, count, last):
    contracts = draw(kind, count, seed=1)
    sample = sample_of([contract.trade() for contract in contracts], oj.Conditioning(), last)
    right, doubt = np.array([reference(contract, most_nodes=400_000) for contract in contracts]).T
    return sample._replace(right=right, floor=sample.floor + doubt)


def typical_sample(build, numbers, method):
    return sample_of([build(*row) for row in typical.as_rows(numbers)], method, 5000)


def remembered(name, function, *arguments):
    path = _FOLDER / f"{name}.pickle"
    if not path.exists():
        _FOLDER.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(tuple(function(*arguments))))
    return Sample(*pickle.loads(path.read_bytes()))


def refined(sample, rtol, atol, constants):
    """The value and the error on the first tier that meets the tolerance, or NaN; and the mean evaluations."""
    weights = indices.NullWeights(*(constants[name] for name in indices.NullWeights._fields))
    least = constants["least_share_on_a_clock" if sample.has_clock else "least_share"]
    share = np.nan_to_num(np.clip(constants["share_per_bend"] * sample.bend, least, 1.0), nan=1.0)
    values = errors = np.nan * rtol * sample.closed
    evaluations = 0.0
    for tier, nodes in zip(sample.tiers, sample.nodes, strict=True):
        surpluses, is_open = sample.surpluses[:, : len(tier)], np.isnan(values) & np.isfinite(sample.floor)
        nulls = surpluses @ indices.null_rules(sample.schedule, tier, weights).T
        value, error = sample.closed + surpluses.sum(axis=1), share * np.hypot.reduce(nulls, axis=1) + sample.floor
        ends = is_open & (error <= atol + rtol * np.abs(value))
        values, errors = np.where(ends, value, values), np.where(ends, error, errors)
        evaluations += nodes * is_open.mean()
    return values, errors, evaluations


def figures(hard, usual, constants):
    """The misses among the `hard` samples, and the mean evaluations of each of them and of the `usual` ones."""
    tolerances, stated, work = [], [], []
    for sample in hard:
        values, errors, evaluations = refined(sample, _TOLERANCES, 1e-6 * _TOLERANCES, constants)
        miss, ended = np.abs(values - sample.right), np.isfinite(values)
        tolerances.append((miss / (_TOLERANCES * (np.abs(values) + 1e-6)))[ended])
        stated.append((miss / errors)[ended])
        work.append(evaluations)
    tolerances, stated = np.concatenate(tolerances), np.concatenate(stated)
    misses = f"{len(stated):,} | {np.sum(tolerances > 1)} | {tolerances.max():.2f} | {np.sum(stated > 1)}"
    return misses, np.array(work + [refined(sample, 1e-4, 1e-5, constants)[2] for sample in usual])


def main():
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    hard = [remembered(kind, hard_sample, kind, *sizes) for kind, sizes in HARD.items()]
    usual = [
        remembered("baskets", typical_sample, typical.basket_put, typical.gbm_numbers(rng, 1000), oj.Conditioning()),
        remembered("fourier", typical_sample, typical.vg_basket_put, typical.vg_numbers(rng, 400, 2), oj.Fourier()),
    ]
    print("| Constants | Prices | Beyond the tolerance | Worst | Beyond the stated error ", end="")
    print("| Work on those | On 4-asset GBM baskets | On 2-asset VG baskets by Fourier |\n" + "|---" * 8 + "|")
    changes = {"As they are": {}} | {
        f"`{name}` {factor * value:g}": {name: factor * value}
        for name, value in CONSTANTS.items()
        for factor in (0.5, 2)
    }
    changes["`on_axis` as `inside`"] = {"on_axis": CONSTANTS["inside"]}
    changes["No share for a small bend"] = {"least_share": 1.0, "least_share_on_a_clock": 1.0}
    present = figures(hard, usual, CONSTANTS)[1]
    for label, change in changes.items():
        misses, work = figures(hard, usual, CONSTANTS | change)
        ratios = np.mean((work / present)[: len(hard)]), *(work / present)[len(hard) :]
        print(f"| {label} | {misses} | {' | '.join(f'{ratio:.2f}' for ratio in ratios)} |")


if __name__ == "__main__":
    main()
