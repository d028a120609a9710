"""Joining several processes into one run, and leaving it."""

import contextlib
import errno
import ipaddress
import os
import re
import socket
import sys
import threading
from typing import NoReturn

from jaxqueue._cli import supervisor
from jaxqueue._errors import warn

_HEARTBEAT_SECONDS = 20  # a process that is silent for this long is taken for dead, and ends the others
_JOIN_SECONDS = 300
_LEAVE_SECONDS = 3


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
    if processes is not None and not 0 <= (process_id or 0) < processes:
        raise ValueError(f"--process-id must be from 0 to one less than --processes, which is {processes}.")
    if coordinator is not None:
        check_coordinator(coordinator, listens=process_id == 0)
    supervisor.continue_in_child()
    import jax

    jax.config.update("jax_enable_preemption_service", False)  # which would catch SIGTERM and carry on
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            initialization_timeout=_JOIN_SECONDS,
            heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
            coordinator_bind_address=coordinator,  # or it would listen on every interface
        )
    except ValueError as error:
        raise ValueError(
            f"No cluster was found ({error}) Give --coordinator, --processes and --process-id."
        ) from None
    except RuntimeError as error:  # some builds of JAX raise this where others crash
        if "Failed to start RPC server" in str(error):
            raise ValueError(supervisor.PORT_IN_USE) from None
        raise


def check_coordinator(coordinator: str, listens: bool) -> None:
    """Refuse an address that this process must listen on and cannot, and warn of one that misleads."""
    host, _, port = coordinator.rpartition(":")
    if not (re.fullmatch(r"\S+:\d{1,5}", coordinator) and 0 < int(port) < 2**16):
        raise ValueError(f"--coordinator must be HOST:PORT, the address of process 0; got {coordinator!r}.")
    host = host.strip("[]")
    try:
        found = socket.getaddrinfo(host, int(port), type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        if not listens:  # the name may appear once process 0 has started
            return
        raise ValueError(f"--coordinator names {host}, which has no address. Check the name.") from None
    if listens:
        _check_listening(coordinator, [(family, address) for family, *_, address in found])
    addresses = [str(address[0]) for *_, address in found]
    is_meant = host.lower() == "localhost" or host in addresses
    if not is_meant and all(ipaddress.ip_address(address).is_loopback for address in addresses):
        warn(
            f"On this machine {host} is the loopback address {addresses[0]}, which no other machine can "
            f"reach. For a run on several, give {host} its network address in /etc/hosts."
        )


def _check_listening(coordinator: str, addresses: list[tuple[socket.AddressFamily, tuple]]) -> None:
    """JAX crashes if it can listen on none of a name's addresses."""
    failures = []
    for family, address in addresses:
        try:
            socket.create_server(address, family=family).close()
        except OSError as error:
            failures.append(os.strerror(error.errno or 0))
    if len(failures) == len(addresses) or os.strerror(errno.EADDRINUSE) in failures:
        raise ValueError(
            f"Process 0 cannot listen on {coordinator}: {'; '.join(sorted(set(failures)))}. "
            "Give --coordinator an address of its machine, and a port that is free."
        )


def leave_cluster(status: int) -> NoReturn:
    """Exit once the others are ready to, since they take a process that leaves before them for lost.

    After a failure they may be dead or far from ready, so the wait is short.
    """
    import jax

    def shut_down() -> None:
        with contextlib.suppress(RuntimeError):
            jax.distributed.shutdown()

    if status != 130:
        (thread := threading.Thread(target=shut_down, daemon=True)).start()
        thread.join(None if status in (0, 1) else _LEAVE_SECONDS)
    os._exit(status)
