"""The recursion beside dal-python and fourier-option-pricer, by processor time and at equal error.

    python -m benchmarks notes

Neither peer is a dependency, and the rows of one that is not installed say so. Errors are against our own prices at a
far tighter tolerance. Each peer gets the least work with which its worst error is within a set tolerance.
"""

import functools
import importlib.util
import itertools
import tempfile
import time

import jax
import numpy as np

import odhaq_jax as oj
from benchmarks.harness import cost_row, in_a_process, print_rows, processor_time, show_time, speed_row

SIGMA, CORR, RATE, DIVIDEND = [0.25, 0.3, 0.35], 0.5, 0.03, 0.01
DAYS = 91 * np.arange(1, 13)
TRIGGER, COUPON, COUPON_BARRIER, KNOCK_IN = 1.0, 0.025, 0.7, 0.6
SPOTS = np.array([[1.0, 1.0, 1.0], [0.9, 1.0, 1.1], [0.8, 0.85, 0.9], [1.05, 0.75, 1.0]])
NOTE_ERROR, BARRIER_ERROR, WEEKS = 1e-4, 1e-3, 52

FIRST_ANSWER = """
import os, time
os.environ["ODHAQ_CACHE_DIR"] = {store!r}
from benchmarks.notes import SPOTS, memory_note
oj.price, oj.greeks
start = time.process_time()
assert oj.{call}(*memory_note(SPOTS[0])).converged
print(time.process_time() - start)
"""


def memory_note(spots, sigma=SIGMA, corr=CORR, rate=RATE, dividend=DIVIDEND):
    """Three years on the worst of three performances, with quarterly memory coupons and a knock-in at maturity."""
    times = DAYS / 365
    at_maturity = oj.Cash(1.0, times[-1]) - oj.KnockIn(oj.PutOnMin(1.0, times[-1]), KNOCK_IN)
    note = oj.Autocall(at_maturity, times, trigger=TRIGGER, coupon=COUPON, coupon_barrier=COUPON_BARRIER, memory=True)
    return oj.GBM(sigma, corr), note, oj.Market(spots, rate, dividend)


def note_value(*numbers, atol=NOTE_ERROR):
    return oj.price(*memory_note(*numbers), rtol=0.0, atol=atol).value


def dal_note(spots, paths, deltas):
    """Sobol paths with a Brownian bridge. For deltas it smooths each condition, over its default width."""
    import dal

    today, names = dal.Date_(2025, 1, 2), [f"EQ[STOCK{k}]" for k in range(3)]
    dal.EvaluationDate_Set(today)
    observe = f"""
        worst = MIN(FIX({names[0]}), MIN(FIX({names[1]}), FIX({names[2]})))
        owed = owed + {COUPON}
        IF worst >= {COUPON_BARRIER} THEN note PAYS (1 - ended) * owed owed = 0 END
        IF worst >= {TRIGGER} THEN note PAYS 1 - ended ended = 1 END"""
    redeem = f" IF worst < {KNOCK_IN} THEN note PAYS (1 - ended) * worst ELSE note PAYS 1 - ended END"
    events = ["worst = 0 ended = 0 owed = 0" + observe, *[observe] * (len(DAYS) - 2), observe + redeem]
    product = dal.Product_New([today.AddDays(int(days)) for days in DAYS], events)
    corr = dal.DoubleMatrix_(np.where(np.eye(3), 1.0, CORR).tolist())
    model = dal.CorrelatedBSModelData_New(names, list(spots), SIGMA, [DIVIDEND] * 3, RATE, corr)
    found = dal.MonteCarlo_Value(product, model, paths, "sobol", use_bb=True, enable_aad=deltas, compiled=True)
    return found["PV"], [value for name, value in sorted(found.items()) if name.startswith("d_spot")]


def note_rows():
    exact = [oj.greeks(*memory_note(spots), rtol=0.0, atol=1e-5) for spots in SPOTS]
    for deltas in (False, True):
        ours = jax.jit(jax.value_and_grad(note_value) if deltas else lambda spots: (note_value(spots), []))

        def run(function):
            """The mean time, and the worst errors of the prices and of the deltas."""
            start = time.process_time()
            found = [jax.block_until_ready(function(spots)) for spots in SPOTS]
            seconds, pairs = (time.process_time() - start) / len(SPOTS), list(zip(found, exact, strict=True))
            by_price = max(abs(own[0] - right.value) for own, right in pairs)
            by_delta = max(np.abs(own[1] - right.delta).max() for own, right in pairs) if len(found[0][1]) else None
            return seconds, by_price, f"errors up to {by_price:.0e}" + (f", deltas {by_delta:.0e}" if by_delta else "")

        for power in range(16, 23):
            their_time, error, their_note = run(functools.partial(dal_note, paths=2**power, deltas=deltas))
            if error <= NOTE_ERROR:
                break
        our_time, _, our_note = min(run(ours) for _ in range(3))
        what = f"A memory note on three assets and twelve dates at {NOTE_ERROR:.0e}{', with its deltas' * deltas}"
        yield speed_row(what, our_time, their_time, our_note, f"dal-python, {2**power:,} paths, {their_note}")


