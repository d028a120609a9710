"""`fit`, which takes a log through each step to a scenario and a recommended price."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxqueue._errors import warn
from jaxqueue._estimate import Estimate
from jaxqueue._fitting.cycle import CLOSED, CONSTANT, DemandCycle, cycle_of
from jaxqueue._fitting.demand.abandonment import with_abandonment
from jaxqueue._fitting.demand.drift import drift_prior
from jaxqueue._fitting.demand.estimate import DemandEstimate
from jaxqueue._fitting.demand.likelihood import rescaled_gaps
from jaxqueue._fitting.demand.line import count_explains_better, room_fills, without_needless_wait
from jaxqueue._fitting.demand.maximisation import LARGE_SAMPLE, Impossible
from jaxqueue._fitting.demand.model import RATE, DemandModel, model_of
from jaxqueue._fitting.observed.bookings import REGULAR, are_too_steady, sign_of_bookings
from jaxqueue._fitting.observed.gaps import Departures, Gaps, departures_of, gaps_of
from jaxqueue._fitting.observed.prices import PostedPrices, posted_prices
from jaxqueue._fitting.observed.servers import (
    Capacity,
    capacity_of,
    offered_waits,
    unexplained_waits,
    waits_of,
)
from jaxqueue._fitting.observed.service import fit_service, summary_of
from jaxqueue._fitting.observed.shifts import shifts_of
from jaxqueue._fitting.observed.trial import Trial, trial_of
from jaxqueue._fitting.periods.hourly_demand import HourlyDemand, fit_hourly_demand
from jaxqueue._fitting.report import diagnostics, obstacles
from jaxqueue._fitting.report.recommendation import with_price, with_unpriced_scenario
from jaxqueue._fitting.report.result import Fit, FitEvidence, FittedTimetable, amend, refused
from jaxqueue._fitting.staffing.losses import losses_of, marked_losses
from jaxqueue._fitting.staffing.rows import MOST_SERVERS, LoggedQueue, staffing_rows
from jaxqueue._logs.as_log import as_log
from jaxqueue._logs.derived.closures import sitting_starts
from jaxqueue._logs.log import Floats
from jaxqueue._logs.rounding import arrival_step
from jaxqueue._model.parameters import price_bounds, whole
from jaxqueue._units import DAY, PrintedUnits, seconds_in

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
            departures = departures_of(
                log.arrival, waits_of(log, capacity, quoted), log.service, arrival_step(log)
            )
            result, reason = _estimate(result, model, gaps, departures, drop_long_gaps=closed_after is None)
            result = _with_staffing(result, quoted, seed)
            reasons = [prices.obstacle, reason, unsized]
        if not outside:
            result = amend(result, *diagnostics.queue_warnings(log, capacity, quoted, result._evidence.units))

        if not (is_priced or prices.obstacle):
            result = with_unpriced_scenario(result)
            if (demand := result._evidence.demand) and not reasons[1]:
                reasons[1] = obstacles.no_prices(demand)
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


def _fit_served(
    result: Fit, model: DemandModel, gaps: Gaps, departures: Departures, drop_long_gaps: bool
) -> HourlyDemand:
    """Returns the estimate of a steady demand from those served, with a limit on the room if it is needed."""
    form, cycle = model.form, result._evidence.cycle
    followed = gaps.following(departures if form.places or form.reads_count else None)
    found = fit_hourly_demand(model, followed, cycle, result.mean_service, drop_long_gaps)
    if form.places and not room_fills(found.demand):
        return _fit_served(result, model.with_form(places=None), gaps, departures, drop_long_gaps)
    return found


def _estimate(
    result: Fit, model: DemandModel, gaps: Gaps, departures: Departures, *, drop_long_gaps: bool
) -> tuple[Fit, str | None]:
    """Returns the result with its estimates of demand, and a reason why it can have no price, or None."""
    log, units, cycle = result._evidence.log, result._evidence.units, result._evidence.cycle
    hidden = amend(result, waiting_room=None, places=None), obstacles.HIDDEN_QUEUE
    if not result.waiting_room and obstacles.is_back_to_back(gaps, log):
        return hidden
    try:
        served, is_confounded = _fit_served(result, model, gaps, departures, drop_long_gaps)
    except Impossible:
        if model.form.formula or not model.free[:-1].all():  # then the user's options are the likely cause
            raise
        return result, obstacles.NO_FIT
    if not result.waiting_room and obstacles.hides_a_queue(served, log):
        return hidden
    latest = served.gaps.take(slice(-LARGE_SAMPLE, None))
    if are_too_steady(latest, rescaled_gaps(served.model.form, served.point, latest)):
        return result, obstacles.booked(REGULAR)
    trial, day = trial_of(served.gaps), cycle.day if cycle else DAY if log.clock else None
    may_mislead = trial in (Trial.ONE_CHANGE, Trial.STEPS)
    served = served.drifting(drift_prior(gaps, day, is_known=not model.free[0], may_mislead=may_mislead))
    demand, notes = served, list[str]()
    if log.abandoned is not None and len(log.abandoned.line) and result.servers:
        demand, notes = with_abandonment(served, log, units)
    demand = without_needless_wait(demand)
    by_line = (
        bool(result.waiting_room) and not model.form.reads_count and count_explains_better(served, departures)
    )
    notes += [diagnostics.count_warning(result.servers or 1)] * by_line
    if cycle:  # the search has settled whether it is a day or a week
        periods = served.gaps.periods
        cycle = dataclasses.replace(
            cycle, days=1 if periods is CONSTANT else round(periods.cycle / cycle.day)
        )

    estimates, timetable = demand.estimates(), _timetable(demand, cycle, is_confounded, log.price is None)
    closings = (gaps.closed & served.gaps.closed) | served.gaps.spans_closed_hours
    result = amend(
        result,
        *notes,
        *diagnostics.demand_warnings(log, served, cycle),
        *diagnostics.drift_warnings(demand, cycle),
        *diagnostics.estimate_warnings(log, demand, served.gaps),
        *([_SEEN_ONCE] if timetable and np.ptp(log.arrival) < timetable.cycle else []),
        abandoned_used=len(demand.gaps.length) - len(gaps.length),
        sittings=1 + int(closings.sum()) if drop_long_gaps else result.sittings,
        places=demand.model.form.places or result.places,
        arrival_rate=estimates.pop(RATE),
        parameters=estimates,
        joining_rate=demand.rate(of_joining=True),
        timetable=timetable,
        _evidence=result._evidence._replace(
            cycle=cycle, demand=demand, gaps=served.gaps, trial=trial, goes_by_line=by_line
        ),
    )
    if is_confounded and cycle:
        return result, obstacles.confounded(log, demand.gaps.periods, cycle, units)
    return result, None


def _with_staffing(result: Fit, quoted: Floats, seed: int) -> Fit:
    """Returns the result with its losses and a way to simulate its staffing, as far as the fit tells them."""
    evidence, demand, servers = result._evidence, result._evidence.demand, result.servers
    if demand is None or evidence.gaps is None or servers is None or not demand.knows_patience:
        return result
    if evidence.goes_by_line:  # then the fitted effect of the wait misplaces the losses
        return result
    log, gaps = evidence.log, evidence.gaps
    result = amend(result, lost=losses_of(demand, gaps, log.clock))
    has_other_waits = result.waiting_room and unexplained_waits(log, servers, quoted).any()
    if has_other_waits or "menu" in log.columns or servers > MOST_SERVERS:
        return result
    is_steady = evidence.trial is Trial.NONE and not (demand.drift and demand.drift.is_evident)
    seen = LoggedQueue(
        servers,
        evidence.busy_times,
        int(gaps.count_after(0.0).max()),
        result.mean_wait if is_steady else None,
    )
    rows = functools.partial(staffing_rows, demand, seen, seed, while_open=result.timetable is None)
    return amend(result, _evidence=evidence._replace(staffing=rows))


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
