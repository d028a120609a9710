"""Running one command in several processes: joining them, leaving, and reporting how the run ended.

When a peer is lost, JAX aborts the process from C++, where Python can catch nothing. So a command that joins
others forks first. The child does the work, and the parent turns an abort into an exit status and one line.
"""

import contextlib
import errno
import ipaddress
import os
import re
import signal
import socket
import sys
import threading
from typing import NoReturn

from jaxqueue._errors import LOST_PROCESS, warn

_HEARTBEAT_SECONDS = 20  # a process that is silent for this long is taken for dead, and ends the others
_JOIN_SECONDS = 300
_LEAVE_SECONDS = 3
_INTERRUPT_SECONDS = 2  # for the child to tidy the terminal, which it cannot do while it waits in C++
_KEPT_BYTES = 1 << 16

_PORT_IN_USE = "The coordinator's port is in use. Set another with --coordinator or JAX_COORDINATOR_PORT."

# What JAX prints as it aborts: a pattern, the exit status, and the line to show. The first match counts.
_CAUSES = (
    (r"Failed to add port|Address already in use", 2, _PORT_IN_USE),
    (
        r"(?s)DEADLINE_EXCEEDED.*RegisterTask",
        3,
        "Not all processes joined in time. Start each, with the same --coordinator and --processes.",
    ),
    (r"distributed service detected fatal errors|CoordinationService", 3, LOST_PROCESS),
)

_to_parent: int | None = None  # in the child, the pipe to its parent


def has_joined() -> bool:
    """Returns whether this process is one of several in a run, without importing JAX to find out."""
    return "jax" in sys.modules and sys.modules["jax"].distributed.is_initialized()


def is_first_process() -> bool:
    """Returns whether this is process 0 or the only process, and so the one that prints and saves."""
    return not has_joined() or sys.modules["jax"].process_index() == 0


def join_cluster(
    distributed: bool, coordinator: str | None, processes: int | None, process_id: int | None
) -> None:
    """Connects to the other processes if the flags ask for that. It must be called before JAX is imported."""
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
    _continue_in_child()
    import jax

    jax.config.update("jax_enable_preemption_service", False)  # that service would swallow SIGTERM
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
            raise ValueError(_PORT_IN_USE) from None
        raise


def check_coordinator(coordinator: str, listens: bool) -> None:
    """Raises ValueError if the address is malformed, or if this process `listens` on it and cannot.

    It warns if the host's name resolves to a loopback address, which other machines could not reach.
    """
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
    """Raises ValueError if the port is in use or none of the addresses can be bound, as JAX would crash."""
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
    """Exits with this status, after waiting for the other processes so that they do not report a crash.

    After a failure they may be dead or far from ready, so then the wait is short.
    """
    import jax

    def shut_down() -> None:
        with contextlib.suppress(RuntimeError):
            jax.distributed.shutdown()

    if status != 130:
        (thread := threading.Thread(target=shut_down, daemon=True)).start()
        thread.join(None if status in (0, 1) else _LEAVE_SECONDS)
    os._exit(status)


def _continue_in_child() -> None:
    """Forks, and returns only in the child. The parent waits for the child and then exits.

    It must be called before JAX starts any thread. What the child's C++ libraries print goes to the parent,
    and so stays out of the result.
    """
    global _to_parent
    if not hasattr(os, "fork"):
        return
    sys.stdout.flush()
    sys.stderr.flush()
    (from_child, to_parent), (lifeline, held) = os.pipe(), os.pipe()
    if child := os.fork():
        os.close(to_parent)
        _supervise(child, from_child)
    os.close(from_child)
    os.close(held)
    _to_parent = to_parent
    for number, name in ((1, "stdout"), (2, "stderr")):
        stream = getattr(sys, name)
        setattr(sys, name, open(os.dup(number), "w", 1, stream.encoding, stream.errors))  # noqa: SIM115
        os.dup2(to_parent, number)
    threading.Thread(target=_end_with_parent, args=(lifeline,), daemon=True).start()


def report_to_parent(status: int) -> None:
    """Tells the supervising parent, if any, that the command has finished printing and has this status."""
    if _to_parent is not None:
        sys.stdout.flush()
        os.write(_to_parent, f"\0status {status}\0".encode())


def _end_with_parent(lifeline: int) -> None:
    """Blocks until the parent has ended, which closes the pipe `lifeline`, and then ends the child too."""
    os.read(lifeline, 1)  # returns when the parent has ended, by whatever signal
    os._exit(3)


def _supervise(child: int, from_child: int) -> NoReturn:
    """Waits in the parent for the child to end, passing on any interrupt, and exits with its outcome."""

    def send(number: int) -> None:
        with contextlib.suppress(ProcessLookupError):
            os.kill(child, number)

    def interrupt(*_: object) -> None:
        send(signal.SIGINT)
        threading.Timer(_INTERRUPT_SECONDS, os._exit, [130]).start()

    if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:
        signal.signal(signal.SIGINT, interrupt)
    printed = b""
    while more := os.read(from_child, _KEPT_BYTES):
        printed = (printed + more)[-_KEPT_BYTES:]
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    status, message = child_outcome(code, printed.decode(errors="replace"))
    print(message, end="", file=sys.stderr, flush=True)
    os._exit(status)


def child_outcome(code: int, printed: str) -> tuple[int, str]:
    """Returns the command's exit status and message, from the child's exit code and what JAX printed."""
    if reported := re.search(r"\0status (\d+)\0", printed):
        return int(reported[1]), ""
    if -code in (signal.SIGINT, signal.SIGTERM):
        return 128 - code, ""
    if code != -signal.SIGKILL:
        for pattern, status, line in _CAUSES:
            if re.search(pattern, printed):
                return status, f"Error: {line}\n"
    ending = f"signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"status {code}"
    return 3, f"{printed}Error: This process ended with {ending}, so there is no result.\n"
