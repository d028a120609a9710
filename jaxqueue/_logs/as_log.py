"""A `Log` from whatever `fit` and `advise` are given. Polars is imported only if there is reading to do."""

from typing import Any

from jaxqueue._logs.log import Log


def as_log(source: Any) -> Log:
    """A `Log` as it is, or whatever `read_log` reads without options."""
    if isinstance(source, Log):
        return source
    from jaxqueue._logs.read import read_log

    return read_log(source)
