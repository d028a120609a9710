"""Control variates: sums along the path whose means are known to be 0, and which move with the figures.

Each term is a *surprise* in one customer's draws, times a function of the state before that draw. So it has
the mean 0, and so has its derivative, as long as the surprise is continuous. These are approximating
martingales (Henderson and Glynn, 2002). They were picked from sixty by greedy regression on queues with 1, 3
and 10 servers. `estimation/controlled.py` takes out of each figure whatever they explain.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue._exact.basis.kernel import kernel_of
from jaxqueue._model.line import servers_work
from jaxqueue._model.service.law import Service
from jaxqueue._simulation.step import Demand, Path, drain

_CAPPED = 1e-3  # the share of service times that are cut off before they are squared


class ServiceMoments(NamedTuple):
    """What the surprises in a service time S are measured from."""

    mean: Any
    cap: Any
    """Where S is cut off before it is squared, so that no control rests on the law's tail."""
    square: Any
    """The mean of min(S, cap)²."""

    def surprises(self, service: Array) -> tuple[Array, Array]:
        """Returns S and its capped square, each less its mean. The square has no derivative."""
        capped = lax.stop_gradient(jnp.where(service < self.cap, service, self.cap))
        return service - self.mean, capped * capped - self.square


def service_moments(service: Service) -> ServiceMoments:
    """Returns the law's moments, with the capped square as the integral of 2t·P(S > t)."""
    kernel, mean, times = kernel_of(service, 1e-12), float(service.mean), 2.0 ** np.arange(0, 12, 0.25)
    cap = times[np.argmax(np.append(kernel.survival(times[:-1]), 0) <= _CAPPED)]
    level, tilt = kernel.modes(np.zeros(1), np.array([cap]))[0, :2]
    square = (cap * mean) ** 2 * (level + tilt / np.sqrt(3))
    return ServiceMoments(*map(np.asarray, (mean, cap * mean, square)))


class DrawControls(NamedTuple):
    """The controls that need no state. E is the unit exponential, and S the service time."""

    arrival: Any  # E - 1
    service: Any  # S less its mean
    service_square: Any
    arrival_square: Any  # E² - 2


def draw_controls(
    moments: ServiceMoments, exponentials: Array, services: Array, weights: Array
) -> DrawControls:
    """Returns the weighted sums of a block of draws, which has a row for each customer."""
    total = functools.partial(jnp.dot, weights, precision="highest")
    terms = (exponentials - 1, *moments.surprises(services), exponentials * exponentials - 2)
    return DrawControls(*map(total, terms))


class StateControls(NamedTuple):
    """The controls that weigh a surprise by the state. The first five rest on servers that are often busy.

    x is how much of E it takes for a server to fall free, and the *middle* is the median server's work.
    """

    arrival_by_backlog: Any  # (E - 1)·x
    idle_square: Any  # the square of the part of E beyond x, less its mean
    idle: Any  # that part itself, less its mean
    service_by_backlog: Any  # the surprise in S, times what is left of x when the customer joins
    square_by_wait: Any  # the surprise in S², times the wait
    service_by_middle: Any
    arrival_by_middle: Any


def state_controls(
    demand: Demand, moments: ServiceMoments, workload: Array, customer: Path, draws: tuple, backlog: tuple
) -> StateControls:
    """Returns one customer's terms, from their exponential and service time, and from x and exp(-x).

    Only the four whose derivatives were found to help the gradient have one.
    """
    (exponential, service), (needed, chance), fixed = draws, backlog, lax.stop_gradient
    idle, left = drain(exponential, needed), drain(needed, exponential)
    surprise, square = moments.surprises(service)
    work = servers_work(workload, demand.room)
    middle = work[len(work) // 2]
    return StateControls(
        arrival_by_backlog=(exponential - 1) * needed,
        idle_square=fixed(idle * idle - 2 * chance),
        idle=idle - chance,
        service_by_backlog=surprise * left,
        square_by_wait=fixed(square * customer.wait),
        service_by_middle=surprise * drain(middle, customer.interarrival),
        arrival_by_middle=fixed((exponential - 1) * middle),
    )


class StretchControls(NamedTuple):
    """The controls of a run that sums compensators: what happened, less what the compensators expected.

    They have no derivatives, since a customer may cross the end of a stretch.
    """

    joined: Any
    service: Any
    wait: Any
    service_by_wait: Any
