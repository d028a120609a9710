"""How several processes make sure that they were asked the same thing, and share their results."""

import io
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxqueue._errors import LOST_PROCESS
from jaxqueue._numerics.fingerprint import digest

Arrays = dict[str, np.ndarray]


def together(do_mine: Callable[[], list[Arrays]], count: int, request: Any) -> list[Arrays]:
    """Every process's results. Either all processes return all of them, or all raise."""
    if len(set(_exchange(digest(request).encode()))) > 1:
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
        _exchange(b"")  # so that they do not wait for this one
        raise
    shares = _exchange(buffer.getvalue())
    if b"" in shares:
        raise RuntimeError(f"Process {shares.index(b'')} failed, so there is no result.")
    results: list[Arrays] = [{} for _ in range(count)]
    for process, share in enumerate(shares):
        for key, array in np.load(io.BytesIO(share)).items():
            index, name = key.split()
            results[process + int(index) * len(shares)][name] = array
    return results


def _exchange(message: bytes) -> list[bytes]:
    from jax.experimental.multihost_utils import process_allgather

    try:
        sizes = process_allgather(np.int32(len(message)))
        padded = process_allgather(np.frombuffer(message.ljust(int(sizes.max()) + 1), np.uint8))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        cause = str(error).partition("\n")[0]
        raise RuntimeError(f"{LOST_PROCESS} JAX says: {cause}") from error
    return [row[:size].tobytes() for row, size in zip(padded, sizes, strict=True)]
