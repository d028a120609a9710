"""`fit`, which takes a log through each step to a scenario and a recommended price."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxqueue._errors import warn
from jaxqueue._estimate import Estimate
from jaxqueue._fitting.cycle import CLOSED, CONSTANT, DemandCycle, cycle_of
from jaxqueue._fitting.demand.abandonment import with_abandonment
from jaxqueue._fitting.demand.estimate import DemandEstimate
from jaxqueue._fitting.demand.model import RATE, DemandModel, model_of
from jaxqueue._fitting.observed.gaps import Gaps, gaps_of
from jaxqueue._fitting.observed.prices import PostedPrices, posted_prices
from jaxqueue._fitting.observed.servers import Capacity, capacity_of, offered_waits, waits_of
from jaxqueue._fitting.observed.service import fit_service, summary_of
from jaxqueue._fitting.periods.hourly_demand import fit_hourly_demand
from jaxqueue._fitting.report import obstacles
from jaxqueue._fitting.report.diagnostics import demand_warnings, estimate_warnings, queue_warnings
from jaxqueue._fitting.report.recommendation import with_price, with_unpriced_scenario
from jaxqueue._fitting.report.result import Fit, FitEvidence, FittedTimetable, amend, refused
from jaxqueue._logs.as_log import as_log
from jaxqueue._logs.derived.closures import sitting_starts
from jaxqueue._logs.log import Floats
from jaxqueue._logs.units import PrintedUnits, seconds_in
from jaxqueue._model.parameters import price_bounds, whole

_SEEN_ONCE = (
    "The log covers only one cycle, so nothing shows that its timetable repeats, and the times outside it "
    "are taken for closed. Log more."
)


def fit(
    log: Any,
    *,
    joining: str = "exponential",
    servers: int | None = None,
    fix: Mapping[str, float | str] | None = None,
    guess: Mapping[str, float | str] | None = None,
    price: float | None = None,
    posted: bool = False,
    bounds: Sequence[float] | None = None,
    cycle: str | float | None = None,
    periods: str | Sequence[str | float] | None = None,
    closed_after: float | None = None,
    seed: int = 0,
) -> Fit:
    """Estimate a queue from the customers it served, by maximum likelihood, and recommend a price.

    Args:
        log: A path, a data frame, or a `Log` from `read_log`, which has the options for reading.
        joining: "exponential", "power", or a formula in the price p and the wait v. Its other names
            are the parameters to estimate, as in "sigmoid(a - b*p - c*v)".
        servers: How many serve at once. By default inferred, if the log can tell.
        fix: Values that are known, of parameters or of "arrival_rate": numbers in the log's unit, or
            rates such as "15/hour".
        guess: Values from which to search as well. They are rarely needed.
        price: What everyone paid, for a log that records no price.
        posted: Each price was on show from when the customer before joined, even if it looks like a bill.
        bounds: The lowest and the highest price to recommend, and the scenario's range.
        cycle: The time after which the arrival rate repeats: "day", "week", a length in the log's unit, or
            "none". By default a day and a week are tried, if the log has clock times.
        periods: When the cycle's periods start, as in ["8:00", "11:00"], ["Sat 10:00"] or numbers in the
            log's unit. By default those that the log supports.
        closed_after: A longer gap between arrivals means that the queue was closed. By default that is
            judged from the other gaps.
        seed: The seed of the simulation that prices a queue with no exact solution.
    """
    limits = None if bounds is None else price_bounds(bounds)
    seed, log = whole("--seed", seed, 0, 2**63 - 1), as_log(log)
    with jax.enable_x64(), np.errstate(all="ignore"):
        # What the log shows without a model of demand.
        prices = posted_prices(log, price, posted)
        log, is_priced = prices.log, prices.log.price is not None
        model = model_of(joining, fix, guess, is_priced or bool(prices.bill), seconds_in(log.unit))
        capacity = capacity_of(log, servers, closed_after)
        form = dataclasses.replace(model.form, has_waiting_room=bool(capacity.waiting_room))
        model = dataclasses.replace(model if is_priced else model.without_prices(), form=form)
        quoted = offered_waits(log, capacity)
        result, gaps = _describe(prices, capacity, quoted, model, cycle_of(log, cycle, periods), closed_after)

        # The estimate of demand, and the reasons why there can be no price, the most important first.
        bill = prices.bill and obstacles.bill(prices.bill)
        unsized = None if capacity.servers else obstacles.unknown_servers(log)
        if reason := obstacles.not_estimable(log, gaps, capacity):
            reasons = [reason, bill, unsized]
        elif unsized and log.wait is None and not log.arrival_is_start:  # the waits would be an invention
            reasons = [unsized, bill]
        else:
            result, reason = _estimate(result, model, gaps, prices, drop_long_gaps=closed_after is None)
            reasons = [bill, reason, unsized]
        result = amend(result, *queue_warnings(log, capacity, quoted, result._evidence.units))

        if not (is_priced or bill):
            result = with_unpriced_scenario(result)
        result = refused(result, *filter(None, reasons)) if any(reasons) else with_price(result, limits, seed)
    for message in result.warnings:
        warn(message)
    return result


def _describe(
    prices: PostedPrices,
    capacity: Capacity,
    quoted: Floats,
    model: DemandModel,
    cycle: DemandCycle | None,
    closed_after: float | None,
) -> tuple[Fit, Gaps]:
    """Returns a `Fit` with only the figures that need no model of demand, and the log's gaps."""
    log = prices.log
    sittings = sitting_starts(log, capacity.servers or 1, closed_after, quoted)
    waits, busy_times = summary_of(waits_of(log, capacity, quoted)), log.service + capacity.changeover
    service = fit_service(busy_times) if log.service.any() else None
    mean_service = float(log.service.mean())
    units = PrintedUnits.suiting(log.unit, mean_service, price_is_rate=prices.is_rate)
    result = Fit(
        rows_used=log.rows_used,
        rows_skipped=log.rows_skipped,
        servers=capacity.servers,
        servers_from=capacity.source,
        waiting_room=capacity.waiting_room,
        changeover=capacity.changeover,
        sittings=len(sittings),
        mean_service=mean_service,
        mean_wait=waits["mean"],
        service={"family": service and service["family"], **summary_of(log.service)},
        wait={"recorded": log.wait is not None, **waits},
        parameters=dict.fromkeys(model.form.names),
        price_is_rate=prices.is_rate,
        warnings=log.warnings,
        _evidence=FitEvidence(log, units, busy_times, service, cycle),
    )
    paid = np.zeros(log.rows_used) if log.price is None else log.price
    return result, gaps_of(log.arrival, quoted, paid, sittings)


