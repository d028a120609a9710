"""How jaxqueue says that a result stands but needs care. Bad input raises ValueError."""

import inspect
import warnings
from pathlib import Path

LOST_PROCESS = "Another process was lost, so there is no result."


class QueueWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it or to read it narrowly."""


def warn(message: str) -> str:
    """Warn at the caller's line outside this package, and hand the message back for the result."""
    package, level, frame = str(Path(__file__).parent), 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, QueueWarning, stacklevel=level)
    return message
