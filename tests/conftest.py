import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

os.environ["JAXQUEUE_NO_CACHE"] = "1"  # or the commands, here and in subprocesses, would write to the home
# Half of the tests' time goes on compiling. This saves a quarter of that, and is what the host functions use.
os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_backend_optimization_level=1"
jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


@pytest.fixture(scope="module", autouse=True)
def _room_for_compiled_code():
    """Forgets what earlier files compiled, before the worker runs out of memory mappings and crashes.

    Linux allows a process 65,530 of them by default, and each compiled function takes many.
    """
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 20_000:
        jax.clear_caches()
        gc.collect()


def pytest_collection_finish():
    """Collects garbage less often. Tracing makes millions of objects, and each collection visits them all."""
    gc.freeze()
    gc.set_threshold(100_000, 20, 20)
