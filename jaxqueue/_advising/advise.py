"""`advise`: the online algorithm on real data. The log is its only state."""

import dataclasses
from collections.abc import Sequence
from os import PathLike
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxqueue._advising.advice import Advice
from jaxqueue._advising.doubts import doubts_about, doubts_about_waits, prices_of, require_possible
from jaxqueue._advising.feeding import feed
from jaxqueue._advising.no_scenario import blind_setting
from jaxqueue._advising.replays import replay_for
from jaxqueue._errors import warn
from jaxqueue._estimate import Estimate, jackknife
from jaxqueue._fitting.observed.prices import missing_spells, with_blanks_filled
from jaxqueue._learners.contract import Learner, with_fields
from jaxqueue._learners.running.hooks import defines
from jaxqueue._learners.running.windowings import periods_for
from jaxqueue._learners.window import profit_gradient
from jaxqueue._logs.as_log import as_log
from jaxqueue._logs.derived.workload import counts_found, quoted_after, waits_from
from jaxqueue._logs.log import Log, with_flat_price
from jaxqueue._logs.rounding import coarsest_step
from jaxqueue._model.case import vetted_case
from jaxqueue._model.joining.families import CustomJoining
from jaxqueue._model.line import Room, sees_line
from jaxqueue._model.price import Price, entries, for_users, with_entries
from jaxqueue._model.price_jumps import sawtooth_doubt
from jaxqueue._model.queue import Queue
from jaxqueue._model.timetable import Periods
from jaxqueue._model.variable import PRICE
from jaxqueue._model.vetting import range_prices, vet
from jaxqueue._online.trials import learner_for
from jaxqueue._scenario.scenario import (
    Scenario,
    bounds_of,
    learning_settings,
    load_scenario,
    warn_of_unused_target,
)
from jaxqueue._tables.choice import prepared

_BATCH, _MOST_BATCHES = 15, 30  # the fewest customers in a batch, and the most batches behind an error
_STUCK = 0.1  # once this share of the log is at its latest price, rounding must not swallow a trial


def advise(
    log: Any,
    scenario: Scenario | str | PathLike[str] | None = None,
    *,
    method: str | None = None,
    price: float | None = None,
    origin: float | None = None,
    closed_after: float | None = None,
    bounds: Sequence[float] | None = None,
    servers: int | None = None,
    cycle: str | float | None = None,
    **reading: Any,
) -> Advice:
    """Replay a learner over a log, in float64, and say what to charge next.

    Where the log shows another price than the learner set, the learner goes on from the one charged.

    Args:
        log: A `Log`, a file or a data frame, in the scenario's units of time and money.
        scenario: Its joining function, range of prices and learner. The method "blind" needs none.
        method: The learner's name, to use in place of the scenario's.
        price: What everyone paid, for a log that records no price.
        origin: When the empty queue opened. By default 0, for plain numbers that start near it; for
            others, the first customer opens it. Under a timetable, a time at which a cycle began.
        closed_after: A longer gap between arrivals means that the queue was closed. A timetable tells that
            itself.
        bounds: With no scenario, the lowest and the highest price.
        servers: With no scenario, how many serve at once. By default inferred.
        cycle: With no scenario, the time after which demand repeats, as for `fit`. By default a day, for
            clock times.
        reading: Keywords of `read_log`, such as `keep` or `unit`, for a file or a data frame.
    """
    log = with_flat_price(as_log(log, reading), price)
    if obstacle := missing_spells(log):
        raise ValueError(obstacle)
    log = with_blanks_filled(log)
    with jax.enable_x64():
        if scenario is None:
            log, learner, start, origin = blind_setting(log, method, bounds, servers, cycle, origin)
            queue, unused = None, []
        elif bounds is None and servers is None and cycle is None:
            scenario = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
            learner, start, queue = _learner(scenario, method), scenario.start, scenario.queue
            unused = warn_of_unused_target(scenario, "advise")
        else:
            raise ValueError(
                "The scenario gives the bounds, the servers and the cycle. Leave out it or them."
            )
        advice = _replayed(log, learner, start, queue if learner.joining else None, origin, closed_after)
    warnings = (*map(warn, advice.warnings), *unused)
    return dataclasses.replace(advice, warnings=warnings)._with_context(advice._context)


def _learner(scenario: Scenario, method: str | None) -> Learner:
    """Returns the scenario's learner, or that of `method`, with a table of H fine enough for its range."""
    queue, bounds, settings = scenario.queue, bounds_of(scenario), learning_settings(scenario, method)
    learner = learner_for(queue, bounds, **{key: settings.get(key) for key in ("method", "step", "window")})
    if learner.joining is None:
        return learner
    vet(queue, range_prices(bounds, scenario.start))
    learner._check_schedules(np.arange(1.0, 3))
    (fit := prepared(queue, queue.joining, scenario.start, bounds, stays_within=False)).require_gradient()
    cells = 2 ** (fit.cells - 1).bit_length()
    joining = CustomJoining(fit.joining, cells) if cells > fit.joining.table_cells else fit.joining
    return eqx.tree_at(lambda x: x.joining, learner, joining)


