"""The queue: who comes, who joins, how they are served, and what that costs."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqueue._model.frozen import Frozen
from jaxqueue._model.joining.families import Joining, as_joining
from jaxqueue._model.parameters import Module, Parameter, is_traced, real, whole
from jaxqueue._model.service.law import Service
from jaxqueue._model.service.scipy_law import as_service
from jaxqueue._model.timetable import Timetable, mean_value

MOST_SERVERS = 2000


class Queue(Module):
    """A first-come-first-served queue whose customers see a price and their wait, and may walk away.

    It is a pytree, so `jax.grad` and `jax.vmap` reach every parameter but `servers`.

    Args:
        arrival_rate: Potential customers per unit time, the paper's Λ: a number, or a `Timetable`.
        service: The law of a service time, such as `Gamma(shape=0.5, rate=1 / 3)`: any `Service`, or a
            frozen SciPy distribution.
        joining: The probability of joining: `ExponentialJoining`, `PowerJoining`, a formula in p, v and
            in_system, or any function in `jax.numpy` of the price, the wait and perhaps that count.
        servers: How many customers can be served at once.
        holding_cost: Per customer in the system, per unit time.
        server_cost: Per server, per unit time.
    """

    arrival_rate: Parameter
    service: Service
    joining: Joining
    servers: int = eqx.field(static=True)
    holding_cost: Parameter
    server_cost: Parameter

    def __init__(
        self,
        arrival_rate: ArrayLike | Timetable,
        service: Service | Any,
        joining: Joining | str | Callable[..., Array],
        *,
        servers: int = 1,
        holding_cost: ArrayLike = 0.0,
        server_cost: ArrayLike = 0.0,
    ) -> None:
        self.arrival_rate = as_arrival_rate(arrival_rate)
        self.service = as_service(service)
        with np.errstate(over="ignore"):
            real("The mean service time", self.service.mean, above=0)
        self.joining = as_joining(joining)
        self.servers = as_servers(servers)
        self.holding_cost = real("holding_cost", holding_cost, least=0)
        self.server_cost = real("server_cost", server_cost, least=0)

    @property
    def _borne_costs(self) -> tuple[Parameter, Parameter]:
        """The holding and server costs that count against the objective."""
        return self.holding_cost, self.server_cost


def require_queue(queue: Any) -> None:
    """Refuses anything that is not a `Queue`."""
    if not isinstance(queue, Queue):
        raise ValueError(f"queue must be a jaxqueue.Queue, such as a scenario's .queue; got {queue!r:.80}.")


def as_servers(servers: Any) -> int:
    """Returns the checked number of servers, or refuses it and names a way forward."""
    if isinstance(servers, Timetable | dict | list | tuple):
        raise ValueError(
            "servers must be one whole number: it cannot follow a timetable. Use staff to choose one number "
            "for the whole cycle, or make each shift a queue of its own."
        )
    if isinstance(servers, numbers.Real) and servers == math.inf:
        raise ValueError(
            "servers must be finite. For a queue in which nobody waits, give so many that one is always "
            f"free: twice the arrival rate times the mean service time, plus 20, up to {MOST_SERVERS:,}."
        )
    return whole("servers", servers, 1, MOST_SERVERS)


def as_arrival_rate(rate: Any) -> Parameter:
    """Returns a checked arrival rate: a positive number, or a timetable that is open at some time."""
    if not isinstance(rate, Timetable):
        return real("arrival_rate", rate, above=0)
    if not is_traced(rate) and not np.any(rate.values):
        raise ValueError("arrival_rate is 0 in every period, so the queue is always closed. Open one.")
    return rate


def calls_library(queue: Queue, *other_joinings: Joining | None) -> bool:
    """Returns whether a user's H or law uses `jnp.linalg` or the like, which threads must take turns at."""
    parts = jax.tree.leaves((queue.joining, other_joinings), is_leaf=lambda part: isinstance(part, Frozen))
    traced = [part for part in parts if isinstance(part, Frozen)] + [queue.service._trace]
    return any(part.program.calls_library for part in traced if part)


def mean_rate(queue: Queue) -> float:
    """Returns the potential customers per unit time, as a mean over the cycle if there is one."""
    return float(mean_value(queue.arrival_rate))


def profit_rate(queue: Queue, throughput: Parameter, payment: Parameter, wait: Parameter) -> Parameter:
    """Returns the profit per unit time, from the mean payment and the mean wait of those who join."""
    holding_cost, server_cost = queue._borne_costs
    return throughput * (payment - holding_cost * (wait + queue.service.mean)) - server_cost * queue.servers


def differences(queues: Sequence[Queue]) -> list[dict[str, Any]]:
    """Returns for each queue the parameters in which these queues differ, under their names in Python."""

    def parameters(queue: Queue) -> dict[str, Any]:
        found: dict[str, Any] = {"servers": queue.servers, "service": type(queue.service).__name__}
        found["joining"] = getattr(
            getattr(queue.joining, "formula", None), "text", type(queue.joining).__name__
        )
        for path, leaf in jax.tree.leaves_with_path(queue):
            if np.ndim(leaf) == 0:
                name = jax.tree_util.keystr(path, simple=True, separator=".")
                found[name.replace(".parameters.", ".")] = float(leaf)
        if isinstance(rate := queue.arrival_rate, Timetable):
            found |= {f"arrival_rate.{i}": float(value) for i, value in enumerate(rate.values)}
        return found

    rows = [parameters(queue) for queue in queues]
    names = dict.fromkeys(name for row in rows for name in row)
    varied = [name for name in names if len({row.get(name) for row in rows}) > 1]
    return [{name: row.get(name) for name in varied} for row in rows]
