"""A folder of synthetic files for `odhaq calibrate`."""

import json
from pathlib import Path

import jax
import pytest

from odhaq_jax.cli import main

FLAT = "ticker,spot,days,strike,iv\n" + "".join(
    f"{name},100,{days},{strike},{volatility}\n"
    for name, volatility in (("A", 0.2), ("B", 0.35))
    for days in (91, 365)
    for strike in (90, 100, 110)
)
USERS = """
import odhaq_jax as oj

class Normal(oj.Model):
    variance: float

    def log_cf(self, z, maturity):
        return -0.5 * self.variance * maturity * z[0] ** 2

    def strip(self, damping, maturity):
        return 1.0
"""


@pytest.fixture
def desk(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("flat.csv").write_text(FLAT)
    Path("mine.py").write_text(USERS)
    setting = "jax_persistent_cache_min_compile_time_secs"
    before = jax.config.values[setting]
    yield
    jax.config.update(setting, before)


@pytest.fixture
def report(capsys):
    def run(*arguments):
        assert main(["calibrate", *arguments, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run
