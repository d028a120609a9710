"""Turning `learn`'s arguments into trials, and refusing at once any that would be wrong or endless."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqueue._errors import warn
from jaxqueue._learners.contract import Learner, require_within_bounds, with_fields
from jaxqueue._learners.methods import make_learner
from jaxqueue._learners.running.windowings import shortest_window
from jaxqueue._model.joining.shared_table import unshared
from jaxqueue._model.line import Room
from jaxqueue._model.parameters import real, whole
from jaxqueue._model.price import Price, entries
from jaxqueue._model.queue import Queue, mean_rate
from jaxqueue._model.room import room_for
from jaxqueue._model.support import require_supported
from jaxqueue._model.timetable import Timetable, periods_over
from jaxqueue._model.vetting import range_prices
from jaxqueue._online.engine.driver import LearnerTrial
from jaxqueue._online.engine.lane import TrueAndBelieved
from jaxqueue._optimum.optimum import Optimum
from jaxqueue._simulation.runs import check_size
from jaxqueue._tables.choice import prepared

MOST_ITERATIONS = 10**7
_PERIOD_COST = 100  # ending a period takes as long as serving this many customers
_FEWEST_CYCLES = 50  # under a timetable, a run of the default length has at least this many
_DEFAULT_CUSTOMERS = 20_000  # with no length given, a run lasts as long as these take at the optimum


def trial_of(
    queue: Queue,
    bounds: tuple[float, float],
    stays_within: bool,
    iterations: Any,
    horizon: Any,
    start: Price,
    **settings: Any,
) -> LearnerTrial:
    """Returns the checked trial for one combination of `learn`'s arguments, with its tables of H chosen.

    `stays_within` is whether every price is sure to lie within the bounds. The trial has neither iterations
    nor a horizon if the user gave none and the learner has no default.
    """
    learner = learner_for(queue, bounds, **settings)
    require_within_bounds(learner, start)
    if learner.joining and not learner.timetable and (cycle := learner._shortest_window(start)):
        # The price alone follows the clock, and the gradient over a cycle needs the constant rate.
        learner = with_fields(learner, timetable=Timetable(cycle, [0], [float(queue.arrival_rate)]))
    require_supported("any", learner.timetable, start, joining=learner.joining)
    learner._check_start(queue, start)
    if iterations is not None and horizon is not None:
        raise ValueError("Give iterations or a horizon, not both.")
    if horizon is not None:
        horizon = float(real("horizon", horizon, above=0))
    elif (count := learner._default_iterations if iterations is None else iterations) is not None:
        iterations = whole("iterations", count, 1, MOST_ITERATIONS)
    ready = functools.partial(prepared, queue, like=start, bounds=bounds, stays_within=stays_within)
    world = ready(queue.joining)
    own = world if learner.joining is queue.joining else learner.joining and ready(learner.joining)
    if own:
        own.require_gradient()
        learner = with_fields(learner, joining=unshared(own.joining))
    joinings = TrueAndBelieved(None if own is world else world.joining, own and own.joining)
    return LearnerTrial(
        learner, start, iterations, horizon, max(world.cells, own.cells if own else 0) or None, joinings
    )


def with_room(queue: Queue, trials: list[LearnerTrial], bounds: tuple[float, float]) -> list[LearnerTrial]:
    """Returns the trials with one room for the line, if the queue's customers or any learner look at it."""
    prices = range_prices(bounds, trials[0].start)
    rooms = [room_for(queue, prices, is_sample=True)]
    for joining in {id(t.learner.joining): t.learner.joining for t in trials}.values():
        if joining is not None and joining is not queue.joining and joining._reads_count:
            rooms.append(room_for(dataclasses.replace(queue, joining=joining), prices, is_sample=True))
    if not (known := [room for room in rooms if room]):
        return trials
    room = Room(max(room.places for room in known), queue.servers, any(room.may_overflow for room in known))
    return [trial._replace(learner=with_fields(trial.learner, _room=room)) for trial in trials]


