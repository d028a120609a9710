"""Keeping the last few results of host work whose arguments are pytrees, which cannot be hashed."""

import hashlib
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import jax
import numpy as np

Result = TypeVar("Result")


class Recent(Generic[Result]):
    """At most `size` results. Threads may share it: at worst two of them do the same work."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._results: dict[Hashable, Result] = {}

    def get(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        if (result := self._results.get(key)) is None:
            if len(self._results) >= self._size:
                self._results.clear()
            result = self._results[key] = compute()
        return result


def by_value(tree: Any) -> Hashable:
    """A key that is equal for pytrees that `jax.jit` would trace once, and whose numbers are equal too."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = map(np.asarray, leaves)
    return structure, *((x.shape, x.dtype, hashlib.sha256(x.tobytes()).digest()) for x in arrays)
