import os

import jax
from hypothesis import settings

os.environ["JAXQUEUE_NO_CACHE"] = "1"  # or the commands, here and in subprocesses, would write to the home
jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


def pytest_configure(config):
    """Keeps what is compiled in pytest's cache folder, for other workers and later runs to use.

    Compiling is most of the tests' time. `pytest --cache-clear` empties the folder.
    """
    if hasattr(config, "cache"):  # which it has not with -p no:cacheprovider
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
