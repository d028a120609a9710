"""How several processes make sure that they were asked the same thing, and share their results."""

import io
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxqueue._errors import LOST_PROCESS
from jaxqueue._numerics.fingerprint import digest

Arrays = dict[str, np.ndarray]
"""The result of one job, as NumPy arrays by name, which is the form that can be sent between processes."""


def together(do_mine: Callable[[], list[Arrays]], count: int, request: Any) -> list[Arrays]:
    """Runs this process's share of `count` jobs, and returns the results of all processes in job order.

    Of n processes, number i has the jobs i, i + n, ..., whose results `do_mine` returns. First the processes
    compare a hash of `request`, and raise ValueError if they differ. Either every process returns all the
    results, or every process raises.
    """
    if len(set(_all_gather(digest(request).encode()))) > 1:
        raise ValueError(
            "The processes were asked different things. "
            "Give each the same scenario, seed, flags and functions."
        )
    try:
        flat: dict[str, Any] = {
            f"{i} {name}": x for i, result in enumerate(do_mine()) for name, x in result.items()
        }
        np.savez(buffer := io.BytesIO(), **flat)
    except Exception:  # but not an interrupt, which must not wait for the others to finish
        _all_gather(b"")  # an empty share tells the others that this process failed
        raise
    shares = _all_gather(buffer.getvalue())
    if b"" in shares:
        raise RuntimeError(f"Process {shares.index(b'')} failed, so there is no result.")
    results: list[Arrays] = [{} for _ in range(count)]
    for process, share in enumerate(shares):
        for key, array in np.load(io.BytesIO(share)).items():
            index, name = key.split()
            results[process + int(index) * len(shares)][name] = array
    return results


def _all_gather(message: bytes) -> list[bytes]:
    """Returns every process's message, in the order of their indices. All processes must call it."""
    from jax.experimental.multihost_utils import process_allgather

    try:
        sizes = process_allgather(np.int32(len(message)))
        padded = process_allgather(np.frombuffer(message.ljust(int(sizes.max()) + 1), np.uint8))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        cause = str(error).partition("\n")[0]
        raise RuntimeError(f"{LOST_PROCESS} JAX says: {cause}") from error
    return [row[:size].tobytes() for row, size in zip(padded, sizes, strict=True)]