def _estimate(
    result: Fit, model: DemandModel, gaps: Gaps, prices: PostedPrices, *, drop_long_gaps: bool
) -> tuple[Fit, str | None]:
    """Returns the result with its estimates of demand, and a reason why it can have no price, or None."""
    log, units, cycle = result._evidence.log, result._evidence.units, result._evidence.cycle
    if not result.waiting_room and obstacles.is_back_to_back(gaps, log):
        return amend(result, waiting_room=None), obstacles.HIDDEN_QUEUE
    served, is_confounded = fit_hourly_demand(model, gaps, cycle, result.mean_service, drop_long_gaps)
    if not result.waiting_room and obstacles.hides_a_queue(served, log):
        return amend(result, waiting_room=None), obstacles.HIDDEN_QUEUE
    demand, unused = served, list[str]()
    if log.abandoned is not None and len(log.abandoned.line) and result.servers:
        demand, unused = with_abandonment(served, log, units)
    if cycle:  # the search has settled whether it is a day or a week
        periods = served.gaps.periods
        cycle = dataclasses.replace(
            cycle, days=1 if periods is CONSTANT else round(periods.cycle / cycle.day)
        )

    estimates, timetable = demand.estimates(), _timetable(demand, cycle, is_confounded, log.price is None)
    closings = (gaps.closed & served.gaps.closed) | served.gaps.spans_closed_hours
    result = amend(
        result,
        *demand_warnings(log, served, cycle),
        *estimate_warnings(log, demand, served.gaps),
        *unused,
        *([_SEEN_ONCE] if timetable and np.ptp(log.arrival) < timetable.cycle else []),
        abandoned_used=len(demand.gaps.length) - len(gaps.length),
        sittings=1 + int(closings.sum()) if drop_long_gaps else result.sittings,
        arrival_rate=estimates.pop(RATE),
        parameters=estimates,
        joining_rate=demand.rate(of_joining=True),
        timetable=timetable,
        _evidence=result._evidence._replace(cycle=cycle, demand=demand, gaps=served.gaps),
    )
    if is_confounded and cycle:
        return result, obstacles.confounded(log, demand.gaps.periods, cycle, units)
    return result, obstacles.no_prices(demand, log) if log.price is None and not prices.bill else None


def _timetable(
    demand: DemandEstimate, cycle: DemandCycle | None, is_confounded: bool, is_unpriced: bool
) -> FittedTimetable | None:
    """Returns the rates by period, or None if they do not differ and the user asked for no periods."""
    periods = demand.gaps.periods
    if cycle is None:
        return None
    is_wanted = cycle.starts is not None or (cycle.is_given and not periods.is_open.all())
    if not (is_wanted or is_confounded or demand.varies):
        return None

    def rates(of_joining: bool) -> tuple[Estimate | None, ...]:
        found = {level: demand.rate(level, of_joining=of_joining) for level in range(len(periods.weights))}
        return tuple(Estimate(0.0, 0.0) if level == CLOSED else found[level] for level in periods.levels)

    starts = tuple(periods.starts.tolist())
    return FittedTimetable(periods.cycle, starts, rates(is_unpriced), rates(True), (None,) * len(starts))
