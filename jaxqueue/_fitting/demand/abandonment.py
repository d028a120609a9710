"""Sharpening an estimate of demand with the customers who gave up.

A customer's patience exceeds v with chance H(p, v) / H(p, 0), and those who give up delay nobody. So the
served alone give a valid fit, and the rest sharpen it, provided that the log holds all of them. The fit to
the served is the test of that.
"""

import numpy as np

from jaxqueue._fitting.demand.estimate import DemandEstimate
from jaxqueue._fitting.demand.likelihood import rescaled_gaps
from jaxqueue._fitting.demand.maximisation import local_maximum, starting_points
from jaxqueue._fitting.demand.model import RATE
from jaxqueue._fitting.observed.gaps import Gaps, Recorded
from jaxqueue._logs.log import Log
from jaxqueue._logs.rounding import arrival_step, lattice_step
from jaxqueue._units import PrintedUnits, number

_MOST_UNPROVOKED = 0.05  # of those who gave up, the share who may seem to have left a free server
_MOST_ERRORS = 3.0  # standard errors by which the two fits may differ


def with_abandonment(
    served: DemandEstimate, log: Log, units: PrintedUnits
) -> tuple[DemandEstimate, list[str]]:
    """Returns the fit to the served and those who gave up, or else `served` and a warning of why."""
    assert log.abandoned is not None
    model, unused = served.model, f"The {len(log.abandoned.line):,} who gave up were not used"
    if model.form.reads_count:
        return served, [
            f"{unused}, as they show their patience, and --joining reads the number in the system."
        ]
    if (gaps := _gaps_with_abandoned(served.gaps, log, model.form.places)) is None:
        return served, []
    if gaps.recorded is Recorded.EVERYONE and model.form.places:
        return served, [f"{unused}, as some left while a server was free, and others found the room full."]
    if gaps.recorded is Recorded.EVERYONE and served.uncertainty.unknown[0]:
        open_time = rescaled_gaps(model.form, 0 * served.point, gaps._replace(drift=None))[~gaps.closed].sum()
        rate = gaps.is_finished.sum() / open_time
        per = f"/{units.of_rate.name}" if log.unit else ""
        value = number(rate * units.of_rate.length).replace(",", "") + per
        return served, [
            f"{unused}: some left while a server was free, and nothing shows whether the log has all who "
            f"refused the price. If it has, give --fix {RATE}={value}."
        ]
    starts = starting_points(model.with_contrasts(np.empty(0)), served.gaps, float(log.service.mean()))
    maxima = (
        local_maximum(model, gaps, start)
        for start in (served.point, *(np.append(start, served.contrasts) for start in starts))
    )
    maximum = next((maximum for maximum in maxima if maximum.converged), None)
    if maximum and _passes_hausman_test(
        served, sharper := served.at(model, maximum, gaps).drifting(served.prior)
    ):
        return sharper, []
    return served, [
        f"{unused}, as the served do not bear out that they are all who were put off. Others may leave "
        "unrecorded, or another --joining may fit better."
    ]


def _passes_hausman_test(served: DemandEstimate, sharper: DemandEstimate) -> bool:
    """Returns whether the two estimates agree in the arrival rate and in each parameter.

    As in Hausman's specification test, the variance of their difference is the difference of their variances.
    """
    count = len(served.model.names)
    tested = (served.model.free & ~served.uncertainty.unknown)[:count]
    wide, narrow = (fit.uncertainty.stderr[:count] for fit in (served, sharper))
    allowed = _MOST_ERRORS * np.sqrt(np.maximum(wide**2 - narrow**2, 0.25 * wide**2))
    return not np.any(tested & (np.abs(sharper.point - served.point)[:count] > allowed))


