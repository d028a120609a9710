"""Shows progress on standard error, but only once a run has turned out to be long."""

import sys
import threading
import time
from typing import Any, Self

_QUIET_SECONDS = 2.0  # before a bar appears on a terminal
_LOG_SECONDS = 15.0  # between lines, where standard error is a file or a pipe


class Cancelled(Exception):
    """Raised in a worker thread when the run has ended early, so that its job stops too."""


class Progress:
    """Counts the work that several threads have done, as a context manager around the run.

    On a terminal it shows a bar, which it removes at the end. Elsewhere it prints a line now and then.
    """

    def __init__(self, label: str, total: float, shown: bool) -> None:
        self._label, self._total, self._shown = label, total, shown
        self._done, self._cancelled, self._lock = 0.0, False, threading.Lock()
        self._terminal = sys.stderr is not None and sys.stderr.isatty()
        self._due = time.monotonic() + (_QUIET_SECONDS if self._terminal else _LOG_SECONDS)
        self._bar: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._cancelled = True
            if self._bar is not None:
                self._bar.stop()

    def advance(self, amount: float) -> None:
        """Adds to the work done. Raises `Cancelled` if the run has ended, as after an interrupt."""
        with self._lock:
            if self._cancelled:
                raise Cancelled
            self._done += amount
            if self._shown and time.monotonic() > self._due:
                self._show(min(self._done / self._total, 1.0))

    def _show(self, share: float) -> None:
        """Shows that this share of the work is done: as a line, or on the bar, which it starts if needed."""
        if not self._terminal:
            print(f"{self._label}: {share:.0%}", file=sys.stderr, flush=True)
            self._due = time.monotonic() + _LOG_SECONDS
            return
        if self._bar is None:
            from rich.console import Console
            from rich.progress import Progress as Bar

            self._bar = Bar(console=Console(stderr=True), transient=True)
            self._bar.add_task(self._label, total=1.0)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=share)
