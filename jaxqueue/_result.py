"""What the results of all host functions share: a table, a figure and a short `repr`.

The commands import this before they know whether they need JAX, so it knows values only by their attributes.
"""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

if TYPE_CHECKING:
    import polars
    from matplotlib.figure import Figure

Row = Mapping[str, Any]
FIGURES = (
    *("revenue", "profit", "gradient", "throughput", "joining_fraction", "mean_wait", "utilization"),
    *("abandonment", "service_level"),
)


@dataclasses.dataclass(frozen=True)
class Period:
    """The figures of those who come in one period of the cycle, per unit of its own time.

    They are numbers from `solve` and estimates from `simulate`, and None if they are undefined.
    """

    start: float
    arrival_rate: float
    price: float
    revenue: Any
    profit: Any
    throughput: Any
    joining_fraction: Any
    mean_wait: Any
    utilization: Any
    """The share of this period that a server is busy, with whoever's work."""
    abandonment: Any
    service_level: Any


def period_rows(result: Any, whole: Row) -> Iterator[Row]:
    """The row for the whole cycle, which has no start, and then one for each period if there are any."""
    yield ({"start": None} if result.periods else {}) | dict(whole)
    yield from map(fields, result.periods or ())


class Result:
    """A dataclass that a host function returns."""

    _headline: ClassVar[tuple[str, ...]]  # what its `repr` shows
    _context: Any = None  # what its figure needs; not a field, so that `dataclasses.asdict` gives plain data

    def to_frame(self) -> "polars.DataFrame":
        """A flat Polars frame: what the command's `--out` saves as CSV."""
        import polars

        rows = [
            dict(cell for name, x in plain(row).items() for cell in _cells(name, x)) for row in self._rows()
        ]
        return polars.from_dicts(rows, infer_schema_length=None)

    def plot(self) -> "Figure":
        """A Matplotlib figure: what the command's `--out` saves as PNG."""
        from jaxqueue._plots.style import finished

        return finished(self._draw())

    def __repr__(self) -> str:
        shown = ((name, getattr(self, name)) for name in self._headline)
        return (
            f"{type(self).__name__}({', '.join(f'{name}={show(x)}' for name, x in shown if x is not None)})"
        )

    def _rows(self) -> Iterable[Row]:
        raise NotImplementedError

    def _draw(self) -> "Figure":
        raise NotImplementedError

    def _with_context(self, context: Any) -> Self:
        object.__setattr__(self, "_context", context)
        return self


def fields(result: Any, *names: str) -> dict[str, Any]:
    """These attributes by name; or with no names, all of a dataclass's public fields."""
    names = names or tuple(field.name for field in dataclasses.fields(result) if field.name[0] != "_")
    return {name: getattr(result, name) for name in names}


def plain(value: Any) -> Any:
    """What JSON can hold. A number that is not finite is undefined, and so None."""
    if hasattr(value, "waits") and hasattr(value, "prices"):  # a tariff
        return plain(value.prices)
    if hasattr(value, "starts") and hasattr(value, "values"):  # a timetable
        return plain(value.values)
    if dataclasses.is_dataclass(value):
        return plain(fields(value))
    if hasattr(value, "_asdict"):
        return plain(value._asdict())
    if isinstance(value, Mapping):
        return {str(key): plain(x) for key, x in value.items()}
    if hasattr(value, "tolist"):  # NumPy's arrays and numbers
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(x) for x in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def show(value: Any) -> str:
    """A value as text."""
    if isinstance(value, str | bool) or hasattr(value, "stderr"):  # an estimate
        return str(value)
    value = plain(value)
    if isinstance(value, list):
        return f"[{', '.join(map(show, value))}]"
    if isinstance(value, dict):
        return f"({', '.join(f'{name}={show(x)}' for name, x in value.items())})"
    if isinstance(value, float) and 999_999 < abs(value) < 1e15:  # a price, in some currencies
        return f"{value:.0f}"
    return "-" if value is None else f"{value:,}" if isinstance(value, int) else f"{value:.6g}"


def _cells(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict | list):
        for key, x in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _cells(name if key == "value" else f"{name}_{key}", x)
    else:
        yield name, value
