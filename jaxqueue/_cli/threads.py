"""The thread count of a command, for jaxqueue and for the libraries under it."""

import contextlib
import os
from collections.abc import Iterator

from jaxqueue._parallel.threads import VARIABLE, thread_count

_LIBRARIES = ("OMP_NUM_THREADS", "POLARS_MAX_THREADS")  # read when BLAS and Polars are first imported


@contextlib.contextmanager
def limited_threads(threads: int | None) -> Iterator[None]:
    names = [VARIABLE, *(name for name in _LIBRARIES if name not in os.environ)]
    before = os.environ.get(VARIABLE)
    os.environ.update(dict.fromkeys(names, str(threads or thread_count())))
    try:
        yield
    finally:
        for name in names:
            del os.environ[name]
        if before is not None:
            os.environ[VARIABLE] = before
