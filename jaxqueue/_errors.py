"""How jaxqueue says that a result stands but needs care. Bad input raises ValueError."""

import inspect
import warnings

LOST_PROCESS = "Another process was lost, so there is no result."
_NOT_THE_CALLER = ("jaxqueue", "jax", "contextlib")


class QueueWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it or to read it narrowly."""


def warn(message: str) -> str:
    """Issues a `QueueWarning` that points at the user's own line, and returns the message for a result."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_CALLER:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, QueueWarning, stacklevel=level)
    return message
