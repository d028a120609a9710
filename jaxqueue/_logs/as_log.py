"""The conversion of what `fit` and `advise` are given to a `Log`.

It stands apart from `read.py` so that Polars is imported only if there is reading to do.
"""

from typing import Any

from jaxqueue._logs.log import Log


def as_log(source: Any) -> Log:
    """Returns `source` if it is a `Log`, and otherwise reads it with the default options."""
    if isinstance(source, Log):
        return source
    from jaxqueue._logs.read import read_log

    return read_log(source)
