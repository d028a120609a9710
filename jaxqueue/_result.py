"""What the results of `solve`, `simulate`, `learn` and the rest share: a table, a figure and a `repr`.

The commands import this module before they know whether they need JAX. So it imports none of the library's
classes, and recognises a tariff, a timetable or an estimate by its attributes.
"""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

if TYPE_CHECKING:
    import polars
    from matplotlib.figure import Figure

Row = Mapping[str, Any]
# The long-run figures that `solve` and `simulate` report, in the order in which they are shown.
# In a table the later ones come after a result's own columns.
MAIN_FIGURES = ("revenue", "profit", "gradient", "throughput", "joining_fraction", "mean_wait", "utilization")
LATER_FIGURES = ("abandonment", "service_level", "mean_waiting")
FIGURES = MAIN_FIGURES + LATER_FIGURES
PERIOD_FIGURES = tuple(name for name in FIGURES if name not in ("gradient", "mean_waiting"))


@dataclasses.dataclass(frozen=True)
class Period:
    """The figures for the customers who come in one period of a cycle, per unit of that period's time.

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
    """The share of this period for which a server is busy, even with customers who came earlier."""
    abandonment: Any
    service_level: Any


def period_rows(result: Any, whole: Row) -> Iterator[Row]:
    """Yields the rows of a result's table: `whole` for the whole cycle, then one for each period if any."""
    yield ({"start": None} if result.periods else {}) | dict(whole)
    yield from map(fields, result.periods or ())


class Result:
    """The base of the dataclasses that `solve`, `simulate`, `learn` and the other top-level calls return.

    A subclass sets `_headline`, and writes `_rows` and `_draw`.
    """

    _headline: ClassVar[tuple[str, ...]]
    """The fields that `repr` shows."""
    _context: Any = None
    """What `_draw` needs beyond the fields. It is no field itself, so `dataclasses.asdict` leaves it out."""

    def to_frame(self) -> "polars.DataFrame":
        """Returns the result as a flat Polars frame, which is what the command's `--out` saves as CSV."""
        import polars

        rows = [
            dict(cell for name, x in plain(row).items() for cell in _flat_cells(name, x))
            for row in self._rows()
        ]
        return polars.from_dicts(rows, infer_schema_length=None)

    def plot(self) -> "Figure":
        """Returns a Matplotlib figure of the result, which is what the command's `--out` saves as PNG."""
        from jaxqueue._plots.style import finished

        return finished(self._draw())

    def __repr__(self) -> str:
        shown = ((name, getattr(self, name)) for name in self._headline)
        return (
            f"{type(self).__name__}({', '.join(f'{name}={show(x)}' for name, x in shown if x is not None)})"
        )

    def _rows(self) -> Iterable[Row]:
        """Returns the rows of the result's table. A value in a row may be nested, as an estimate is."""
        raise NotImplementedError

    def _draw(self) -> "Figure":
        """Returns the result's figure, to which `plot` adds the legends."""
        raise NotImplementedError

    def _with_context(self, context: Any) -> Self:
        """Attaches what the figure needs to this frozen result, and returns the result."""
        object.__setattr__(self, "_context", context)
        return self


def fields(result: Any, *names: str) -> dict[str, Any]:
    """Returns the named attributes as a dict, or all of a dataclass's public fields if none is named."""
    names = names or tuple(field.name for field in dataclasses.fields(result) if field.name[0] != "_")
    return {name: getattr(result, name) for name in names}


def if_asked(result: Any, name: str) -> dict[str, Any]:
    """Returns a dict of this one attribute, which is empty if it is None because nobody asked for it."""
    return {} if getattr(result, name) is None else fields(result, name)


def maximised(result: Any) -> Any:
    """Returns the result's objective if it was given one, and otherwise its profit."""
    return result.profit if result.objective is None else result.objective


def plain(value: Any) -> Any:
    """Returns the value as the dicts, lists and scalars that JSON can hold.

    A tariff or a timetable becomes the list of its values, and any other function its name. A number that
    is not finite becomes None.
    """
    if hasattr(value, "waits") and hasattr(value, "prices"):  # a tariff
        return plain(value.prices)
    if hasattr(value, "starts") and hasattr(value, "values"):  # a timetable
        return plain(value.values)
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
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
    """Returns a value as a command prints it: floats to six digits, and "-" for what is undefined."""
    if isinstance(value, str | bool) or hasattr(value, "stderr"):  # an estimate
        return str(value)
    value = plain(value)
    if isinstance(value, str):
        return value
    if isinstance(value, list):
        return f"[{', '.join(map(show, value))}]"
    if isinstance(value, dict):
        return f"({', '.join(f'{name}={show(x)}' for name, x in value.items())})"
    if isinstance(value, float) and 999_999 < abs(value) < 1e15:  # no exponent for a price in millions
        return f"{value:.0f}"
    return "-" if value is None else f"{value:,}" if isinstance(value, int) else f"{value:.6g}"


def _flat_cells(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yields the column names and scalars that a nested value becomes, as `revenue` and `revenue_stderr`."""
    if isinstance(value, dict | list):
        for key, x in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _flat_cells(name if key == "value" else f"{name}_{key}", x)
    else:
        yield name, value
