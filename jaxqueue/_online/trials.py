"""From what the user asked to a trial that is fit to run, refusing at once what would be wrong or endless."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqueue._errors import warn
from jaxqueue._learners import paper
from jaxqueue._learners.blind import BlindLearner, hours_of
from jaxqueue._learners.contract import Learner, require_within_bounds, with_fields
from jaxqueue._learners.methods import make_learner
from jaxqueue._model.joining.shared_table import unshared
from jaxqueue._model.parameters import real, whole
from jaxqueue._model.price import Price, clock_starts, describe, entries
from jaxqueue._model.queue import Queue, mean_rate
from jaxqueue._model.timetable import Timetable, periods_of
from jaxqueue._online.driver import Trial
from jaxqueue._online.lane import Joinings
from jaxqueue._optimum.optimum import Optimum
from jaxqueue._simulation.runs import check_size, is_closed
from jaxqueue._tables.choice import prepared

MOST_ITERATIONS = 10**7
_PERIOD_COST = 100  # in customers
_DEFAULT_CUSTOMERS = 20_000  # with no length given, a run lasts as long as these take at the optimum


def trial_of(
    queue: Queue,
    bounds: tuple[float, float],
    stays_within: bool,
    iterations: Any,
    horizon: Any,
    start: Price,
    **settings: Any,
) -> Trial:
    learner = learner_for(queue, bounds, **settings)
    require_within_bounds(learner, start)
    if clock_starts(start) and learner.joining and not learner.timetable:
        learner = with_fields(learner, timetable=Timetable(start.cycle, [0], [float(queue.arrival_rate)]))
    if learner.name == "paper" and is_closed(queue, start):
        raise ValueError(
            f"Nobody joins at the start, {describe(start)}, and the method 'paper' waits for a customer "
            "for ever. Start lower, or use the method 'adaptive'."
        )
    if iterations is not None and horizon is not None:
        raise ValueError("Give iterations or a horizon, not both.")
    if horizon is not None:
        horizon = float(real("horizon", horizon, above=0))
    elif iterations is not None or learner.name == "paper":
        iterations = whole(
            "iterations", paper.ITERATIONS if iterations is None else iterations, 1, MOST_ITERATIONS
        )
    ready = functools.partial(prepared, queue, like=start, bounds=bounds, stays_within=stays_within)
    world = ready(queue.joining)
    own = world if learner.joining is queue.joining else learner.joining and ready(learner.joining)
    if own:
        own.require_gradient()
        learner = with_fields(learner, joining=unshared(own.joining))
    joinings = Joinings(None if own is world else world.joining, own and own.joining)
    return Trial(
        learner, start, iterations, horizon, max(world.cells, own.cells if own else 0) or None, joinings
    )


def learner_for(queue: Queue, bounds: tuple[float, float], method: Any = None, **settings: Any) -> Learner:
    """A learner that is told what the queue's operator knows, which leaves out the service law."""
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
    return with_fields(method, bounds=(low, high), servers=queue.servers, timetable=_timetable(queue, method))


def _timetable(queue: Queue, learner: Learner) -> Timetable | None:
    """What the learner is told of the queue's clock."""
    rate, own = queue.arrival_rate, learner.timetable
    if not isinstance(rate, Timetable):
        return own
    if learner.joining is not None:
        return rate
    if own and own.cycle != rate.cycle:
        raise ValueError(
            f"The learner's cycle is {own.cycle:g}, and the queue's {rate.cycle:g}. Make them the same."
        )
    return own or (
        hours_of(rate.cycle) if isinstance(learner, BlindLearner) else Timetable(rate.cycle, [0], [1])
    )


def default_horizon(queue: Queue, best: Optimum | None) -> float:
    return _DEFAULT_CUSTOMERS / ((best.throughput if best else 0) or _most_throughput(queue))


def _most_throughput(queue: Queue) -> float:
    return float(min(mean_rate(queue), queue.servers / queue.service.mean))


def require_feasible(queue: Queue, trials: Sequence[Trial], replications: int) -> None:
    """Refuse a schedule that makes no sense, or a run that would not fit or end."""
    rate, windows, customers = _most_throughput(queue), 0.0, 0.0
    most = min(4e9, 0.1 / float(jnp.finfo(jax.dtypes.canonicalize_dtype(float)).eps))
    every = np.unique(
        np.concatenate([np.arange(1.0, 1000), np.geomspace(1000, MOST_ITERATIONS, 1000).round()])
    )
    for learner, start, iterations, horizon, *_ in trials:
        k = np.append(every[every < (iterations or MOST_ITERATIONS)], iterations or MOST_ITERATIONS)
        sizes = learner.window_customers(k, rate)
        if (periods := periods_of(learner.timetable, start)) and sizes is not None:
            sizes = np.maximum(sizes, rate * periods.cycle)
        if periods and horizon:
            check_size(0, replications * _PERIOD_COST * len(periods) * horizon / periods.cycle)
        if sizes is None:  # then the loop finds out as it goes
            windows, customers = (
                windows + (iterations or 1),
                customers + (iterations or (horizon or 0) * rate),
            )
            continue
        totals = np.cumsum(np.diff(k, prepend=0) * np.nan_to_num(sizes, nan=np.inf))
        last = (
            len(k) - 1 if horizon is None else min(int(np.searchsorted(totals, horizon * rate)), len(k) - 1)
        )
        paper.require_sensible_schedules(learner, k[: last + 1])
        own = totals[last] if horizon is None else horizon * rate
        windows, customers = (
            windows + k[last] * np.size(entries(start)),
            customers + own * np.size(entries(start)),
        )
        check_size(replications * windows, replications * customers)
        if min(sizes[: last + 1].max(), own) > most:
            raise ValueError(
                f"window is too long: it may hold at most {most:.0e} customers in this precision."
            )
    check_size(replications * windows, replications * customers)
