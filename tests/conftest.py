import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from odhaq_jax.engine import plain, programs
from odhaq_jax.pricing import template

jax.config.update("jax_enable_x64", True)

# Most of the suite's time is compilation, which a rerun need not repeat.
CACHE = Path(__file__).parents[1] / ".cache"
jax.config.update("jax_compilation_cache_dir", str(CACHE / "jax"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)

# The tests' own `jit` compiles in half the time with the emitters that plain calls use. Later JAX has removed them.
if jax.__version_info__ < (0, 11):
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_use_fusion_emitters=false"

# No test, and no process that one starts, may touch the user's own store of programs.
os.environ["XDG_CACHE_HOME"] = str(CACHE)
for variable in ("ODHAQ_CACHE_DIR", "ODHAQ_CACHE_MB", "ODHAQ_PROGRESS"):
    os.environ.pop(variable, None)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The longest files start first, so that the workers end together. Every test runs at least one of its cases."""
    items.sort(key=lambda item: item.path.parent.name != "pricing")
    started = set()
    for item in (each for each in items if each.get_closest_marker("costly_cases")):
        if item.function in started and "SWEEP" in os.environ:
            item.add_marker(pytest.mark.skip(reason="the sweep is shortened"))
        started.add(item.function)


@pytest.fixture(autouse=True, scope="module")
def bounded_memory(request):
    """The sweep compiles thousands of programs, which would add up to many gigabytes."""
    yield
    if request.config.option.markexpr == "slow":
        template._remembered.clear()
        plain.pricer_of.cache_clear()
        programs.program_of.cache_clear()
        jax.clear_caches()
        gc.collect()
