"""What a batch of replications is asked for, and the sums that it comes back with."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqueue._model.variable import Variable
from jaxqueue._parallel.workers import Arrays
from jaxqueue._simulation.long_run import Constants
from jaxqueue._simulation.periodic.schedule import PATIENCE
from jaxqueue._simulation.steady.scan import Totals

GROUPS = 16


@dataclasses.dataclass(frozen=True)
class Design:
    """How long and how often a case is run, and what is measured. Under a timetable it counts cycles."""

    customers: int
    replications: int
    warmup: int
    batches: int  # of each replication, whose sums are kept apart for the standard errors
    workload: Any
    conditional: bool
    variable: Variable | None  # of the gradient
    within: Any
    settling: float = 0.0  # the warm-up that would be enough, of about ten relaxation times
    patience: int = PATIENCE  # under a timetable, the stretches that may be spent on rare customers
    drained: int = 0  # under a timetable, the cycles for which the starting backlog lasts beyond the warm-up
    is_short: bool = False  # whether the run holds fewer customers than were asked for

    def batch_sizes(self) -> np.ndarray:
        return np.diff(np.linspace(0, self.customers, self.batches + 1).round().astype(int))


class Sums(NamedTuple):
    """One case's run. Derivatives are None without a gradient, and have a last axis if that has entries."""

    customers: np.ndarray  # (replications × batches,), like each of the totals
    totals: Any  # `Totals`, in NumPy
    d_totals: Totals | None
    constants: Constants
    d_constants: Constants | None
    by_period: Any = None  # under a timetable, `Totals` with a last axis of periods


def in_groups(sums: Sums) -> Sums:
    """The sums with consecutive batches added up into `GROUPS`, few enough for a result to keep."""
    count = len(sums.customers)
    members = np.arange(count) * GROUPS // count == np.arange(GROUPS)[:, None]
    customers, totals, d_totals = jax.tree.map(
        lambda x: np.tensordot(members, x, 1), (sums.customers, sums.totals, sums.d_totals)
    )
    return Sums(customers, totals, d_totals, sums.constants, sums.d_constants)


def by_name(several: bool, **parts: Any) -> Arrays:
    """Each array under a name of its own, with the cases' axis first."""
    return {
        f"{part}.{name}": np.asarray(x if several else x[None], float)
        for part, fields in parts.items()
        for name, x in (fields._asdict() if fields else {}).items()
        if x is not None
    }


def add_to_batch(sums: Arrays, terms: Arrays, batch: int, design: Design) -> None:
    for name, x in terms.items():
        sums.setdefault(name, np.zeros((*x.shape, design.batches)))[..., batch] += x


def gathered(groups: list[Arrays], place: int, design: Design) -> Sums:
    """One case's sums from its groups of replications, with all their batches along the first axis."""

    def totals(name: str) -> np.ndarray:
        x = np.concatenate([group[name][place] for group in groups], axis=-2)[..., : design.replications, :]
        return x.reshape(*x.shape[:-2], -1).T

    def part(kind: Any, prefix: str, read: Callable[[str], np.ndarray]) -> Any:
        names = [f"{prefix}.{field}" for field in kind._fields]
        found = [read(name) if name in groups[0] else None for name in names]
        return kind(*found) if names[0] in groups[0] else None

    return Sums(
        np.tile(design.batch_sizes().astype(float), design.replications),
        *(part(Totals, prefix, totals) for prefix in ("totals", "d_totals")),
        *(
            part(Constants, prefix, lambda name: groups[0][name][place])
            for prefix in ("constants", "d_constants")
        ),
    )._replace(by_period=part(Totals, "by_period", totals))
