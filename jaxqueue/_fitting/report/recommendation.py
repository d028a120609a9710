"""A fit's recommended prices, its scenario and the warnings about them, or the reason for no price."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxqueue._fitting.cycle import PeriodPattern
from jaxqueue._fitting.demand.estimate import DemandEstimate, profile_arrival_rate
from jaxqueue._fitting.demand.model import RATE
from jaxqueue._fitting.observed.trial import Trial
from jaxqueue._fitting.pricing.best_prices import (
    BY_PERIOD,
    FLAT,
    best_steady_price,
    best_timetable_prices,
    elasticity_if_best,
    revenue_gain,
)
from jaxqueue._fitting.pricing.fitted_queue import FittedQueue, NoPrice
from jaxqueue._fitting.pricing.selection import Z, margin_of_trial, upper_errors
from jaxqueue._fitting.report import obstacles
from jaxqueue._fitting.report.result import Fit, Interval, amend, refused
from jaxqueue._logs.log import Floats
from jaxqueue._model.support import is_solvable
from jaxqueue._model.vetting import range_prices, vet
from jaxqueue._scenario.scenario import load_scenario
from jaxqueue._units import EVERYDAY_UNITS, number

PriceLimits = tuple[float, float] | None

_FEWEST_SERVICES = 8  # in the time of one opening, for the steady state to describe it
_TOO_VAGUE = "The log is too short, or its prices too alike, to tell the best one even roughly."


def with_price(result: Fit, limits: PriceLimits, seed: int) -> Fit:
    """Returns the result with its verdict: a recommended price within the `limits`, or why there is none.

    The result must already have prices, a number of servers and an estimate of demand.
    """
    evidence, demand = result._evidence, result._evidence.demand
    assert demand is not None
    flaw = _flaw_of_trial(evidence.trial, demand)
    if not demand.unknown:
        return _priced(result, demand, flaw, limits, seed)
    reason = obstacles.unidentified(demand, evidence.log, evidence.units)
    if (profiled := profile_arrival_rate(demand)) and (
        priced := _priced(result, profiled, flaw, limits, seed)
    ).recommended_price:
        return amend(
            priced,
            f"The log cannot identify {', '.join(demand.unknown)}. The recommended price holds all the same, "
            f"as its interval allows for any {RATE} that fits. The scenario takes one of those, so its "
            "joining fraction means nothing.",
        )
    return refused(result, f"{flaw} {reason}".lstrip())


def _flaw_of_trial(trial: Trial, demand: DemandEstimate) -> str:
    """Returns the sentence about prices that did not alternate, or "" if they did or it does not matter."""
    flaw = {Trial.ONE_CHANGE: obstacles.ONE_CHANGE, Trial.STEPS: obstacles.STEPS}.get(trial, "")
    return flaw if flaw and demand.needs_prices else ""


def with_unpriced_scenario(result: Fit) -> Fit:
    """Returns the result of a log without prices, with a scenario if nothing is left unknown."""
    demand = result._evidence.demand
    if demand is None or demand.unknown or result.servers is None:
        return result
    return _with_scenario(result, _fitted_queue(result, demand), None)


def _fitted_queue(result: Fit, demand: DemandEstimate) -> FittedQueue:
    """Returns the queue with the result's servers and service law, and this estimate of demand."""
    log, service = result._evidence.log, result._evidence.service
    assert service and result.servers  # noqa: PT018
    periods = demand.gaps.periods if result.timetable else None
    highest = 1.0 if log.price is None else max(float(log.price.max()), 0) or 1.0
    return FittedQueue(demand.model.form, demand.point, periods, service, result.servers, highest)


