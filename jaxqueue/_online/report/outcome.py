"""What `learn` and `study` return."""

import dataclasses
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from jaxqueue._estimate import Estimate
from jaxqueue._learners.contract import Learner
from jaxqueue._model.parameters import whole
from jaxqueue._model.price import entry_names
from jaxqueue._online.report.customer_log import CustomerSource, log_text
from jaxqueue._result import Result, Row, fields, show
from jaxqueue._text import write_atomically

_MOST_LOG_ROWS = 5 * 10**6
_INHERITED = {field.name for field in dataclasses.fields(Learner)}  # the fields that every learner has
_LABELS = {"bounds.0": "min", "bounds.1": "max"}


class Spread(NamedTuple):
    """A mean and a standard deviation over replications; the latter is None if there is only one."""

    mean: Any
    sd: Any


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Learning(Result):
    """Replications of a learner's run. A tariff or a timetable gives prices and gradients a last axis.

    A replication that reaches the horizon, or stalls, keeps its last price in windows of no length.
    """

    method: str
    prices: np.ndarray
    """(replications, iterations + 1): the prices charged, from the first on."""
    times: np.ndarray
    """(replications, iterations + 1): the time at which each of `prices` was set."""
    gradients: np.ndarray | None
    """(replications, iterations): each window's pathwise gradient, 0 if nobody joined in it. None for a
    learner with no joining function."""
    customers: np.ndarray
    """(replications, iterations): how many joined in each window."""
    final_price: Spread
    """The mean and the standard deviation of `final_prices`."""
    elapsed: float | None
    """The mean simulated time; None, like the regrets, if a replication stalled for ever."""
    optimal_price: Any
    optimal_profit: float | None
    reference: str | None
    """What the optimum and the regrets rest on: "exact", "simulated", or None if they are unknown."""
    regret: Estimate | None
    """What was lost by charging other prices than the best, at their long-run profits."""
    realized_regret: Estimate | None
    """The best long-run profit over the same time, less what was really earned. The errors of both regrets
    include those of a simulated optimum."""
    regrets: np.ndarray | None
    """(replications, iterations + 1): the `regret` so far at each of `times`."""
    realized_regrets: np.ndarray | None
    """(replications, iterations + 1): the `realized_regret` so far at each of `times`."""
    warnings: tuple[str, ...]
    _source: CustomerSource = dataclasses.field(repr=False)
    final_prices: np.ndarray | None = None
    """(replications,): what each learner holds to be best at the end, which `final_price` sums up."""

    _headline: ClassVar = ("method", "final_price", "optimal_price", "regret")

    def save_log(self, path: str | PathLike[str], replication: int = 0) -> None:
        """Write one replication's customers as a CSV file in full precision, for `read_log`."""
        replication = whole("replication", replication, 0, len(self.prices) - 1)
        if (rows := self.customers[replication].sum()) > _MOST_LOG_ROWS:
            raise ValueError(
                f"The log would have {rows:,} rows; shorten the run to {_MOST_LOG_ROWS:,} customers."
            )
        own = (x[replication] for x in (self.prices, self.times, self.customers))
        write_atomically(Path(path), log_text(self._source, replication, *own).encode())

    def _rows(self) -> Iterator[Row]:
        paths = {"time": self.times, "regret": self.regrets, "realized_regret": self.realized_regrets}
        for k in range(self.prices.shape[1]):
            low, high = np.quantile(prices := self.prices[:, k], [0.1, 0.9], axis=0)
            means = {name: None if x is None else x[:, k].mean() for name, x in paths.items()}
            yield {"iteration": k, "price": {"mean": prices.mean(axis=0), "q10": low, "q90": high}} | means

    def _draw(self) -> Any:
        from jaxqueue._plots.runs import learning

        return learning(self, entry_names(self._source.start), profit_stderr=self._context)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study(Result):
    """Runs of `learn` over a grid."""

    rows: tuple[Learning, ...]
    settings: tuple[dict[str, Any], ...]
    """For each row, the arguments that were lists. The last of them varies fastest."""

    @property
    def best(self) -> int:
        """The number of the row with the least regret."""
        if not any(row.regret for row in self.rows):
            raise ValueError("No row has a regret: see their warnings.")
        return int(np.argmin([row.regret.value if row.regret else np.inf for row in self.rows]))

    def __repr__(self) -> str:
        if not any(row.regret for row in self.rows):
            return f"Study({len(self.rows)} rows)"
        label, regret = self._labels()[self.best], self.rows[self.best].regret
        return f"Study({len(self.rows)} rows, best: {label}, regret={regret})"

    def _described(self) -> list[dict[str, Any]]:
        """Returns each row's settings as numbers and text, with a learner's fields where they differ."""
        rows = [
            dict(cell for name, x in settings.items() for cell in _cells(name, x))
            for settings in self.settings
        ]
        names = dict.fromkeys(name for row in rows for name in row)
        varied = [name for name in names if len({show(row.get(name)) for row in rows}) > 1]
        varied = [name for name in varied if name.split(".")[0] not in _INHERITED or _differs(name, rows)]
        mixed = {name for name in varied if any(isinstance(row.get(name), str) for row in rows)}
        return [
            {name: show(row.get(name)) if name in mixed else row.get(name) for name in varied} for row in rows
        ]

    def _labels(self) -> list[str]:
        """Returns a short name for each row, made from the settings in which it differs from others."""
        rows = self._described()
        names = [name for name in rows[0] if name in self.settings[0] or _differs(name, rows)]

        def label(row: dict[str, Any]) -> str:
            telling = {name: row[name] for name in names if row[name] is not None}
            return ", ".join(f"{_LABELS.get(name, name)}={show(x)}" for name, x in telling.items())

        return [label(row) or f"row {i}" for i, row in enumerate(rows)]

    def _rows(self) -> Iterator[Row]:
        for i, (settings, row) in enumerate(zip(self._described(), self.rows, strict=True)):
            yield (
                {"row": i}
                | settings
                | fields(row, "method", "final_price", "regret", "realized_regret", "elapsed")
            )

    def _draw(self) -> Any:
        from jaxqueue._plots.runs import study

        return study(self.rows, self._labels())


def _differs(name: str, rows: list[dict[str, Any]]) -> bool:
    """Returns whether the rows that have this setting disagree on it."""
    return len({show(row[name]) for row in rows if row.get(name) is not None}) > 1


def _cells(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yields the columns and values that show one setting in a table. A learner adds its own numbers."""
    if isinstance(value, Learner):
        yield name, value.name
        for path, leaf in jax.tree.leaves_with_path(value):
            if np.ndim(leaf) == 0 and not isinstance(leaf, jax.Array):
                yield jax.tree_util.keystr(path, simple=True, separator="."), np.asarray(leaf).item()
    elif name != "optimizer":  # which has nothing to show
        yield (
            name,
            getattr(value, "__name__", "function") if callable(value) and not entry_names(value) else value,
        )
