"""The one place that chooses which table of H a run gets.

The paper's families need none, at a flat price. Any other H gets the fastest of these that applies.

| Table | When | Built |
|---|---|---|
| One curve for all prices | H is separable, a function of the price times one of the wait | Once |
| A surface over price and wait | A learner stays within a range of flat prices, on which H is smooth | Once |
| A curve for one price | `simulate` runs at a price that does not follow the clock | For each price |
| A mesh, tabulated in the kernel | Otherwise | For each period or window, at a third of the speed |

A reward's table is built like the third at a constant rate, and like the last under a timetable.
If customers see the line, the table is of H in an empty system. An H of the count alone needs none.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxqueue._model.case import Case, case_from, inspected, require_gradient
from jaxqueue._model.joining.curves import WINDOW_AIM
from jaxqueue._model.joining.families import CustomJoining, Joining
from jaxqueue._model.joining.faults import Inspection
from jaxqueue._model.joining.separability import is_separable
from jaxqueue._model.joining.shared_table import SharedJoining
from jaxqueue._model.price import Price, entries, knots
from jaxqueue._model.probing import probe
from jaxqueue._model.queue import Queue
from jaxqueue._model.reward import without_objective
from jaxqueue._model.timetable import charged_while_open, periods_over
from jaxqueue._model.variable import Variable
from jaxqueue._model.vetting import range_prices
from jaxqueue._numerics.fingerprint import digest
from jaxqueue._numerics.recent import Recent
from jaxqueue._tables.single import CurveTable, curve_table, line_tables
from jaxqueue._tables.surface import surface_for

_CELLS = (64, 96, 128, 256, 1024, 4096)  # a window's table costs in proportion


class Prepared(NamedTuple):
    """A joining function made ready for a learner, who may charge any price in a range."""

    joining: Joining
    cells: int
    """The cells that each window's own table needs, or 0 if it needs none."""
    faults: list[tuple[Price, Any]]
    """At each of some prices, the faults of H that would spoil a gradient."""

    def require_gradient(self) -> None:
        """Refuses an H that has no pathwise gradient somewhere in the range."""
        for price, faults in self.faults:
            require_gradient(price, faults)

    def with_enough_cells(self) -> Joining:
        """Returns the joining function with tables as fine as the range needs, for a learner on real data."""
        cells = 2 ** (self.cells - 1).bit_length()
        return CustomJoining(self.joining, cells) if cells > self.joining.table_cells else self.joining


_recent: Recent[Prepared] = Recent(
    6
)  # a study asks again for each of its trials; a surface holds up to 44 MB


def tables_for_batch(cases: Sequence[Case], variable: Variable | None) -> tuple[CurveTable | None, ...]:
    """Returns the tables on which `simulate` runs these cases at a constant rate, or None for any not needed.

    They are that of H, those of the rewards by the names of their totals, and that of the line.
    """
    table = None if cases[0].mesh is None else curve_table(cases, variable)
    if cases[0].room:
        closed_form, rewards, line = line_tables(cases, variable)
        return table or closed_form, rewards, line
    tables = {name: curve_table(cases, variable, name) for name in cases[0].rewards}
    curves, d_curves = ({name: own[part] for name, own in tables.items()} for part in (0, 1))
    return table, CurveTable(curves, d_curves), None


def with_table_for_cycles(case: Case, variable: Variable | None) -> Case:
    """Returns the case with one fast table for all its periods, if H is separable and keeps its shape."""
    queue = case.queue
    if case.mesh is None or (variable and variable.section == "joining") or not is_separable(queue.joining):
        return case
    prices = charged_while_open(periods_over(queue.arrival_rate, case.price), queue.arrival_rate, case.price)
    joining, _, _ = _separated(queue, prices)
    return case._replace(queue=eqx.tree_at(lambda q: q.joining, queue, joining), mesh=None)


def prepared(
    queue: Queue, joining: Joining, like: Price, bounds: tuple[float, float], stays_within: bool
) -> Prepared:
    """Returns H made ready for prices of the kind of `like`. Equal arguments give one and the same object.

    It refuses an H with no accurate table somewhere in the range. `stays_within` promises that no price
    outside the bounds will be charged.
    """
    queue = dataclasses.replace(queue, joining=joining.tuned(queue.service.mean))
    model = digest((queue.joining, queue.arrival_rate, queue.service.mean))
    key = (model, knots(like), bounds, stays_within, jnp.result_type(float))
    return _recent.get(key, lambda: _prepared(queue, like, bounds, stays_within))


def _prepared(queue: Queue, like: Price, bounds: tuple[float, float], stays_within: bool) -> Prepared:
    joining, waits = queue.joining, knots(like)
    if not joining.is_tabulated(like):
        return Prepared(joining, 0, [])
    prices = range_prices(bounds, like if waits else 0.0)
    # H may have no slope at a bound that is never charged, so that is refused only if it comes to it.
    if not waits and is_separable(joining):
        shared, price, found = _separated(queue, np.ravel([entries(p) for p in prices]))
        return Prepared(shared, 0, [(price, found.faults.against_gradient(None))])
    inspections = [inspected(joining, price, WINDOW_AIM) for price in prices]
    faults = [
        (price, found.faults.breaking_paths(0)) for price, found in zip(prices, inspections, strict=True)
    ]
    scale = float(np.median([found.mesh.scale for found in inspections]))
    if stays_within and not waits and (surface := surface_for(queue, bounds, scale)):
        return Prepared(surface, 0, faults)
    needed = max(int(np.count_nonzero(np.diff(found.mesh.nodes))) for found in inspections)
    ample = 1.15 * needed + 8 * len(waits)  # a steep tariff needs more than a flat one
    most = max(found.mesh.nodes.size - 1 for found in inspections)
    return Prepared(joining, min([most, *(cells for cells in _CELLS if cells >= ample)]), faults)


def _separated(queue: Queue, prices: np.ndarray) -> tuple[SharedJoining, Price, Inspection]:
    """Returns a separable H with its one table, the price at which that was made, and H's inspection there.

    That price is the one among these at which most customers join, where the table must be most accurate.
    """
    price = np.asarray(prices[int(np.argmax(probe(queue.joining, prices, 0.0).values))])
    found = inspected(queue.joining, price)
    busiest = dataclasses.replace(without_objective(queue), arrival_rate=np.max(entries(queue.arrival_rate)))
    table = curve_table([case_from(busiest, price, found)], None, brief=True)
    return SharedJoining(queue.joining, table.curve), price, found
