"""A small cache in memory for results whose arguments are pytrees, which `functools.cache` cannot hash."""

import hashlib
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import jax
import numpy as np

Value = TypeVar("Value")


class Recent(Generic[Value]):
    """A cache of at most `size` results, which is emptied when it is full.

    Threads may share it: at worst two of them compute the same result.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._results: dict[Hashable, Value] = {}

    def get(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """Returns the result kept under this key, or else calls `compute` and keeps what it returns."""
        if (result := self._results.get(key)) is None:
            if len(self._results) >= self._size:
                self._results.clear()
            result = self._results[key] = compute()
        return result


def by_value(tree: Any) -> Hashable:
    """Returns a cache key that is equal for pytrees with the same structure and the same numbers.

    It compares static fields as `jax.jit` does, so it does not see into a function, and means nothing in
    another process. `fingerprint.digest` does both, but takes 200 to 800 µs on a service law or a learner,
    where this takes 6 to 20 µs. A learner that solves the queue at every step would run about 5% slower on
    it.
    """
    leaves, structure = jax.tree.flatten(tree)
    arrays = map(np.asarray, leaves)
    return structure, *((x.shape, x.dtype, hashlib.sha256(x.tobytes()).digest()) for x in arrays)
