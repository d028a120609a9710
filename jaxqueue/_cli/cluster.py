"""Joining several processes into one run."""

import os
import re
import sys

_HEARTBEAT_SECONDS = 20  # a process that is silent for this long is taken for dead, and ends the others


def has_joined() -> bool:
    return "jax" in sys.modules and sys.modules["jax"].distributed.is_initialized()


def is_first_process() -> bool:
    """Whether this is the process that prints and saves."""
    return not has_joined() or sys.modules["jax"].process_index() == 0


def join_cluster(
    distributed: bool, coordinator: str | None, processes: int | None, process_id: int | None
) -> None:
    given = [value is not None for value in (coordinator, processes, process_id)]
    if not (distributed or any(given)):
        return
    if not (distributed or all(given)):
        raise ValueError(
            "Give all of --coordinator, --processes and --process-id, or --distributed under SLURM."
        )
    if coordinator is not None and not re.fullmatch(r"\S+:\d{1,5}", coordinator):
        raise ValueError(f"--coordinator must be HOST:PORT, the address of process 0; got {coordinator!r}.")
    if processes is not None and not 0 <= (process_id or 0) < processes:
        raise ValueError(f"--process-id must be from 0 to one less than --processes, which is {processes}.")
    import jax

    # The library behind the CPU's collectives reports on file descriptor 1, which must hold only the result.
    sys.stdout.flush()
    sys.stdout = open(os.dup(1), "w", encoding=sys.stdout.encoding)  # noqa: SIM115
    os.dup2(2, 1)
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
            coordinator_bind_address=coordinator,  # or it would listen on every interface
        )
    except ValueError as error:
        raise ValueError(
            f"No cluster was found ({error}) Give --coordinator, --processes and --process-id."
        ) from None
