"""A parent process that reports how the command ended.

When a peer is lost, JAX aborts the process from C++, where Python can catch nothing. So a command that
joins others runs in a child, and the parent turns an abort into an exit status and one line.
"""

import contextlib
import os
import re
import signal
import sys
import threading
from typing import NoReturn

from jaxqueue._errors import LOST_PROCESS

PORT_IN_USE = "The coordinator's port is in use. Set another with --coordinator or JAX_COORDINATOR_PORT."
_INTERRUPT_SECONDS = 2  # for the child to tidy the terminal, which it cannot do while it waits in C++
_KEPT_BYTES = 1 << 16

# What JAX's last words mean: a pattern, the exit status, and the line to print. The first match counts.
_CAUSES = (
    (r"Failed to add port|Address already in use", 2, PORT_IN_USE),
    (
        r"(?s)DEADLINE_EXCEEDED.*RegisterTask",
        3,
        "Not all processes joined in time. Start each, with the same --coordinator and --processes.",
    ),
    (r"distributed service detected fatal errors|CoordinationService", 3, LOST_PROCESS),
)

_to_parent: int | None = None


def continue_in_child() -> None:
    """Return in a child process, while this one waits for it and exits. Call it before JAX starts threads.

    What the child's C++ libraries print goes to the parent, and so stays out of the result.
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


def report(status: int) -> None:
    """Tell the parent, if there is one, that the command has said all it has to, and has this status."""
    if _to_parent is not None:
        sys.stdout.flush()
        os.write(_to_parent, f"\0status {status}\0".encode())


def _end_with_parent(lifeline: int) -> None:
    os.read(lifeline, 1)  # returns when the parent has ended, by whatever signal
    os._exit(3)


def _supervise(child: int, from_child: int) -> NoReturn:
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
    status, message = outcome(code, printed.decode(errors="replace"))
    print(message, end="", file=sys.stderr, flush=True)
    os._exit(status)


def outcome(code: int, printed: str) -> tuple[int, str]:
    """The exit status and the message, from the child's own code and what its libraries printed."""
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
