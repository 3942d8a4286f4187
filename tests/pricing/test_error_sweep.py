"""Tries to break the promise on random contracts, each against a tighter price by an unrelated integral.

`SWEEP` sets their number. Below the full 100,000, each payoff meets one family of models on fewer sizes.
"""

import itertools
import os
import warnings

import numpy as np
import pytest
import random_contracts

import odhaq_jax as oj
from odhaq_jax.pricing.template import template_of

pytestmark = pytest.mark.slow

FULL = 100_000
COUNT = int(os.environ.get("SWEEP", FULL))
SHARES = {1: 0.6, 2: 0.32, 3: 0.04, 4: 0.02, 5: 0.01, 6: 0.01}  # tight references cost more with each asset
if COUNT < FULL:
    SHARES = {1: 0.6, 2: 0.34, 3: 0.04, 6: 0.02}
DIGITS = {1: (4, 8), 2: (3, 5), 3: (2.5, 3.5), 4: (2.5, 3), 5: (2.5, 3), 6: (2.5, 3)}
FAMILIES, TIGHTER = ("GBM", "VG", "NIG"), 4
BASKETS = [name for name in random_contracts.PAYOFFS if "Basket" in name]
RAINBOWS = [name for name in random_contracts.PAYOFFS if name not in BASKETS]
GROUPS = [[prefix + name for name in names] for prefix in ("", "Digital") for names in (BASKETS, RAINBOWS)]


def kinds(n_assets):
    """Pairs of a family and a payoff."""
    groups = GROUPS[::2] if n_assets == 1 else GROUPS if COUNT >= FULL or n_assets == 2 else GROUPS[:2]
    for k, group in enumerate(groups):
        families = FAMILIES if COUNT >= FULL else [FAMILIES[(n_assets + k) % 3]]
        yield from itertools.product(families, group)


def priced(trades, rtol, atol, method):
    """Fourier goes no further than it would under `jit`, as the adaptive grid takes one contract at a time."""
    budget = None
    if isinstance(method, oj.Fourier):
        method, budget = template_of(*trades[0], method, traced=True).route, 200_000
    with warnings.catch_warnings(action="ignore", category=oj.ConvergenceWarning):
        return oj.price_many(trades, rtol=rtol, atol=atol, method=method, max_evaluations=budget)


def compare(n_assets, family, payoff, count):
    """For each pair of a method and its reference: which converge, which are compared, and the misses in tolerances."""
    rng = np.random.default_rng([n_assets, *(family + payoff).encode()])
    trades = [
        random_contracts.build(family, payoff, *row)
        for row in zip(*random_contracts.draw(rng, count, n_assets, payoff), strict=True)
    ]
    rtol = 10 ** -rng.uniform(*DIGITS[n_assets], count)
    atol = rtol * (0.01 if "Digital" in payoff else 0.1) * (1 if n_assets < 4 else 20)
    if n_assets < 4:  # Fourier is first the tighter price, and then the one that is judged
        fourier = priced(trades, rtol / TIGHTER, atol / TIGHTER, oj.Fourier())
        yield (
            True,
            *judged(
                fourier,
                priced(trades, rtol / TIGHTER**2, atol / TIGHTER**2, oj.Conditioning()),
                rtol / TIGHTER,
                atol / TIGHTER,
            ),
        )
    tight = fourier if n_assets < 4 else priced(trades, rtol, atol, oj.MonteCarlo(2**19, sobol=True))
    yield False, *judged(priced(trades, rtol, atol, oj.Conditioning()), tight, rtol, atol)


def judged(result, tight, rtol, atol):
    allowed = atol + rtol * np.abs(result.value)
    compared = result.converged & (tight.error <= allowed / TIGHTER)
    return result.converged, compared, (np.abs(result.value - tight.value) / allowed)[compared]


def test_what_converges_is_within_its_tolerance(monkeypatch):
    monkeypatch.setenv("ODHAQ_BUILD", "optimised")  # Most kinds would soon need that build as well as the quick one.
    tallies = {False: [], True: []}
    for n_assets, share in SHARES.items():
        listed, own = list(kinds(n_assets)), {False: [], True: []}
        for family, payoff in listed:
            for by_fourier, *tally in compare(n_assets, family, payoff, -(-round(share * COUNT) // len(listed))):
                own[by_fourier].append(tally)
                converged, compared, misses = tally
                print(
                    n_assets,
                    family,
                    payoff,
                    by_fourier,
                    converged.mean(),
                    compared.mean(),
                    np.sort(misses)[-3:],
                    flush=True,
                )
        for by_fourier, found in own.items():
            tallies[by_fourier] += found
            assert not found or np.concatenate([compared for _, compared, _ in found]).mean() > 0.4, n_assets
    for by_fourier, found in tallies.items():
        converged, compared, misses = map(np.concatenate, zip(*found, strict=True))
        print(f"Fourier {by_fourier}: of {len(converged)}, {converged.mean():.2%} converged")
        print(f"{compared.mean():.2%} were compared")
        print(f"{np.sum(misses > 1)} are beyond their tolerance, and the worst is at {misses.max():.2f}")
        assert len(converged) >= COUNT * (0.95 if by_fourier else 1)
        assert converged.mean() >= (0.85 if by_fourier else 0.97) and compared.mean() >= 0.85
        assert misses.max() <= 3 and np.mean(misses > 1) <= 0.001
