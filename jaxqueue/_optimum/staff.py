"""`staff`: compares numbers of servers, each at its own best price or all at one price."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxqueue._errors import warn
from jaxqueue._exact.solution import solution_at
from jaxqueue._model.price import Price, Tariff, as_price, describe
from jaxqueue._model.queue import Queue, as_servers, require_queue
from jaxqueue._model.support import is_solvable, price_form
from jaxqueue._model.timetable import Timetable
from jaxqueue._model.vetting import Unstable
from jaxqueue._optimum.best_price import best_price
from jaxqueue._optimum.optimum import Optimum, from_simulation, from_solution
from jaxqueue._optimum.problem import ServiceTarget, target_of
from jaxqueue._result import Result, Row, fields
from jaxqueue._simulation.simulate import simulations


@dataclasses.dataclass(frozen=True, repr=False)
class Staffing(Result):
    """A comparison of numbers of servers, with a row for each."""

    rows: tuple[Optimum, ...]
    best: Optimum
    """The most profitable row that meets the target; or the fewest servers that do, if they cost nothing."""

    def __repr__(self) -> str:
        best = f"servers={self.best.servers}, {describe(self.best.price)}, profit={self.best.profit:.6g}"
        return f"Staffing({len(self.rows)} rows, best: {best})"

    def _rows(self) -> Iterator[Row]:
        return map(fields, self.rows)

    def _draw(self) -> Any:
        from jaxqueue._plots.figures import staffing

        return staffing(self, *self._context)


def staff(
    queue: Queue,
    key: Array,
    *,
    servers: Iterable[int],
    bounds: tuple[float, float] | None = None,
    waits: Sequence[float] | None = None,
    progress: bool = True,
    price: ArrayLike | Tariff | Timetable | None = None,
    within: float | None = None,
    service_level: float | None = None,
    starts: Sequence[float] | None = None,
    counts: Sequence[float] | None = None,
) -> Staffing:
    """Compare numbers of `servers`, each at its own best price within `bounds`.

    A number of servers too small to keep the queue stable is left out, with a warning.

    Args:
        key: Used only where there is no exact answer.
        waits: Give each number of servers its best tariff, with a price at each of these waits.
        starts: Give each its best timetable, with a price from each of these times of the cycle.
        counts: Give each its best tariff, with a price at each of these numbers in the system.
        price: Staff at this price, and do not look for the best.
        within: The wait that the service level is about.
        service_level: The lowest service level to accept. Refused if no number of servers reaches it.
    """
    require_queue(queue)
    target, rows = target_of(within, service_level), []
    if price is None and bounds is None:
        raise ValueError("staff needs either a price, or bounds=(min, max) within which to find the best.")
    form = price_form(queue.arrival_rate, waits, starts, counts) if price is None else None
    for count in list(map(as_servers, servers if isinstance(servers, Iterable) else [servers])):
        staffed = dataclasses.replace(queue, servers=count)
        try:
            if bounds is not None and price is None:
                best = best_price(staffed, bounds, form, target, key=key, progress=progress, remember=True)
                rows.append(best.optimum())
            else:
                rows.append(_at_price(staffed, key, price, progress, target))
        except Unstable as error:
            warn(f"servers = {count} is left out. {error}")
    if not rows:
        raise ValueError("servers must hold a number of servers with which the queue is stable.")
    return Staffing(tuple(rows), _best_row(queue, rows, target))._with_context((target, price is None))


def _best_row(queue: Queue, rows: list[Optimum], target: ServiceTarget) -> Optimum:
    """Returns the row to recommend, and warns if a number of servers beyond those tried may be better."""
    if not (allowed := [row for row in rows if row.meets_target]):
        nearest = max(rows, key=lambda row: row.service_level or 0)
        raise ValueError(
            f"None of these numbers of servers gives {target}. The best is {nearest.service_level or 0:.6g}, "
            f"with {nearest.servers} at {describe(nearest.price)}. Try more servers, or lower the target."
        )
    if target.service_level is not None and not queue.server_cost:
        best = min(allowed, key=lambda row: row.servers)
        if best.servers == min(row.servers for row in rows) > 1 and len(rows) > 1:
            warn(f"The fewest servers tried, {best.servers}, meet the target: fewer may too.")
        return best
    best = max(allowed, key=lambda row: row.profit)
    if len(allowed) > 1 and best.servers == max(row.servers for row in rows):
        warn(f"The most servers tried, {best.servers}, earn most: try more, and check the cost of a server.")
    return best


def _at_price(queue: Queue, key: Array, price: Price, progress: bool, target: ServiceTarget) -> Optimum:
    """Returns the queue's figures at a given price: exact if it can be solved, and otherwise simulated."""
    if is_solvable(queue, as_price(price)):
        return from_solution(queue, solution_at(queue, price, target.within), target)
    options: dict[str, Any] = {"gradient": False, "within": target.within, "progress": progress}
    return from_simulation(queue, simulations([queue], [as_price(price)], key, **options)[0], target)