def barriers(count):
    """Down-and-out calls, each with its own strike, barrier, maturity and NIG: sigma, nu and theta."""
    least, most = [90, 75, 0.5, 0.15, 0.1, -0.25], [110, 95, 2.0, 0.35, 0.4, -0.05]
    return np.random.default_rng(0).uniform(least, most, (count, 6))


@jax.jit
def our_barriers(table, atol):
    def one(strike, down, maturity, sigma, nu, theta):
        beta = theta / sigma**2
        model = oj.NIG((1 / (nu * sigma**2) + beta**2) ** 0.5, beta, sigma / nu**0.5)
        times = maturity * np.arange(1, WEEKS + 1) / WEEKS
        option = oj.Barrier(oj.Call(strike, maturity), down=down, knock="out", times=times)
        result = oj.price(model, option, oj.Market(100.0, RATE, DIVIDEND), rtol=0.0, atol=atol)
        return result.value, result.converged

    return jax.vmap(one)(*table.T)


def hilbert_barriers(table, size, step):
    from foureng.models.base import ForwardSpec
    from foureng.models.nig import NigParams
    from foureng.pricers.hilbert_exotics import hilbert_barrier_price

    def one(strike, down, maturity, *nig):
        terms = {"strike": strike, "barrier": down, "maturity": maturity, "barrier_type": "down_out"}
        forward = ForwardSpec(S0=100.0, r=RATE, q=DIVIDEND, T=maturity)
        return hilbert_barrier_price("nig", forward, NigParams(*nig), **terms, n_monitor=WEEKS, N=size, h=step)

    return np.array([one(*row) for row in table.tolist()])


def barrier_rows(count=128):
    table = barriers(count)
    exact = our_barriers(table, 1e-6)[0]

    def worst_error(function, few=count):
        return np.abs(function(table[:few]) - exact[:few]).max()

    # The peer's own choice of grid is far finer than this error needs, so the smallest that will do is sought.
    for size, step in itertools.product(512 * np.array([2, 3, 4, 5, 6, 8, 12, 16, 32]), [0.55, 0.5, 0.4]):
        theirs = functools.partial(hilbert_barriers, size=size, step=step)
        if all(worst_error(theirs, few) <= BARRIER_ERROR for few in (8, count)):
            break
    their_time, their_error = processor_time(lambda: theirs(table), runs=2) / count, worst_error(theirs)
    their_note = f"fourier-option-pricer, {size:,} nodes, errors up to {their_error:.0e}"

    # Our stated errors are cautious, so a looser tolerance already gives the peer's true error.
    for atol in BARRIER_ERROR * np.array([30, 10, 3, 1]):
        if worst_error(lambda table, atol=atol: our_barriers(table, atol)[0]) <= their_error:
            break
    for what, own in (
        (f"at the peer's true error (`atol={atol:g}`)", atol),
        (f"with a stated error of {BARRIER_ERROR:g}", BARRIER_ERROR),
    ):
        values, converged = our_barriers(table, own)
        assert converged.all()
        our_time = processor_time(lambda own=own: our_barriers(table, own)) / count
        our_note = f"errors up to {np.abs(values - exact).max():.0e}"
        yield speed_row(
            f"A NIG barrier on {WEEKS} dates, in a batch, {what}", our_time, their_time, our_note, their_note
        )


def derivative_rows():
    numbers = SPOTS[0], np.array(SIGMA), np.where(np.eye(3), 1.0, CORR), RATE, np.full(3, DIVIDEND)
    alone, with_slopes = jax.jit(note_value), jax.jit(jax.value_and_grad(note_value, range(len(numbers))))
    times = (processor_time(lambda function=function: function(*numbers)) for function in (with_slopes, alone))
    yield cost_row("The note with all its first derivatives, against its price", *times)


def first_answer_rows():
    for call in ("price", "greeks"):
        with tempfile.TemporaryDirectory() as store:
            seconds = float(in_a_process(FIRST_ANSWER.format(store=store, call=call)))
        yield f"The note's first `{call}`, in a new process", show_time(seconds), "", ""


def measure():
    for module, peer, rows in ("dal", "dal-python", note_rows), ("foureng", "fourier-option-pricer", barrier_rows):
        yield from rows() if importlib.util.find_spec(module) else [(f"Skipped: {peer} is not installed", "", "", "")]
    yield from derivative_rows()
    yield from first_answer_rows()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_rows(list(measure()))
