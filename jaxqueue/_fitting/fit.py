"""`fit`, which takes a log through each step to a scenario and a recommended price."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxqueue._errors import warn
from jaxqueue._fitting.cycle import DemandCycle, cycle_of
from jaxqueue._fitting.demand.model import DemandModel, model_of
from jaxqueue._fitting.observed.bookings import sign_of_bookings
from jaxqueue._fitting.observed.gaps import Gaps, departures_of, gaps_of
from jaxqueue._fitting.observed.prices import PostedPrices, posted_prices
from jaxqueue._fitting.observed.servers import (
    Capacity,
    capacity_of,
    offered_waits,
    waits_of,
)
from jaxqueue._fitting.observed.service import fit_service, summary_of
from jaxqueue._fitting.observed.shifts import shifts_of
from jaxqueue._fitting.report import diagnostics, obstacles
from jaxqueue._fitting.report.findings import with_demand, with_staffing
from jaxqueue._fitting.report.recommendation import with_price, with_unpriced_scenario
from jaxqueue._fitting.report.result import Fit, FitEvidence, amend, refused
from jaxqueue._fitting.staffing.losses import marked_losses
from jaxqueue._logs.as_log import as_log
from jaxqueue._logs.derived.closures import sitting_starts
from jaxqueue._logs.log import Floats
from jaxqueue._logs.rounding import arrival_step
from jaxqueue._model.parameters import price_bounds, whole
from jaxqueue._units import PrintedUnits, seconds_in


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
    **reading: Any,
) -> Fit:
    """Estimate a queue from the customers it served: whom it loses, and what price would earn most.

    Args:
        log: A path, a data frame, or a `Log` from `read_log`.
        joining: "exponential", "power", or a formula in the price p, the wait v and in_system. Its other
            names are the parameters to estimate, as in "sigmoid(a - b*p - c*v)".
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
        seed: The seed of the simulations: of `staffing`, and of a queue with no exact solution.
        reading: Keywords of `read_log`, such as `keep` or `unit`, for a path or a data frame.
    """
    limits = None if bounds is None else price_bounds(bounds)
    seed, log = whole("--seed", seed, 0, 2**63 - 1), as_log(log, reading)
    with jax.enable_x64(), np.errstate(all="ignore"):
        # What the log shows without a model of demand.
        prices = posted_prices(log, price, posted)
        log, is_priced = prices.log, prices.log.price is not None
        model = model_of(joining, fix, guess, is_priced or bool(prices.obstacle), seconds_in(log.unit))
        capacity = capacity_of(log, servers, closed_after)
        model = model if is_priced else model.without_prices()
        model = model.with_form(has_waiting_room=bool(capacity.waiting_room), places=capacity.places)
        quoted = offered_waits(log, capacity)
        result, gaps = _describe(prices, capacity, quoted, model, cycle_of(log, cycle, periods), closed_after)

        # The estimate of demand, and the reasons why there can be no price, the most important first.
        unsized = None if capacity.servers else obstacles.unknown_servers(log)
        if outside := _outside_the_model(result, gaps, is_sized=servers is not None):
            result, reasons = outside[0], [outside[1], prices.obstacle]
        elif reason := obstacles.not_estimable(log, gaps, capacity, quoted):
            reasons = [reason, prices.obstacle, unsized]
        elif unsized and log.wait is None and not log.arrival_is_start:  # the waits would be an invention
            reasons = [unsized, prices.obstacle]
        else:
            waits = waits_of(log, capacity, quoted)
            departures = departures_of(log.arrival, waits, log.service, arrival_step(log))
            result, reason = with_demand(result, model, gaps, departures, drop_long_gaps=closed_after is None)
            result = with_staffing(result, quoted, seed)
            if (demand := result._evidence.demand) and not (is_priced or prices.obstacle):
                result, reason = with_unpriced_scenario(result), obstacles.no_prices(demand)
            reasons = [prices.obstacle, reason, unsized]
        if not outside:
            result = amend(result, *diagnostics.queue_warnings(log, capacity, quoted, result._evidence.units))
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
        places=capacity.servers if capacity.waiting_room is False else None,
        changeover=capacity.changeover,
        sittings=len(sittings),
        mean_service=mean_service,
        mean_wait=waits["mean"],
        service={"family": service and service["family"], **summary_of(log.service)},
        wait={"recorded": log.wait is not None, **waits},
        parameters=dict.fromkeys(model.form.names),
        lost=marked_losses(log),
        price_is_rate=prices.is_rate,
        warnings=log.warnings,
        _evidence=FitEvidence(log, units, busy_times, service, cycle),
    )
    paid = np.zeros(log.rows_used) if log.price is None else log.price
    return result, gaps_of(log.arrival, quoted, paid, sittings)


def _outside_the_model(result: Fit, gaps: Gaps, *, is_sized: bool) -> tuple[Fit, str] | None:
    """Returns the result and a reason if the arrivals were booked or the servers work in shifts, or None.

    A number of servers that was inferred then means nothing, and is dropped unless the user gave one.
    """
    log = result._evidence.log
    if sign := sign_of_bookings(log, gaps):
        reason, servers = obstacles.booked(sign), "not identified"
    elif shifts := shifts_of(log, result._evidence.cycle):
        reason, servers = obstacles.shifts(shifts), f"in shifts, {shifts}"
    else:
        return None
    result = amend(result, waiting_room=result.waiting_room or None, places=None)
    return result if is_sized else amend(result, servers=None, servers_from=servers, changeover=0.0), reason
