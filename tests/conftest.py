from pathlib import Path

import jax
from hypothesis import settings

jax.config.update("jax_enable_x64", True)

# Most of the suite's time is compilation, which a rerun need not repeat.
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / ".cache" / "jax"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")