def _priced(result: Fit, demand: DemandEstimate, flaw: str, limits: PriceLimits, seed: int) -> Fit:
    """Returns the result with its prices, scenario and warnings, or a refusal if no price is best.

    The verdict begins with any `flaw` in the way that the prices varied.
    """
    fitted, evidence = _fitted_queue(result, demand), result._evidence
    assert evidence.log.price is not None
    try:
        fitted.usable(fitted.queue())
    except NoPrice as error:
        return refused(result, f"{flaw} {error}".lstrip())
    if not demand.converged and demand.drift and demand.drift.matters:
        return refused(result, f"{flaw} {obstacles.UNSETTLED_DRIFT}".lstrip())
    if limits:
        vet(fitted.queue(), range_prices(limits))
    trial = obstacles.trial(evidence.log.price, evidence.log, evidence.units)
    if flaw == obstacles.ONE_CHANGE and demand.prior:
        return refused(_with_scenario(result, fitted, limits), f"{flaw} {trial}")
    try:
        priced = _with_recommendation(result, fitted, demand, limits, seed)
    except NoPrice as error:
        return refused(_with_scenario(result, fitted, limits), f"{flaw} {error} {trial}".lstrip())
    doubts = list(_price_warnings(priced, fitted, demand.gaps.periods, limits))
    if flaw:
        allowed = "The interval allows for a trend or a random walk, but not for a jump as the price changed."
        doubts.insert(0, f"{flaw} {allowed if demand.prior else 'Demand was taken to be steady.'} {trial}")
        priced = amend(priced, verdict=f"{flaw} {priced.verdict}")
    return amend(_with_scenario(priced, fitted, limits), *doubts)


def _with_recommendation(
    result: Fit, fitted: FittedQueue, demand: DemandEstimate, limits: PriceLimits, seed: int
) -> Fit:
    """Returns the result with the best prices, their gain and their 95% intervals, or raises `NoPrice`."""
    evidence, timetable, key = result._evidence, result.timetable, jax.random.key(seed)
    at_best = elasticity_if_best(fitted, float(demand.gaps.price.mean()))
    if (margin := margin_of_trial(demand.elasticity(), at_best)) < 0:
        raise NoPrice(_TOO_VAGUE)
    if timetable is None:
        flat = best_steady_price(fitted, demand, evidence.busy_times, key)
    else:
        found = best_timetable_prices(fitted, demand, evidence.busy_times, limits, key)
        flat = found.prices[FLAT, 0], found.errors[FLAT, 0]
    above = upper_errors(min(margin, 1 / max(flat[1], 1e-9) - Z))

    def interval(price: float, error: float) -> Interval | None:
        """Returns a price's interval from the error of its log, or None if it is too wide to use."""
        ends = np.clip(price * np.exp([0, -Z * error, above * error]), *limits or (0, None))
        return Interval(*ends.tolist()) if Z * error < 1 else None

    if (best := interval(*flat)) is None:
        raise NoPrice(_TOO_VAGUE)
    paid_for = result.mean_service if result.price_is_rate else 1
    if timetable:
        is_open = demand.gaps.periods.is_open
        intervals = map(interval, found.prices[BY_PERIOD], found.errors[BY_PERIOD])
        by_period = dict(zip(np.flatnonzero(is_open).tolist(), intervals, strict=True))
        timetable = dataclasses.replace(timetable, prices=tuple(map(by_period.get, range(len(is_open)))))
        if all(by_period.values()):
            gain = max(float(found.revenues[BY_PERIOD] - found.revenues[FLAT]), 0.0)
            evidence = evidence._replace(relative_gain=gain / found.revenues[FLAT])
            timetable = dataclasses.replace(timetable, gain=gain * paid_for)
    assert evidence.log.price is not None
    if change := revenue_gain(fitted, demand, evidence.busy_times, (evidence.log.price[-1], best.value), key):
        before, added = change
        gains = paid_for * (added.value + added.stderr * np.array([0, -above, Z]))
        result = amend(result, gain_over_latest=Interval(*gains.tolist()))
        evidence = evidence._replace(latest_revenue=paid_for * before)
    units, exact = evidence.units, is_solvable(fitted.queue())
    verdict = (
        f"Recommended {'rate' if result.price_is_rate else 'price'} {units.price(best.value)}, 95% interval "
        f"{units.amount(best.low)} to {units.amount(best.high)}{'' if exact else ', by simulation'}"
    )
    evidence = evidence._replace(queue=fitted.queue())
    return amend(
        result, verdict=verdict, recommended_price=best, timetable=timetable, exact=exact, _evidence=evidence
    )


