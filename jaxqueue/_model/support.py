"""The one place that picks the kernel and the equation for a queue, and that knows what each method supports.

Other packages keep a table from a `Regime` or an `Equation` to their own code for it, and do not ask what
kind of rate or price they have. The manual's page "What works with what" says the same in users' words.
"""

import enum
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxqueue._model.parameters import real
from jaxqueue._model.price import Price, Tariff, follows_wait, tariff_waits
from jaxqueue._model.probing import probe
from jaxqueue._model.queue import Queue
from jaxqueue._model.service.families import is_exponential
from jaxqueue._model.timetable import Timetable, periods_of, periods_over

# The periodic equation's work is the periods times the cube of its states. This much takes a few seconds.
USUAL_WORK, USUAL_CELL_STATES = 1.5e9, 80


class Regime(enum.Enum):
    """How a queue behaves in the long run, which decides the kernel and how a learner counts time.

    The periodic kernel could run a constant queue as one period, but takes 2.5 times as long on it.
    """

    STEADY = enum.auto()
    """Nothing follows the clock, so the queue settles into a steady state."""
    PERIODIC = enum.auto()
    """The rate or the price is a timetable, so the queue settles into a cycle."""


class Equation(enum.Enum):
    """The equation that gives a queue's exact figures."""

    LEVEL_CROSSING = enum.auto()
    """The steady state, for one server or exponential service."""
    ERLANG_LOSS = enum.auto()
    """The steady state with no waiting room, where any service law acts like an exponential one."""
    FORWARD = enum.auto()
    """Takács's forward equation over a cycle, for one server or exponential service."""


def regime_of(rate: Any, price: Price) -> Regime:
    """Returns the regime of a queue with this arrival rate and price. Either may be None if it is unknown."""
    return Regime.STEADY if periods_of(rate, price) is None else Regime.PERIODIC


def equation_for(queue: Queue, price: Price = None) -> Equation | None:
    """Returns the equation for the queue at any price of this kind, or None if it can only be simulated."""
    is_steady = regime_of(queue.arrival_rate, price) is Regime.STEADY
    if queue.servers == 1 or is_exponential(queue.service):
        return Equation.LEVEL_CROSSING if is_steady else Equation.FORWARD
    return Equation.ERLANG_LOSS if is_steady and _has_no_waiting_room(queue) else None


def is_solvable(queue: Queue, price: Price = None) -> bool:
    """Returns whether the queue has an equation that a search can afford to solve dozens of times."""
    if (equation := equation_for(queue, price)) is not Equation.FORWARD:
        return equation is not None
    periods = len(periods_over(queue.arrival_rate, price))
    return periods * (queue.servers + USUAL_CELL_STATES) ** 3 <= USUAL_WORK


def require_equation(queue: Queue, price: Price = None) -> Equation:
    """Returns the queue's equation, or refuses the queue and names what to use instead."""
    if equation := equation_for(queue, price):
        return equation
    law = type(queue.service).__name__
    refused = f"There is no exact answer for {queue.servers} servers with {law} service"
    if regime_of(queue.arrival_rate, price) is Regime.PERIODIC:
        raise ValueError(
            f"{refused} under a timetable. Use simulate for the figures, or staff for the best prices."
        )
    raise ValueError(
        f"{refused}, only with exponential service or no waiting room. Use sweep to find the best price by "
        "simulation."
    )


def _has_no_waiting_room(queue: Queue) -> bool:
    prices, waits = np.append(0, 2.0 ** np.arange(-30, 50, 2)), 2.0 ** np.arange(-48, 48, 2)
    return not np.any(probe(queue.joining, prices[:, None], waits * float(queue.service.mean)).values > 0)


Method = Literal["any", "search by simulation", "model", "blind"]


class _Traits(NamedTuple):
    has_tariff: bool  # or another price that follows the wait
    has_timetable: bool
    servers: int


# For each method, what it cannot do and the words for that. What "any" cannot do, none can.
_REFUSALS: dict[Method, list[tuple[Callable[[_Traits], bool], str]]] = {
    "any": [
        (
            lambda queue: queue.has_tariff and queue.has_timetable,
            "A tariff cannot go with a timetable: the price may follow the wait or the clock, and a tariff, "
            "like any function of the wait, needs a constant arrival rate. Leave out the waits.",
        )
    ],
    "search by simulation": [
        (
            lambda queue: queue.has_tariff,
            "The best tariff is known only for one server or exponential service. Leave out waits.",
        )
    ],
    "model": [
        (lambda queue: queue.has_timetable, "The method 'model' cannot follow a timetable. Use 'adaptive'."),
        (
            lambda queue: queue.servers > 1,
            "The method 'model' needs the exact solver, and so one server. Use 'adaptive'.",
        ),
    ],
    "blind": [
        (lambda queue: queue.has_tariff, "The method 'blind' cannot learn a tariff. Leave out the waits.")
    ],
}


def refusal(method: Method, rate: Any, price: Price, servers: int = 1) -> str | None:
    """Returns why the method cannot take such a queue, or None. A rate or price not yet known may be None."""
    traits = _Traits(follows_wait(price), regime_of(rate, price) is Regime.PERIODIC, servers)
    return next((words for applies, words in _REFUSALS["any"] + _REFUSALS[method] if applies(traits)), None)


def require_supported(method: Method, rate: Any, price: Price, servers: int = 1) -> None:
    """Raises ValueError with the `refusal`, if there is one."""
    if words := refusal(method, rate, price, servers):
        raise ValueError(words)


def price_form(rate: Any, waits: Any = None, starts: Any = None) -> Price:
    """Returns a price of 0, of the kind that `waits` or `starts` asks for with this arrival rate."""
    if waits is not None:
        tariff = Tariff(waits, np.zeros(len(tariff_waits(waits))))
        require_supported("any", rate if starts is None else Timetable(1, [0], [1]), tariff)
        return tariff
    if starts is None:
        return np.zeros(())
    if not isinstance(rate, Timetable):
        raise ValueError(
            "starts are times of the arrival rate's cycle, and this rate is constant. Give it a timetable."
        )
    return Timetable(rate.cycle, starts, np.zeros(real("starts", starts, ndim=1).size))
