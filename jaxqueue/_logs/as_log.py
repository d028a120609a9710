"""The conversion of what `fit` and `advise` are given to a `Log`.

It stands apart from `read.py` so that Polars is imported only if there is reading to do.
"""

import inspect
from collections.abc import Mapping
from typing import Any

from jaxqueue._logs.log import Log
from jaxqueue._model.parameters import suggest


def as_log(source: Any, reading: Mapping[str, Any]) -> Log:
    """Returns `source` if it is a `Log`, and otherwise reads it with these keywords of `read_log`."""
    if isinstance(source, Log) and not reading:
        return source
    from jaxqueue._logs.read import read_log

    known = list(inspect.signature(read_log).parameters)[1:]
    for name in reading:
        if name not in known:
            raise TypeError(f"There is no keyword argument {name!r}.{suggest(name, known)}")
        if isinstance(source, Log):
            raise ValueError(f"{name} says how to read a file, and this Log is read. Give it to read_log.")
    return read_log(source, **reading)
