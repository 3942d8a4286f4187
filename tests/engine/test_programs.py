"""Which programs a plain call builds, where they run, and that a stored one is never stale."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import odhaq_jax as oj
from odhaq_jax.engine import plain, programs, rows, store
from odhaq_jax.numerics import xla
from odhaq_jax.pricing import template

MODEL, MARKET = oj.GBM([0.2, 0.35], 0.4), oj.Market([100.0, 90.0], 0.03)


@pytest.fixture
def builds(monkeypatch):
    """Whether each program that is built from here on is optimised, starting from none."""
    template._remembered.clear()
    plain.pricer_of.cache_clear()
    programs.program_of.cache_clear()
    listed, fetch = [], store.fetch
    monkeypatch.delenv("ODHAQ_BUILD", raising=False)
    monkeypatch.setattr(
        store, "fetch", lambda name, *rest: listed.append("optimised=True" in name) or fetch(name, *rest)
    )
    return listed


def test_a_loop_moves_from_the_quick_build_to_the_optimised_one_and_they_agree(builds):
    values = [oj.price(MODEL, oj.BasketPut(95.0, 1.0), MARKET).value for _ in range(300)]
    assert builds == [False, False, True]  # The model's program and the first stage's, and then one for both.
    np.testing.assert_allclose(values, values[0], rtol=1e-12)


def test_heavy_work_does_not_stay_on_the_quick_build(builds, monkeypatch):
    easy = oj.price(MODEL, oj.BasketPut(95.0, 1.0), MARKET)
    monkeypatch.setattr(rows, "_QUICK_WORK", 1.0)
    postponed = oj.price(MODEL, oj.BasketPut(95.0, 1.0), MARKET)
    assert builds == [False, False, True]
    assert postponed.converged and postponed.evaluations == easy.evaluations
    assert postponed.value == pytest.approx(easy.value, rel=1e-12)


def test_a_stage_is_compiled_once_for_every_form_of_market(builds):
    for rate in 0.03, oj.Curve([1.0, 2.0], [0.03, 0.04]):
        assert oj.price(MODEL, oj.BasketPut(95.0, 1.0), MARKET.replace(rate=rate)).converged
    assert len(builds) == 3


def test_a_build_that_does_not_exist_is_refused_by_name(builds, monkeypatch):
    monkeypatch.setenv("ODHAQ_BUILD", "fast")
    with pytest.raises(ValueError, match="ODHAQ_BUILD"):
        oj.price(MODEL, oj.BasketPut(95.0, 1.0), MARKET)


def test_a_program_holds_no_table_of_nodes():
    """The finest of these grids has over 300,000 nodes, which would take 40 MB to write out."""
    model, market = oj.GBM([0.2, 0.3, 0.25], 0.4), oj.Market([100.0] * 3)
    price = jax.jit(lambda strike: oj.price(model, oj.BasketPut(strike, 1.0), market, method=oj.Fourier()).value)
    assert len(price.lower(100.0).as_text()) < 2e6


def run(code, **settings):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "ODHAQ_"))}
    done = subprocess.run([sys.executable, "-c", code], env=inherited | settings, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


COUNTING = """
import odhaq_jax as oj
from odhaq_jax.numerics import xla

counts = {"lower": 0, "compile": 0}
for name in counts:
    def counted(*arguments, name=name, method=getattr(xla.Build, name)):
        counts[name] += 1
        return method(*arguments)

    setattr(xla.Build, name, counted)
"""
USERS_MODEL = """
class Mine(oj.GBM):
    def log_drift(self, maturity):
        return super().log_drift(maturity) + {drift} * maturity

for model in oj.GBM(0.2), Mine(0.2):
    print(oj.price(model, oj.Call(100.0, 1.0), oj.Market(100.0)).value.round(4), *counts.values())
"""


@pytest.mark.versions
def test_the_next_process_loads_its_programs_unless_the_source_of_a_users_model_has_changed(tmp_path):
    def in_new_process(drift):
        return list(map(float, run(COUNTING + USERS_MODEL.format(drift=drift), ODHAQ_CACHE_DIR=str(tmp_path))))

    # The prices are Black's, at forwards of 100 times exp(0), exp(0.1) and exp(0.2). Each is followed by the numbers
    # of programs that have been traced and compiled so far.
    assert in_new_process(0.1) == [7.9656, 2, 2, 14.6653, 3, 3]
    assert in_new_process(0.1) == [7.9656, 0, 0, 14.6653, 1, 0]
    assert in_new_process(0.2) == [7.9656, 0, 0, 23.976, 1, 1]


DEVICES = """
import jax, odhaq_jax as oj

call = jax.stages.Compiled.__call__
def spy(*arguments):
    result = call(*arguments)
    print(*(device.id for device in result.devices()))
    return result

jax.stages.Compiled.__call__ = spy
for device in jax.devices():
    with jax.default_device(device):
        oj.price(oj.GBM(0.2), oj.Cash(1.0, 1.0), oj.Market(100.0))
"""


def test_a_plain_call_runs_on_the_default_device_of_the_moment(tmp_path):
    assert run(DEVICES, JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu", ODHAQ_CACHE_DIR=str(tmp_path)) == ["0", "1"]


@pytest.mark.versions
def test_xla_takes_every_option_that_it_is_known_to_have():
    """An option that XLA drops is passed over, and its gain is lost. This says so when it happens."""
    options = xla.CPU_OPTIONS | xla.QUICK_OPTIONS
    lost = {name for name, value in options.items() if not xla.has_option(name, value)}
    assert lost == (set() if jax.__version_info__ < (0, 11) else {"xla_cpu_use_fusion_emitters"})
