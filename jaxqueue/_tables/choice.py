"""A joining function made ready for a run over a range of prices."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxqueue._model.joining.curves import WINDOW_AIM
from jaxqueue._model.joining.families import Joining
from jaxqueue._model.joining.separability import is_separable
from jaxqueue._model.price import Price, entries, knots
from jaxqueue._model.queue import Queue
from jaxqueue._model.vetting import inspected, range_prices, require_gradient
from jaxqueue._numerics.fingerprint import digest
from jaxqueue._tables.single import separated
from jaxqueue._tables.surface import surface_for

_CELLS = (64, 96, 128, 256, 1024, 4096)  # a window's table costs in proportion


class Prepared(NamedTuple):
    joining: Joining
    cells: int  # that each window's table needs; 0 if there is none
    faults: list[tuple[Price, Any]]  # that would spoil a gradient

    def require_gradient(self) -> None:
        for price, faults in self.faults:
            require_gradient(price, faults)


def prepared(
    queue: Queue, joining: Joining, like: Price, bounds: tuple[float, float], stays_within: bool
) -> Prepared:
    """Refuses an H with no accurate table somewhere in the range. Equal arguments give one object.

    `stays_within` promises that no price outside the bounds will be charged.
    """
    queue = dataclasses.replace(queue, joining=joining.tuned(queue.service.mean))
    key = (
        digest((queue.joining, queue.arrival_rate, queue.service.mean)),
        knots(like),
        bounds,
        jnp.result_type(float),
    )
    return _prepared(_Question(key, stays_within, queue, like, bounds))


@dataclasses.dataclass(frozen=True)
class _Question:
    key: Any
    stays_within: bool
    queue: Queue = dataclasses.field(compare=False)
    like: Price = dataclasses.field(compare=False)
    bounds: tuple[float, float] = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=6)  # a study asks again for each of its trials; a surface holds up to 44 MB
def _prepared(question: _Question) -> Prepared:
    queue, joining, prices = (
        question.queue,
        question.queue.joining,
        range_prices(question.bounds, question.like if knots(question.like) else 0.0),
    )
    if not joining.is_tabulated(question.like):
        return Prepared(joining, 0, [])
    # H may have no slope at a bound that is never charged, so that is refused only if it comes to it.
    if not knots(question.like) and is_separable(joining):
        shared, price, found = separated(queue, np.ravel([entries(p) for p in prices]))
        return Prepared(shared, 0, [(price, found.faults.against_gradient(None))])
    inspections = [inspected(joining, price, WINDOW_AIM) for price in prices]
    needed = max(int(np.count_nonzero(np.diff(found.mesh.nodes))) for found in inspections)
    ample = 1.15 * needed + 8 * len(knots(question.like))  # a steep tariff needs more than a flat one
    most = max(found.mesh.nodes.size - 1 for found in inspections)
    faults = [
        (price, found.faults.against_gradient(0)[:2])
        for price, found in zip(prices, inspections, strict=True)
    ]
    scale = float(np.median([found.mesh.scale for found in inspections]))
    if (
        question.stays_within
        and not knots(question.like)
        and (surface := surface_for(queue, question.bounds, scale))
    ):
        return Prepared(surface, 0, faults)
    return Prepared(joining, min([most, *(cells for cells in _CELLS if cells >= ample)]), faults)
