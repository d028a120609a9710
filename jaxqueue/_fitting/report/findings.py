"""Adding to a `Fit` what a model of demand tells without a price: the rates, the losses and the staffing."""

import dataclasses
import functools

import numpy as np

from jaxqueue._estimate import Estimate
from jaxqueue._fitting.cycle import CLOSED, CONSTANT, DemandCycle
from jaxqueue._fitting.demand.abandonment import with_abandonment
from jaxqueue._fitting.demand.drift import drift_prior
from jaxqueue._fitting.demand.estimate import DemandEstimate
from jaxqueue._fitting.demand.likelihood import rescaled_gaps
from jaxqueue._fitting.demand.line import count_explains_better, room_fills, without_needless_wait
from jaxqueue._fitting.demand.maximisation import LARGE_SAMPLE, Impossible
from jaxqueue._fitting.demand.model import RATE, DemandModel
from jaxqueue._fitting.observed.bookings import REGULAR, are_too_steady
from jaxqueue._fitting.observed.gaps import Departures, Gaps
from jaxqueue._fitting.observed.servers import (
    unexplained_waits,
)
from jaxqueue._fitting.observed.trial import Trial, trial_of
from jaxqueue._fitting.periods.hourly_demand import HourlyDemand, fit_hourly_demand
from jaxqueue._fitting.report import diagnostics, obstacles
from jaxqueue._fitting.report.result import Fit, FittedTimetable, amend
from jaxqueue._fitting.staffing.losses import losses_of
from jaxqueue._fitting.staffing.rows import MOST_SERVERS, LoggedQueue, staffing_rows
from jaxqueue._logs.log import Floats
from jaxqueue._units import DAY

_SEEN_ONCE = (
    "The log covers only one cycle, so nothing shows that its timetable repeats, and the times outside it "
    "are taken for closed. Log more."
)


def with_demand(
    result: Fit, model: DemandModel, gaps: Gaps, departures: Departures, *, drop_long_gaps: bool
) -> tuple[Fit, str | None]:
    """Returns the result with its estimates of demand, and a reason why it can have no price, or None."""
    log, cycle = result._evidence.log, result._evidence.cycle
    hidden = amend(result, waiting_room=None, places=None), obstacles.HIDDEN_QUEUE
    if not result.waiting_room and obstacles.is_back_to_back(gaps, log):
        return hidden

    # A first fit takes demand to be steady from day to day. It may show that the model is not the log's.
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

    # Then it may drift, and those who gave up sharpen it.
    trial, day = trial_of(served.gaps), cycle.day if cycle else DAY if log.clock else None
    may_mislead = trial in (Trial.ONE_CHANGE, Trial.STEPS)
    served = served.drifting(drift_prior(gaps, day, is_known=not model.free[0], may_mislead=may_mislead))
    demand, notes = served, list[str]()
    if log.abandoned is not None and len(log.abandoned.line) and result.servers:
        demand, notes = with_abandonment(served, log, result._evidence.units)
    by_line = (
        bool(result.waiting_room) and not model.form.reads_count and count_explains_better(served, departures)
    )
    if by_line:
        notes.append(diagnostics.count_warning(result.servers or 1))

    closings = (gaps.closed & served.gaps.closed) | served.gaps.spans_closed_hours
    result = amend(
        _with_estimates(result, served, without_needless_wait(demand), is_confounded),
        *notes,
        sittings=1 + int(closings.sum()) if drop_long_gaps else result.sittings,
    )
    result = amend(result, _evidence=result._evidence._replace(trial=trial, goes_by_line=by_line))
    if is_confounded and (cycle := result._evidence.cycle):
        return result, obstacles.confounded(log, demand.gaps.periods, cycle, result._evidence.units)
    return result, None


def with_staffing(result: Fit, quoted: Floats, seed: int) -> Fit:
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


def _with_estimates(result: Fit, served: DemandEstimate, demand: DemandEstimate, is_confounded: bool) -> Fit:
    """Returns the result with the estimates of `demand`, and the warnings about them.

    `served` is the fit to the served alone, by which the model is checked.
    """
    log, cycle, periods = result._evidence.log, result._evidence.cycle, served.gaps.periods
    if cycle:  # the search has settled whether it is a day or a week
        cycle = dataclasses.replace(
            cycle, days=1 if periods is CONSTANT else round(periods.cycle / cycle.day)
        )
    estimates, timetable = demand.estimates(), _timetable(demand, cycle, is_confounded, log.price is None)
    return amend(
        result,
        *diagnostics.demand_warnings(log, served, cycle),
        *diagnostics.drift_warnings(demand, cycle),
        *diagnostics.estimate_warnings(log, demand, served.gaps),
        *([_SEEN_ONCE] if timetable and np.ptp(log.arrival) < timetable.cycle else []),
        abandoned_used=len(demand.gaps.length) - len(served.gaps.length),
        places=demand.model.form.places or result.places,
        arrival_rate=estimates.pop(RATE),
        parameters=estimates,
        joining_rate=demand.rate(of_joining=True),
        timetable=timetable,
        _evidence=result._evidence._replace(cycle=cycle, demand=demand, gaps=served.gaps),
    )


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