def _replayed(
    log: Log,
    learner: Learner,
    start: Price,
    queue: Queue | None,
    origin: float | None,
    closed_after: float | None,
) -> Advice:
    """Returns the advice of a learner that is fed the log. The log is checked against any `queue`."""
    prices, replay = prices_of(log, start), replay_for(learner, start)
    log, rows, origin, counted, warnings = replay.prepare(log, prices, origin, closed_after)
    waits = waits_from(log.arrival, quoted_after(log.arrival, log.service, learner.servers))
    warnings = [*log.warnings, *doubts_about_waits(log, learner.servers, waits, counted), *warnings]
    counts = counts_found(log.arrival, log.arrival + waits + log.service)
    if sees_line(learner.joining, start):  # the log shows how much room its line needs
        places = max(2 ** int(counts.max() + 1).bit_length(), learner.servers)
        learner = with_fields(learner, _room=Room(places, learner.servers, False))
    if queue:
        warnings += doubts_about(log, queue, origin) + sawtooth_doubt(queue, learner.bounds)
        vet(queue, [last := with_entries(start, np.broadcast_to(prices[-1], np.shape(entries(start))))])
        vetted_case(queue, last, PRICE)
        warnings += require_possible(log, queue, start, waits, counts, counted)

    state, trace = feed(replay.feed_row, learner, learner.init(start), rows)
    next_price, timeout = jax.device_get((state.price, state.timeout))
    if not np.all(np.isfinite(entries(next_price))):
        raise ValueError(
            "The next price is not a number. Check the scenario's step and window, and the arrivals."
        )
    recent = replay.latest(rows, trace)
    best = likely = None
    if defines(learner, "_trial_price") and trace.closes.any():
        next_price, best, likely = jax.device_get(_trial_and_best(learner, state.price, state.memory))
        next_price = (
            next_price if np.ndim(entries(start)) else _past_rounding(next_price, prices, learner.bounds)
        )
        best = best if _is_varied(prices, log.arrival - origin, periods_for(learner, start)) else None
        recent = recent._replace(pending=None)
    return Advice(
        price=for_users(with_entries(start, recent.price)),
        gradient=_gradient_from(recent.terms, float(learner.holding_cost)),
        next_price=for_users(next_price),
        ready=bool(trace.closes[-1]),
        pending_price=None if recent.pending is None else for_users(with_entries(start, recent.pending)),
        customers=int(recent.terms.customers.sum()),
        timeout=float(timeout) if np.isfinite(timeout) and queue and replay.reports_timeout else None,
        origin=origin,
        warnings=tuple(warnings),
        best_price=None if best is None else for_users(best),
        best_price_range=None if best is None or likely is None else tuple(map(for_users, likely)),
    )._with_context(log)


@eqx.filter_jit
def _trial_and_best(learner: Learner, price: Price, memory: Any) -> tuple[Price, Price, Any]:
    """Returns the price that a learner would try next, its best price, and the range in which that lies."""
    known = (price, memory)
    return learner._trial_price(*known), learner.best_price(*known), learner._best_price_range(*known)


def _gradient_from(terms: Any, holding_cost: float) -> Estimate | None:
    """Returns the gradient of profit from terms of `WindowSums`, with an error by batch means, or None."""
    count = len(terms.time)
    if terms.d_time is None or not terms.time.sum() > 0:
        return None
    starts = np.linspace(
        0, count, int(np.clip(terms.customers.sum() // _BATCH, 1, min(count, _MOST_BATCHES))) + 1
    )[:-1].astype(int)
    sums = jax.tree.map(lambda x: np.add.reduceat(x, starts).reshape(len(starts), -1), terms)

    def statistics(sums: Any) -> dict[str, np.ndarray]:
        slope = profit_gradient(sums, holding_cost)
        return {"gradient": slope.reshape(len(slope), *np.shape(terms.d_time)[1:])}

    return jackknife(statistics, sums)["gradient"]


def _is_varied(prices: np.ndarray, times: np.ndarray, periods: Periods) -> bool:
    """Returns whether different prices were paid within any one period of the cycle.

    If not, the effect of the price is confounded with that of the time of day.
    """
    period = periods.at(times)
    return len(np.unique(np.column_stack([period, prices]), axis=0)) > len(np.unique(period))


def _past_rounding(trial: float, prices: np.ndarray, bounds: tuple[float, float]) -> float:
    """Returns the trial price, or the next round price if the operator would round it back to the latest."""
    latest = float(prices[-1])
    if latest <= 0 or np.any(prices[-1 - int(_STUCK * prices.size) :] != latest):
        return trial
    steps = np.outer(10.0 ** (np.floor(np.log10(latest)) - np.arange(3)), [1, 0.5]).ravel()
    step = coarsest_step(np.unique(prices), steps[steps <= latest / 2], tolerance=1e-8)
    if not step or abs(trial - latest) > 0.55 * step:
        return trial
    step = np.copysign(step, trial - latest)
    return next((float(x) for x in (latest + step, latest - step) if bounds[0] <= x <= bounds[1]), trial)
