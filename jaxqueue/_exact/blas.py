"""One BLAS thread for many small products. More are no faster, and on a busy machine tens of times slower."""

import functools
from contextlib import AbstractContextManager
from typing import Any


def one_thread() -> AbstractContextManager[Any]:
    return _libraries().limit(limits=1, user_api="blas")


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401 (which loads a BLAS of its own)
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()
