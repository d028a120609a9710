"""The one place that picks the kernel and the equation for a queue, and that knows what each method supports.

Other packages keep a table from a `Regime` or an `Equation` to their own code for it, and do not ask what
kind of rate or price they have. The manual's page "What works with what" says the same in users' words.
"""

import enum
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxqueue._model.description import description_of
from jaxqueue._model.joining.separability import reads_wait, splits_by_count
from jaxqueue._model.line import sees_line
from jaxqueue._model.parameters import real
from jaxqueue._model.price import Price, Tariff, follows_count, follows_wait, tariff_points
from jaxqueue._model.probing import probe
from jaxqueue._model.queue import Queue
from jaxqueue._model.reward import Welfare, reward_of
from jaxqueue._model.service.families import is_exponential
from jaxqueue._model.timetable import Timetable, periods_of, periods_over

# The periodic equation's work is the periods times the cube of its states. This much takes a few seconds.
USUAL_WORK, USUAL_CELL_STATES = 1.5e9, 80
_PRICES = np.append(0, 2.0 ** np.arange(-30, 50, 2))[:, None]  # at which H is asked what it depends on
_BOTH_MATTER = (
    "There is no exact answer if both the wait and the number in the system matter, to H or to the price. "
    "Use simulate for the figures, or sweep for the best price."
)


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
    BIRTH_DEATH = enum.auto()
    """The chain of the count, for customers who see only the line: with exponential service or no waiting."""
    EMBEDDED_CHAIN = enum.auto()
    """The steady state of the same customers at one server with any law, from the count at departures."""


def regime_of(rate: Any, price: Price) -> Regime:
    """Returns the regime of a queue with this arrival rate and price. Either may be None if it is unknown."""
    return Regime.STEADY if periods_of(rate, price) is None else Regime.PERIODIC


def equation_for(queue: Queue, price: Price = None) -> Equation | None:
    """Returns the equation for the queue at any price of this kind, or None if it can only be simulated."""
    is_steady = regime_of(queue.arrival_rate, price) is Regime.STEADY
    if sees_line(queue.joining, price):
        if not (follows_wait(price) or reads_wait(queue.joining)):
            if is_exponential(queue.service):
                return Equation.BIRTH_DEATH
            if is_steady and queue.servers == 1:
                return Equation.EMBEDDED_CHAIN
        if is_steady and _has_no_waiting_room(queue):
            return Equation.BIRTH_DEATH
        if follows_count(price) or _changes_with_count(queue, _PRICES):
            return None
    if queue.servers == 1 or is_exponential(queue.service):
        return Equation.LEVEL_CROSSING if is_steady else Equation.FORWARD
    return Equation.ERLANG_LOSS if is_steady and _has_no_waiting_room(queue) else None


def is_solvable(queue: Queue, price: Price = None) -> bool:
    """Returns whether the queue has an equation that a search can afford to solve dozens of times."""
    equation, periods = equation_for(queue, price), len(periods_over(queue.arrival_rate, price))
    if equation is Equation.BIRTH_DEATH and periods > 1:
        return periods * (2 * queue.servers) ** 3 <= USUAL_WORK
    if equation is not Equation.FORWARD:
        return equation is not None
    return periods * (queue.servers + USUAL_CELL_STATES) ** 3 <= USUAL_WORK


def require_equation(queue: Queue, price: Price = None) -> Equation:
    """Returns the queue's equation, or refuses the queue and names what to use instead."""
    if equation := equation_for(queue, price):
        return equation
    if sees_line(queue.joining, price) and (follows_wait(price) or reads_wait(queue.joining)):
        raise ValueError(_BOTH_MATTER)
    law = type(queue.service).__name__
    refused = f"There is no exact answer for {queue.servers} servers with {law} service"
    if queue.servers == 1:
        refused = f"There is no exact answer for customers who see the line, with {law} service"
    if regime_of(queue.arrival_rate, price) is Regime.PERIODIC:
        raise ValueError(
            f"{refused} under a timetable. Use simulate for the figures, or staff for the best prices."
        )
    raise ValueError(
        f"{refused}, only with exponential service or no waiting room. Use sweep to find the best price by "
        "simulation."
    )


def _has_no_waiting_room(queue: Queue) -> bool:
    waits = 2.0 ** np.arange(-48, 48, 2) * float(queue.service.mean)
    return not np.any(probe(queue.joining, _PRICES, waits, queue.servers).values > 0)