def _with_scenario(result: Fit, fitted: FittedQueue, limits: PriceLimits) -> Fit:
    """Returns the result with the fitted queue as a scenario, and notes on how the two differ.

    The scenario holds the timetable only if the user asked for a cycle, since programs expect one arrival
    rate.
    """
    cycle, seen, notes = result._evidence.cycle, result._evidence.log.price, []
    if result.timetable and cycle and not cycle.is_given:
        fitted = dataclasses.replace(fitted, periods=None)
        notes.append(
            "The arrival rate varies with the hour, but the scenario holds only its mean while open, and so "
            f"has another best price. For a scenario with the timetable, give {cycle.flag}."
        )
    if result.price_is_rate:
        per = (result._evidence.log.unit or "unit time").removesuffix("s")
        notes.append(
            "The bills are a rate times the service time. The scenario, the JSON and --bounds have that rate "
            f"per {per}, so multiply the scenario's revenue by the mean service time, "
            f"{number(result.mean_service)}."
        )
    unit = result._evidence.log.unit
    table: dict[str, Any] = ({"time_unit": unit} if unit in EVERYDAY_UNITS else {}) | fitted.table()
    if seen is not None:
        try:
            low, high = limits or fitted.price_range(seen, _recommended_values(result))
        except NoPrice as error:  # stable over the cycle, but not at the mean rate while open
            return dataclasses.replace(result, warnings=(*result.warnings, str(error), *notes))
        table["price"] = {"min": low, "max": high}
        if result.recommended_price:
            table["price"]["start"] = float(np.clip(result.recommended_price.value, low, high))
        if fitted.periods and fitted.periods.is_open.sum() > 1:
            table["price"]["starts"] = fitted.periods.starts[fitted.periods.is_open].tolist()
    return dataclasses.replace(result, scenario=load_scenario(table), warnings=(*result.warnings, *notes))


def _recommended_values(result: Fit) -> Floats:
    """Returns the recommended flat price and then those of the periods, as far as there are any."""
    prices = (result.recommended_price, *(result.timetable.prices if result.timetable else ()))
    return np.array([price.value for price in prices if price])


def _price_warnings(
    result: Fit, fitted: FittedQueue, periods: PeriodPattern, limits: PriceLimits
) -> Iterator[str]:
    """Yields warnings about recommended prices that lie at a limit or rest on something unseen."""
    units, seen, values = result._evidence.units, result._evidence.log.price, _recommended_values(result)
    assert seen is not None
    if limits and np.isclose(values[:, None], limits, 1e-6, 0).any():
        what = "price lies" if np.isclose(values[0], limits, 1e-6, 0).any() else "price of some periods lies"
        yield f"The best {what} outside --bounds, so the nearest one is given."
    margin = np.where(np.arange(len(values)), 1.1, 1)  # some period is nearly always a little outside
    if (outside := (values * margin < seen.min()) | (values > margin * seen.max())).any():
        span = f"{units.amount(seen.min())} to " if np.ptp(seen) else "only "
        which = units.price(values[outside][0]) + ("" if outside[0] else " for a period")
        yield (
            f"The recommended price {which} lies outside the prices seen, {span}{units.amount(seen.max())}. "
            "It is an extrapolation, only as good as --joining: move part of the way, and fit again."
        )
    if values[0] <= 1.001 * fitted.usable(fitted.queue())[0]:
        yield (
            "The recommended price is about the lowest at which the fitted queue is stable and its joining "
            "function holds. Expect long waits there."
        )
    if (cycle := result._evidence.cycle) and not result.timetable and not periods.is_open.all():
        opening = periods.lengths[periods.is_open].mean()
        if opening < _FEWEST_SERVICES * result.mean_service:
            yield (
                f"The price is for a queue that never closes, but this one starts empty and stays open for "
                f"only {units.time(opening)}. To allow for that, give {cycle.flag}."
            )
    if result.waiting_room is False and result._evidence.log.arrival_is_start:
        yield (
            "The log has no arrivals, and shows no sign of a queue. If customers do wait for a place, the "
            "price is wrong: record when they arrive."
        )
    if result.waiting_room is None and outside.any():
        yield "Nobody in the log had to wait, so whoever finds every server busy is taken to go away."
