"""What `fit` returns."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, NamedTuple

from jaxqueue._estimate import Estimate
from jaxqueue._fitting.demand_model import Form
from jaxqueue._fitting.gaps import Gaps
from jaxqueue._logs.log import Floats, Log
from jaxqueue._result import Result, Row, fields
from jaxqueue._scenario.scenario import Scenario


class Interval(NamedTuple):
    """An estimate with its 95% confidence interval."""

    value: float
    low: float
    high: float


class FitData(NamedTuple):
    """The log and the fitted model, kept for plotting one against the other."""

    log: Log
    service: dict[str, Any] | None = None
    form: Form | None = None
    point: Floats | None = None
    gaps: Gaps | None = None


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Fit(Result):
    """Estimates from a log, in its own unit of time. Whatever it cannot identify is None.

    Attributes:
        rows_used: Customers in the log.
        rows_skipped: Rows that the reader left out.
        servers: As given, or as inferred.
        servers_from: How that number was arrived at.
        sittings: Stretches between which the queue was closed.
        mean_service: The mean service time.
        mean_wait: The mean wait, as recorded if it was and otherwise as rebuilt.
        service: The `family` chosen for the service times, and their `mean`, `sd`, `median`, `p90`,
            `p99` and `max`.
        wait: The same figures for the waits, and whether they were `recorded`.
        arrival_rate: Potential customers per unit time, the paper's Λ.
        parameters: Those of the joining function, by name. One that was fixed has no error.
        joining_rate: Customers who join an empty queue per unit time, at the latest price. A log with
            one price or none identifies this, where it cannot identify `arrival_rate`.
        recommended_price: The `value` that earns most, between `low` and `high` with 95% confidence.
        exact: Whether that price comes from the exact solver, and not from simulation.
        warnings: The messages of the warnings that were raised, the reader's among them.
        scenario: The fitted queue, if every parameter is known or a price is recommended.
    """

    rows_used: int
    rows_skipped: int
    servers: int
    servers_from: str
    sittings: int
    mean_service: float
    mean_wait: float
    service: Mapping[str, Any]
    wait: Mapping[str, Any]
    arrival_rate: Estimate | None = None
    parameters: Mapping[str, Estimate | None]
    joining_rate: Estimate | None = None
    recommended_price: Interval | None = None
    exact: bool | None = None
    warnings: tuple[str, ...] = ()
    scenario: Scenario | None = dataclasses.field(default=None, repr=False)
    _evidence: FitData = dataclasses.field(repr=False)

    _headline: ClassVar = ("rows_used", "servers", "arrival_rate", "recommended_price")

    def _rows(self) -> Iterator[Row]:
        observed = fields(self, "rows_used", "servers", "mean_service", "mean_wait")
        yield observed | fields(self, "arrival_rate", "parameters", "joining_rate", "recommended_price")

    def _draw(self) -> Any:
        from jaxqueue._fitting.fit_figure import fitted

        return fitted(self)


def amend(result: Fit, *warnings: str, **changes: Any) -> Fit:
    return dataclasses.replace(result, warnings=(*result.warnings, *warnings), **changes)