def _changes_with_count(queue: Queue, prices: np.ndarray) -> bool:
    """Returns False if H, which is a product, names the count in vain at this column of prices."""
    counts = np.append(np.arange(queue.servers + 192), 2.0 ** np.arange(8, 31, 0.5)).round()
    return bool(np.any(np.abs(np.diff(probe(queue.joining, prices, 0.0, counts).values)) > 0))


def require_count_in_vain(queue: Queue, price: Price) -> None:
    """Refuses a price at which H changes with the count, before an equation that knows only waits is used."""
    if queue.joining._reads_count:
        waits = np.append(0, 2.0 ** np.arange(-6, 10, 0.5)) * float(queue.service.mean)
        charged = np.unique(description_of(queue, price).charged(waits))
        higher = charged[0] * np.geomspace(1, 100, 200) if isinstance(reward_of(queue), Welfare) else []
        if _changes_with_count(queue, np.append(charged, higher)[:, None]):
            raise ValueError(_BOTH_MATTER)


def require_product(joining: Any, price: Price) -> None:
    """Refuses an H in which the wait and the count are mixed, so that one table cannot serve every count."""
    if sees_line(joining, price) and not splits_by_count(joining, price):
        through = ", with the price as one of the two," if follows_wait(price) or follows_count(price) else ""
        raise ValueError(
            f"H depends on both the wait and in_system. That is supported only if it is written{through} "
            "as a function of the wait times one of in_system, as in exp(-0.1*p - 0.2*v) * (in_system < 6)."
        )


Method = Literal["any", "search by simulation", "model", "blind"]


class _Traits(NamedTuple):
    has_tariff: bool  # or another price that follows the wait or the count
    sees_line: bool
    has_timetable: bool
    servers: int


# For each method, what it cannot do and the words for that. What "any" cannot do, none can.
_REFUSALS: dict[Method, list[tuple[Callable[[_Traits], bool], str]]] = {
    "any": [
        (
            lambda queue: queue.has_tariff and queue.has_timetable,
            "A tariff cannot go with a timetable: the price may follow the queue or the clock, and a tariff, "
            "like any function of the wait, needs a constant arrival rate. Leave out the waits or counts.",
        )
    ],
    "search by simulation": [
        (
            lambda queue: queue.has_tariff,
            "The best tariff is known only for one server or exponential service, and if the wait and the "
            "count do not both matter. Leave out waits or counts.",
        )
    ],
    "model": [
        (
            lambda queue: queue.sees_line,
            "The method 'model' cannot price for customers who see in_system. Use 'adaptive'.",
        ),
        (lambda queue: queue.has_timetable, "The method 'model' cannot follow a timetable. Use 'adaptive'."),
        (
            lambda queue: queue.servers > 1,
            "The method 'model' needs the exact solver, and so one server. Use 'adaptive'.",
        ),
    ],
    "blind": [
        (
            lambda queue: queue.has_tariff,
            "The method 'blind' cannot learn a tariff. Leave out the waits or counts.",
        )
    ],
}


def refusal(method: Method, rate: Any, price: Price, servers: int = 1, joining: Any = None) -> str | None:
    """Returns why the method cannot take such a queue, or None. A rate or price not yet known may be None."""
    has_tariff, has_timetable = follows_wait(price) or follows_count(price), bool(periods_of(rate, price))
    traits = _Traits(has_tariff, sees_line(joining, price), has_timetable, servers)
    return next((words for applies, words in _REFUSALS["any"] + _REFUSALS[method] if applies(traits)), None)


def require_supported(method: Method, rate: Any, price: Price, servers: int = 1, joining: Any = None) -> None:
    """Raises ValueError with the `refusal`, if there is one."""
    if words := refusal(method, rate, price, servers, joining):
        raise ValueError(words)
    if joining is not None:
        require_product(joining, price)


def price_form(rate: Any, waits: Any = None, starts: Any = None, counts: Any = None) -> Price:
    """Returns a price of 0, of the kind that `waits`, `starts` or `counts` asks for at this arrival rate."""
    if waits is not None and counts is not None:
        raise ValueError(
            "A tariff follows the wait or the number in the system. Give waits or counts, not both."
        )
    if waits is not None or counts is not None:
        points, by = (counts, "in_system") if waits is None else (waits, "wait")
        tariff = Tariff(points, np.zeros(len(tariff_points(points, by))), by)
        require_supported("any", rate if starts is None else Timetable(1, [0], [1]), tariff)
        return tariff
    if starts is None:
        return np.zeros(())
    if not isinstance(rate, Timetable):
        raise ValueError(
            "starts are times of the arrival rate's cycle, and this rate is constant. Give it a timetable."
        )
    return Timetable(rate.cycle, starts, np.zeros(real("starts", starts, ndim=1).size))
