"""The fitted queue, the nearby queues that its errors allow, and the errors of what follows from it."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxqueue._fitting.cycle import PeriodPattern
from jaxqueue._fitting.demand.estimate import DemandEstimate
from jaxqueue._fitting.demand.model import JoiningForm
from jaxqueue._fitting.observed.service import law_of, service_errors
from jaxqueue._logs.log import Floats
from jaxqueue._model.probing import probe
from jaxqueue._model.queue import Queue
from jaxqueue._model.service.families import Gamma
from jaxqueue._model.timetable import Timetable
from jaxqueue._model.vetting import vet

_REACH = 100  # the search goes to this many times the highest price seen
_HEADROOM = 1.05  # a usable price stays stable if this many times as many customers come

_NUDGE = 0.03  # in the log of the joining rate, the mean service time or its spread

Response = Callable[
    [Queue], Floats
]  # figures of a queue near the fitted one, such as the logs of its best prices


class NoPrice(ValueError):
    """The fitted model has no best price, or the log leaves it wide open."""


@dataclasses.dataclass(frozen=True)
class FittedQueue:
    """The estimates from which the fitted `Queue`, or one near it, is built."""

    form: JoiningForm
    point: Floats
    periods: PeriodPattern | None
    """The periods of the arrival rate, or None for the steady state at the mean rate while open."""
    service: dict[str, Any]
    servers: int
    highest: float
    """The highest price in the log, which sets the scale of the search for a best one."""

    def queue(self, move: Floats | float = 0.0, slower: float = 1.0) -> Queue:
        """Returns the queue with `move` added to the point, and services `slower` times as long."""
        point = self.point + move
        rate = np.exp(point[0])
        if periods := self.periods:
            shares = periods.shares(point[self.form.size :])[periods.levels]
            rate = Timetable(periods.cycle, periods.starts, rate * shares)
        return Queue(rate, law_of(self.service, slower), self.form.joining(point), servers=self.servers)

    def table(self) -> dict[str, Any]:
        """Returns the queue as the table of a scenario's file."""
        rate = self.queue().arrival_rate
        return {
            "arrival_rate": {"cycle": rate.cycle, "starts": list(rate.starts), "values": rate.values.tolist()}
            if isinstance(rate, Timetable)
            else float(rate),
            "servers": self.servers,
            "service": self.service,
            "joining": self.form.table(self.point),
        }

    def usable(self, queue: Queue) -> tuple[float, float]:
        """Returns the range of prices at which H is a probability and the queue is stable.

        The range ends far above the prices seen. If it is empty, this raises `NoPrice`.
        """
        rate = jax.tree.map(lambda values: _HEADROOM * values, queue.arrival_rate)
        busier = dataclasses.replace(queue, arrival_rate=rate)
        prices = self.highest * np.array([1, 1.5, 2, 4, 8, 0.5])
        inside = next((price for price in prices if not _why_unusable(busier, price)), None)
        if inside is None:
            raise NoPrice(f"The fitted model cannot be solved. {_why_unusable(busier, self.highest)}")
        return _usable_edge(busier, inside, 0.0), _usable_edge(busier, inside, _REACH * self.highest)

    def require_peak(self, price: float, usable: tuple[float, float]) -> None:
        """Raises `NoPrice` if the best price lies at 0 or at the top of the `usable` range."""
        if not 1e-6 * self.highest < price < 0.99 * usable[1]:
            raise NoPrice("In the fitted model, revenue does not peak at any price.")

    def price_range(self, seen: Floats, best: Floats) -> tuple[float, float]:
        """Returns round, usable bounds about the prices `seen` and the `best`, where someone joins."""
        queue, best = self.queue(), best if len(best) else np.array([self.highest])
        least, most = self.usable(queue)
        above = np.linspace(best.max(), max(self.highest, 2 * best.max()), 65)
        chances = probe(queue.joining, above, 0.0).values
        high = above[chances >= 1e-3 * chances[0]].max()
        low = min(seen.min(), best.min() / 2)
        return max(float(f"{low:.3g}"), least), min(max(float(f"{high:.3g}"), float(best.max())), most)


def _why_unusable(queue: Queue, price: float) -> str | None:
    """Returns the message with which the queue is refused at this price, or None if it is not."""
    try:
        vet(queue, [price])
    except ValueError as error:
        return str(error)
    return None


def _usable_edge(queue: Queue, inside: float, outside: float) -> float:
    """Returns the usable price nearest to `outside`, by bisection from the usable price `inside`."""
    if not _why_unusable(queue, outside):
        return outside
    for _ in range(24):
        middle = (inside + outside) / 2
        inside, outside = (inside, middle) if _why_unusable(queue, middle) else (middle, outside)
    return float(inside)


def errors_of(fitted: FittedQueue, demand: DemandEstimate, times: Floats, respond: Response) -> Floats:
    """Returns the standard errors of some of the fitted queue's figures, by the delta method.

    Each independent error in the demand's parameters, and in the service's mean and spread, is followed
    through the solver.

    Args:
        fitted: The fitted queue.
        demand: The estimate of demand, with its errors.
        times: The service times to which the law was fitted.
        respond: Gives the figures of a queue near the fitted one, up to a constant.
    """
    centre, uncertainty = respond(fitted.queue()), demand.uncertainty

    def along(axis: Floats) -> Floats:
        step = min(_NUDGE / np.max(np.abs(axis) * uncertainty.leverage), 2.0)
        return _slope(lambda at: respond(fitted.queue(at * axis)), step, centre)

    shifts = [(respond(fitted.queue(x - fitted.point)) - centre) / z for x, z in demand.alternatives]
    errors = [
        *map(along, uncertainty.axes),
        _service_errors(fitted, times, respond, centre),
        np.max(np.abs([0 * centre, *shifts]), axis=0),
    ]
    return np.nan_to_num(np.linalg.norm(errors, axis=0), nan=np.inf, posinf=np.inf)


def _slope(figures_at: Callable[[float], Floats], step: float, centre: Floats) -> Floats:
    """Returns a forward difference from `centre`, or else a backward one, or infinity if both fail."""
    for at in (step, -step):
        with contextlib.suppress(ValueError):
            return (figures_at(at) - centre) / at
    return centre + np.inf


def _service_errors(fitted: FittedQueue, times: Floats, respond: Response, centre: Floats) -> Floats:
    """Returns the errors in the figures that are due to the services' mean and spread."""
    errors, spread = service_errors(times), float(times.std() / times.mean())
    slopes = [_slope(lambda at: respond(fitted.queue(slower=math.exp(at))), _NUDGE, centre), 0 * centre]
    if errors[:, 1].any() and fitted.form.has_waiting_room:
        queue, mean = fitted.queue(), times.mean() / fitted.servers

        def spread_out(at: float) -> Floats:
            """Returns the response to the spread for one fast gamma server, which is solved exactly."""
            law = Gamma(mean=mean, sd=mean * min(spread, 5) * math.exp(at))
            return respond(dataclasses.replace(queue, service=law, servers=1))

        slopes[1] = _slope(spread_out, _NUDGE, spread_out(0))
    return np.linalg.norm(errors @ slopes, axis=0)