def _gaps_with_abandoned(gaps: Gaps, log: Log, places: int | None) -> Gaps | None:
    """Returns the gaps between the served, cut wherever someone arrived who gave up, or None if nobody did.

    Those who found all the `places` taken say nothing of their patience, and are left out.
    """
    assert log.abandoned is not None
    inside = (log.arrival[0] < log.abandoned.arrival) & (log.abandoned.arrival <= log.arrival[-1])
    if places:
        around = gaps.take(
            np.clip(np.searchsorted(log.arrival, log.abandoned.arrival) - 1, 0, len(gaps.start) - 1)
        )
        inside &= around.count_after(log.abandoned.arrival - around.start - 0.6 * arrival_step(log)) < places
        if inside.sum() <= _MOST_UNPROVOKED * len(inside):
            return None
    arrival, waited = log.abandoned.arrival[inside], log.abandoned.waited[inside]
    host = np.searchsorted(log.arrival, arrival) - 1
    # One who is noted at the same time as a served customer, and found no wait, came after.
    host += (arrival == log.arrival[host + 1]) & (gaps.wait[host] == 0) & (host + 1 < len(gaps.length))
    around = gaps.take(host)
    offered = np.maximum(around.quoted - (arrival - around.start), 0)
    recorded, patience = _patience_bounds(
        waited, offered, max(arrival_step(log), lattice_step(waited[waited > 0]))
    )
    own = np.nan if log.abandoned.price is None else log.abandoned.price[inside]
    kept = patience[:, 0] < patience[:, 1]

    def merged(of_abandoned: np.ndarray, of_served: np.ndarray) -> np.ndarray:
        return np.insert(of_served, host[kept], of_abandoned[kept], axis=0)

    ends = merged(arrival, log.arrival[1:])
    start, length = np.append(log.arrival[0], ends[:-1]), np.diff(ends, prepend=log.arrival[0])
    parent = merged(host, np.arange(len(gaps.length)))
    price = merged(_prices_seen(around, arrival, own), gaps.price)
    earlier = np.append(gaps.earlier_price[0], price[:-1])
    longest = np.maximum.reduceat(length, np.searchsorted(parent, np.arange(len(gaps.length))))
    closed = gaps.closed[parent] & (length == longest[parent])
    return Gaps(
        start,
        length,
        np.zeros(len(start)),
        earlier,
        price,
        closed,
        (price != earlier) & ~closed & (gaps.repriced | gaps.turns)[parent],
        recorded=recorded,
        patience=merged(patience, np.column_stack([gaps.wait, np.full(len(gaps.length), np.inf)])),
        drift=None if gaps.drift is None else gaps.drift[parent],
        joined=None if gaps.joined is None else gaps.joined[parent],
        departures=gaps.departures,
    ).within(gaps.periods)


def _patience_bounds(waited: np.ndarray, offered: np.ndarray, step: float) -> tuple[Recorded, np.ndarray]:
    """Returns which customers the log seems to record, and bounds on the patience of each who gave up.

    `offered` is the wait that each faced, and `step` is the rounding of the times `waited`.
    """
    balked = waited == 0
    if np.sum((offered == 0) & ~(waited > 0)) > _MOST_UNPROVOKED * len(waited):
        return Recorded.EVERYONE, np.column_stack([np.full(len(waited), -np.inf), offered])
    untimed = np.column_stack([np.zeros(len(waited)), offered])
    # The times tell the patience only if nobody left on seeing the queue, beyond what rounding makes 0.
    if balked.sum() > 2 + 2 * np.sum((waited > 0) & (waited < 1.5 * step)) + 0.02 * len(waited):
        return Recorded.WILLING, untimed
    timed = np.maximum(waited[:, None] + np.array([-0.5, 0.5]) * step, 0)
    return Recorded.WILLING, np.where(np.isnan(timed), untimed, timed)


def _prices_seen(around: Gaps, arrival: np.ndarray, own: np.ndarray | float) -> np.ndarray:
    """Returns the price that each who gave up saw: their `own`, if a served neighbour paid it.

    Otherwise it is the price of the nearer neighbour, or of the later one if prices change as customers join.
    """
    by_clock = ~around.is_plain | around.turns
    is_early = by_clock & (2 * (arrival - around.start) < around.length)
    guess = np.where(is_early, around.earlier_price, around.price)
    return np.where((own == around.earlier_price) | (own == around.price), own, guess)
