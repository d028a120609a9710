import os

import jax
from hypothesis import settings

os.environ["JAXQUEUE_NO_CACHE"] = "1"  # or the commands, here and in subprocesses, would write to the home
jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")
