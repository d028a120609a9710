"""The exponential of a small matrix with its Fréchet derivative, and the BLAS setting that suits it.

Against `expm_frechet` and `expm` of SciPy 1.17, in process time on one core, this is 1.5 to 2 times as fast
with the derivative at the 20 to 50 states of a small shop, and 1.1 to 1.3 times as fast without it or at 90
states. A whole periodic solve takes 1.1 to 1.3 times as long with SciPy's, which is why this is kept.

Arrays are indexed [value or derivative, row, column], and the derivative may be left out.
"""

import functools
import math
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

_BLOCK = 4  # Taylor's series is summed in this many blocks of this many terms, as by Paterson and Stockmeyer
_ORDERS = np.arange(1, _BLOCK + 1)
_TERMS = np.array([1 / math.factorial(n + 1) for n in range(_BLOCK**2)]).reshape(_BLOCK, _BLOCK)
_identity = functools.lru_cache(maxsize=4)(np.eye)


def exponential(matrix: np.ndarray) -> np.ndarray:
    """Returns exp(A) for A = `matrix[0]`, and its derivative in the direction `matrix[1]` if that is given.

    The method is scaling and squaring. It squares exp(A) - I, which keeps the digits of the slowest modes.
    """
    powers = np.empty((_BLOCK, *matrix.shape))
    powers[0] = matrix
    for n in range(1, _BLOCK):
        powers[n] = _product(powers[n - 1], *matrix)
    # The roots of the powers' norms bound the series' tail, and are far smaller than the matrix's own norm.
    size = (np.abs(powers[-2:, 0]).sum(axis=-1).max(axis=-1) ** (1 / _ORDERS[-2:])).max()
    halvings = max(math.frexp(size)[1], 0)
    scales = 0.5 ** (halvings * _ORDERS)

    *blocks, change = ((_TERMS * scales) @ powers.reshape(_BLOCK, -1)).reshape(powers.shape)
    highest = powers[-1] * scales[-1]
    for block in reversed(blocks):
        change = block + _product(change, *highest)
    twice = 2 * (identity := _identity(matrix.shape[-1]))
    for _ in range(halvings):
        change = _product(change, change[0] + twice, change[1] if len(change) > 1 else None)
    change[0] += identity
    return change


def _product(pair: np.ndarray, value: np.ndarray, derivative: np.ndarray | None = None) -> np.ndarray:
    """Multiplies a matrix and its derivative, `pair`, by another matrix, using the product rule."""
    product = pair.reshape(-1, len(value)).dot(value).reshape(pair.shape)
    if derivative is not None:
        product[1] += pair[0].dot(derivative)
    return product


def one_blas_thread() -> AbstractContextManager[Any]:
    """Returns a context in which BLAS uses one thread.

    For many small products more threads are no faster, and on a busy machine they are tens of times slower.
    """
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> Any:
    """Returns the controller of the loaded libraries' thread pools, which is slow to make."""
    import scipy.linalg  # noqa: F401 (which loads a BLAS of its own)
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()
