"""A fitted queue, the same with its estimates moved, and the prices at which it can be solved."""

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
from jaxqueue._fitting.observed.service import law_of
from jaxqueue._logs.log import Floats
from jaxqueue._model.probing import probe
from jaxqueue._model.queue import Queue
from jaxqueue._model.service import Gamma
from jaxqueue._model.timetable import Timetable
from jaxqueue._model.vetting import vet

_REACH = 100  # the search goes to this many times the highest price seen
_HEADROOM = 1.05  # a usable price stays stable if this many times as many customers come

_NUDGE = 0.03  # in the log of the joining rate, the mean service time or its spread

Response = Callable[[Queue], Floats]  # the logs of the best prices of a queue that is near the fitted one


class NoPrice(ValueError):
    """The fitted model has no best price, or the log leaves it wide open."""


@dataclasses.dataclass(frozen=True)
class FittedQueue:
    form: JoiningForm
    point: Floats
    periods: PeriodPattern | None  # None for the steady state at the mean rate while open
    service: dict[str, Any]
    servers: int
    highest: float  # of the prices seen

    def queue(self, move: Floats | float = 0.0, slower: float = 1.0) -> Queue:
        """With `move` added to the point, and services that take `slower` times as long."""
        point = self.point + move
        rate = np.exp(point[0])
        if periods := self.periods:
            shares = periods.shares(point[self.form.size :])[periods.levels]
            rate = Timetable(periods.cycle, periods.starts, rate * shares)
        return Queue(rate, law_of(self.service, slower), self.form.joining(point), servers=self.servers)

    def table(self) -> dict[str, Any]:
        """The queue as a scenario's file has it."""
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
        """The prices, up to far above those seen, at which H is a probability and the queue is stable."""
        rate = jax.tree.map(lambda values: _HEADROOM * values, queue.arrival_rate)
        busier = dataclasses.replace(queue, arrival_rate=rate)
        prices = self.highest * np.array([1, 1.5, 2, 4, 8, 0.5])
        inside = next((price for price in prices if not _why_unusable(busier, price)), None)
        if inside is None:
            raise NoPrice(f"The fitted model cannot be solved. {_why_unusable(busier, self.highest)}")
        return _usable_edge(busier, inside, 0.0), _usable_edge(busier, inside, _REACH * self.highest)

    def require_peak(self, price: float, usable: tuple[float, float]) -> None:
        if not 1e-6 * self.highest < price < 0.99 * usable[1]:
            raise NoPrice("In the fitted model, revenue does not peak at any price.")

    def price_range(self, seen: Floats, best: Floats) -> tuple[float, float]:
        """Round usable bounds about the prices seen and any best ones, short of where nobody joins."""
        queue, best = self.queue(), best if len(best) else np.array([self.highest])
        least, most = self.usable(queue)
        above = np.linspace(best.max(), max(self.highest, 2 * best.max()), 65)
        chances = probe(queue.joining, above, 0.0).values
        high = above[chances >= 1e-3 * chances[0]].max()
        low = min(seen.min(), best.min() / 2)
        return max(float(f"{low:.3g}"), least), min(max(float(f"{high:.3g}"), float(best.max())), most)


def _why_unusable(queue: Queue, price: float) -> str | None:
    try:
        vet(queue, [price])
    except ValueError as error:
        return str(error)
    return None


def _usable_edge(queue: Queue, inside: float, outside: float) -> float:
    """The usable price that is nearest to `outside`."""
    if not _why_unusable(queue, outside):
        return outside
    for _ in range(24):
        middle = (inside + outside) / 2
        inside, outside = (inside, middle) if _why_unusable(queue, middle) else (middle, outside)
    return float(inside)


def price_errors(fitted: FittedQueue, demand: DemandEstimate, times: Floats, respond: Response) -> Floats:
    """The standard errors of the logs of the prices. `times` are the services that the law was fitted to."""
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


def _slope(logs_at: Callable[[float], Floats], step: float, centre: Floats) -> Floats:
    """By a forward difference, or a backward one beside an impossible model."""
    for at in (step, -step):
        with contextlib.suppress(ValueError):
            return (logs_at(at) - centre) / at
    return centre + np.inf


def _service_errors(fitted: FittedQueue, times: Floats, respond: Response, centre: Floats) -> Floats:
    """Those that are due to the service times' mean and their spread."""
    excess = times / times.mean() - 1
    influences = [excess]
    slopes = [_slope(lambda at: respond(fitted.queue(slower=math.exp(at))), _NUDGE, centre)]
    if (spread := float(excess.std())) > 0.1 and fitted.form.has_waiting_room:
        queue, mean = fitted.queue(), times.mean() / fitted.servers

        def spread_out(at: float) -> Floats:
            """The answer at this spread for one fast gamma server, which has an exact one."""
            law = Gamma(mean=mean, sd=mean * min(spread, 5) * math.exp(at))
            return respond(dataclasses.replace(queue, service=law, servers=1))

        influences.append(((excess / spread) ** 2 - 1) / 2 - excess)
        slopes.append(_slope(spread_out, _NUDGE, spread_out(0)))
    covariance = np.atleast_2d(np.cov(influences)) / len(times)
    return np.sqrt(np.einsum("ip,ij,jp->p", slopes, covariance, slopes))
