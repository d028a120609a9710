"""`Fit`, the result of `fit`, and the ways in which its steps add to it."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple

from jaxqueue._estimate import Estimate
from jaxqueue._fitting.cycle import DemandCycle
from jaxqueue._fitting.demand.estimate import DemandEstimate
from jaxqueue._fitting.observed.gaps import Gaps
from jaxqueue._fitting.observed.trial import Trial
from jaxqueue._fitting.staffing.losses import Losses
from jaxqueue._fitting.staffing.rows import StaffingRow
from jaxqueue._logs.log import Floats, Log
from jaxqueue._model.queue import Queue
from jaxqueue._result import Result, Row, fields
from jaxqueue._scenario.scenario import Scenario
from jaxqueue._units import PrintedUnits


class Interval(NamedTuple):
    """An estimate with its 95% confidence interval."""

    value: float
    low: float
    high: float


@dataclasses.dataclass(frozen=True)
class FittedTimetable:
    """The periods of a repeating cycle, with the rates and the best price in each.

    Attributes:
        cycle: The cycle's length. A day starts at midnight, and a week at the midnight that begins Monday.
        starts: When each period starts. The last lasts until the first comes round.
        arrival_rates: Potential customers per unit time; 0 while closed, and None if not identified. For a
            log with no prices, these are the `joining_rates`.
        joining_rates: Customers who join an empty queue per unit time, at the latest price, or at each
            period's own if the hour determines it.
        prices: The best price in each period; None while closed, or if not identified.
        gain: What those prices earn beyond the best flat price, per unit time of the whole cycle.
    """

    cycle: float
    starts: tuple[float, ...]
    arrival_rates: tuple[Estimate | None, ...]
    joining_rates: tuple[Estimate | None, ...]
    prices: tuple[Interval | None, ...]
    gain: float | None = None


class FitEvidence(NamedTuple):
    """The log and the fitted model, kept for pricing, printing and plotting."""

    log: Log
    units: PrintedUnits
    busy_times: Floats
    """The time for which each customer took up a server: the service and the changeover."""
    service: dict[str, Any] | None
    """The law of the `busy_times`, as a scenario's [service] table."""
    cycle: DemandCycle | None = None
    demand: DemandEstimate | None = None
    gaps: Gaps | None = None
    """The gaps between the served. Those of `demand` may also hold the customers who gave up."""
    queue: Queue | None = None
    """The queue that was priced."""
    relative_gain: float | None = None
    """The share by which the best prices by period earn more than the best flat price."""
    trial: Trial = Trial.NONE
    """The way in which the prices varied."""
    goes_by_line: bool = False
    """Whether the number in the system explains who joined clearly better than the fitted wait does."""
    latest_revenue: float | None = None
    """The revenue at the latest price, in the units of `gain_over_latest`."""
    staffing: Callable[[], tuple[StaffingRow, ...] | None] | None = None
    """Simulates other numbers of servers, if the fit can be trusted to."""


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Fit(Result):
    """Estimates from a log, in its own unit of time. Whatever it cannot identify is None.

    Attributes:
        verdict: In words, the recommended price, or why there is none and what to do next.
        rows_used: Served customers in the log.
        rows_skipped: Rows that the reader left out.
        abandoned_used: How many of those left out had given up, and sharpened the estimates.
        servers: The number of servers, as given or as inferred.
        servers_from: How that number was arrived at.
        waiting_room: False if customers who find every server busy go away.
        places: The most customers that the system holds, those in service included, if that is limited.
        changeover: The mean time between one service and the next of a busy server.
        sittings: The number of stretches for which the queue was open.
        mean_service: The mean service time.
        mean_wait: The mean wait, as recorded if it was and otherwise as rebuilt.
        service: The `family` chosen for the service times, and their `mean`, `sd`, `median`, `p90`,
            `p99` and `max`.
        wait: The same figures for the waits, and whether they were `recorded`.
        arrival_rate: Potential customers per unit time, the paper's Λ, on average while open. If demand
            drifted, this and all that follows from it are at its level at the log's end.
        parameters: The joining function's parameters, by name. One that was fixed has no error.
        joining_rate: Customers who join an empty queue per unit time, at the latest price. A log with
            one price or none identifies this, where it cannot identify `arrival_rate`.
        recommended_price: The flat price that earns most: its `value`, between `low` and `high` with 95%
            confidence.
        gain_over_latest: The revenue that this price would add to that of the latest one, with its interval.
            It is per unit time of the whole cycle if there is a `timetable`, and otherwise while open.
        lost: Those whom the wait or a full house turned away: how many `customers`, their `share` of all who
            would have joined with no wait, and their number `by_hour` of the day. If the fit cannot tell,
            they are those whom the log marks as lost.
        price_is_rate: Whether prices are per unit of time in service, as the log's bills showed.
        timetable: If the arrival rate follows the clock: the `cycle`, the `starts` of its periods, their
            `arrival_rates`, `joining_rates` and best `prices`, and the `gain` over the flat price.
        exact: Whether the prices come from the exact solver, and not from simulation.
        warnings: The messages of the warnings that were raised, the most important first.
        scenario: The fitted queue, if every parameter is known or a price is recommended. It holds the
            timetable only if `cycle` or `periods` was given.
    """

    verdict: str = ""
    rows_used: int
    rows_skipped: int
    abandoned_used: int = 0
    servers: int | None
    servers_from: str
    waiting_room: bool | None
    places: int | None = None
    changeover: float
    sittings: int
    mean_service: float
    mean_wait: float | None
    service: Mapping[str, Any]
    wait: Mapping[str, Any]
    arrival_rate: Estimate | None = None
    parameters: Mapping[str, Estimate | None]
    joining_rate: Estimate | None = None
    recommended_price: Interval | None = None
    gain_over_latest: Interval | None = None
    lost: Losses | None = None
    price_is_rate: bool = False
    timetable: FittedTimetable | None = None
    exact: bool | None = None
    warnings: tuple[str, ...] = ()
    scenario: Scenario | None = dataclasses.field(default=None, repr=False)
    _evidence: FitEvidence = dataclasses.field(repr=False)

    _headline: ClassVar = ("rows_used", "servers", "arrival_rate", "recommended_price")

    @functools.cached_property
    def staffing(self) -> tuple[StaffingRow, ...] | None:
        """Rows for one server fewer, the same number and one more, or None if the log cannot tell.

        Each has `servers`, and estimates of `throughput`, `mean_wait`, `abandonment` and `throughput_change`
        at the latest price. They are simulated on first use. With one server there is no row for fewer.
        """
        return self._evidence.staffing() if self._evidence.staffing else None

    def _rows(self) -> Iterator[Row]:
        observed = fields(self, "rows_used", "servers", "mean_service", "mean_wait")
        row = observed | fields(self, "arrival_rate", "parameters", "joining_rate", "recommended_price")
        yield row | (fields(self, "timetable") if self.timetable else {})

    def _draw(self) -> Any:
        from jaxqueue._fitting.report.figure import fit_figure

        return fit_figure(self)


def amend(result: Fit, *warnings: str, **changes: Any) -> Fit:
    """Returns a copy of the result with these fields changed, and these warnings ahead of its own."""
    return dataclasses.replace(result, warnings=(*warnings, *result.warnings), **changes)


def refused(result: Fit, reason: str, *others: str) -> Fit:
    """Returns a copy whose verdict is no price, for this reason. The `others` become warnings."""
    verdict = f"No price is recommended. {reason}"
    return amend(result, verdict, *others, verdict=verdict)
