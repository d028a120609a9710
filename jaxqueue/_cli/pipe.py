"""What a command does when its reader has gone, as in `jaxqueue ... | head -1`."""

import os
import sys

STATUS = 141  # as a shell reports a process that SIGPIPE ended

is_closed = False


def give_up() -> None:
    """Note that standard output is closed, and drop what is still written to it, at exit too."""
    global is_closed
    is_closed = True
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