def learner_for(queue: Queue, bounds: tuple[float, float], method: Any = None, **settings: Any) -> Learner:
    """Returns the method's learner, told what the queue's operator knows, which is not the service law."""
    if isinstance(method, type) and issubclass(method, Learner):
        raise ValueError(f"method must be a learner and not its class: write {method.__name__}(...).")
    if not isinstance(method, Learner):
        known = {
            "servers": queue.servers,
            "holding_cost": queue.holding_cost,
            "arrival_rate": queue.arrival_rate,
        }
        return make_learner(queue.joining, bounds=bounds, method=method, **known, **settings)
    if given := [name for name, value in settings.items() if value is not None]:
        raise ValueError(
            f"{given[0]} belongs to the method 'paper'. A learner object brings its own settings."
        )
    low, high = max(bounds[0], float(method.bounds[0])), min(bounds[1], float(method.bounds[1]))
    if not low <= high:
        raise ValueError(f"The learner's bounds lie outside the range from {bounds[0]:g} to {bounds[1]:g}.")
    if queue.holding_cost and not method.holding_cost:
        warn(
            "The queue has a holding cost and the learner none, so it seeks revenue but is scored on profit."
        )
    return with_fields(
        method, bounds=(low, high), servers=queue.servers, timetable=_timetable_told(queue, method)
    )


def _timetable_told(queue: Queue, learner: Learner) -> Timetable | None:
    """Returns what the learner is told of the queue's clock: the rates if it has an H, else the cycle."""
    own, cycle = learner.timetable, shortest_window(queue.arrival_rate, None)
    if not cycle:
        return own
    if learner.joining is not None:
        return queue.arrival_rate
    if own and own.cycle != cycle:
        raise ValueError(
            f"The learner's cycle is {own.cycle:g}, and the queue's {cycle:g}. Make them the same."
        )
    return own or learner._timetable_over(cycle)


def default_horizon(queue: Queue, best: Optimum | None, start: Price) -> float:
    """Returns how long a run lasts if no length is given, rounded up to whole cycles under a timetable."""
    time = _DEFAULT_CUSTOMERS / ((best.throughput if best else 0) or _most_throughput(queue))
    cycle = shortest_window(queue.arrival_rate, start)
    return cycle * max(np.ceil(time / cycle), _FEWEST_CYCLES) if cycle else time


def _most_throughput(queue: Queue) -> float:
    """Returns a bound on the rate of joining at any price: the arrival rate, or the servers' capacity."""
    return float(min(mean_rate(queue), queue.servers / queue.service.mean))


def require_feasible(queue: Queue, trials: Sequence[LearnerTrial], replications: int) -> None:
    """Raises ValueError for a schedule that makes no sense, or a run that would not fit in memory or end."""
    windows, customers = 0.0, 0.0
    for trial in trials:
        if trial.horizon and (cycle := trial.learner._shortest_window(trial.start)):
            periods = len(periods_over(trial.learner.timetable, trial.start)) * trial.horizon / cycle
            check_size(0, replications * _PERIOD_COST * periods)
        own_windows, own_customers, longest = _size_of(trial, _most_throughput(queue))
        windows, customers = windows + own_windows, customers + own_customers
        check_size(replications * windows, replications * customers)
        most = min(4e9, 0.1 / float(jnp.finfo(jax.dtypes.canonicalize_dtype(float)).eps))
        if longest > most:
            raise ValueError(
                f"window is too long: it may hold at most {most:.0e} customers in this precision."
            )


def _size_of(trial: LearnerTrial, rate: float) -> tuple[float, float, float]:
    """Returns roughly a replication's windows, its customers, and the customers in its longest window.

    The first two count once for each entry of the price. The learner's schedules are checked on the way,
    for the windows that the run will reach if customers join at this `rate`.
    """
    learner, iterations, horizon = trial.learner, trial.iterations, trial.horizon
    some = np.unique(np.append(np.arange(1.0, 1000), np.geomspace(1000, MOST_ITERATIONS, 1000).round()))
    k = np.append(some[some < (iterations or MOST_ITERATIONS)], iterations or MOST_ITERATIONS)
    if (sizes := learner.window_customers(k, rate)) is None:  # then the loop finds out as it goes
        return iterations or 1, iterations or (horizon or 0) * rate, 0
    sizes = np.maximum(sizes, rate * learner._shortest_window(trial.start))
    totals = np.cumsum(np.diff(k, prepend=0) * np.nan_to_num(sizes, nan=np.inf))
    last = len(k) - 1 if horizon is None else min(int(np.searchsorted(totals, horizon * rate)), len(k) - 1)
    learner._check_schedules(k[: last + 1])
    customers, prices = totals[last] if horizon is None else horizon * rate, np.size(entries(trial.start))
    return k[last] * prices, customers * prices, min(sizes[: last + 1].max(), customers)
