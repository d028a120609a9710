"""Warnings about how an estimate of demand came about."""

from collections.abc import Iterator

import numpy as np

from jaxqueue._fitting.demand_estimate import DemandEstimate
from jaxqueue._fitting.demand_model import RATE
from jaxqueue._fitting.gaps import Gaps
from jaxqueue._logs.log import Log, name_lines


def estimate_warnings(log: Log, demand: DemandEstimate, served: Gaps) -> Iterator[str]:
    model = demand.model
    if not demand.converged:
        yield "The search for the best fit did not settle. Simplify --joining, or give --guess."
    yield from _price_warnings(served)
    if not demand.unknown and demand.uncertainty.stderr[0] > 0.5:
        yield (
            f"The log says little about {RATE} and what trades against it, so their errors are rough. If you "
            f"can count those who walk away, give --fix {RATE}=VALUE{'/hour' * (log.unit is not None)}."
        )
    for index in np.flatnonzero(model.free & (demand.point == model.least) & ~demand.uncertainty.unknown):
        cause = "price" if model.names[index] == "theta1" else "wait"
        yield f"{model.names[index]} is 0, its least value: the log shows nobody put off by the {cause}."
    if demand.long_gaps.any():
        yield (
            f"The gap before {name_lines(log.line[1:][demand.long_gaps])} is far too long for the fit, and "
            "was left out as closed, or as spent at a higher price. To count it, give --closed-after "
            f"{np.ceil(1.01 * served.length[demand.long_gaps].max()):.0f}."
        )


def _price_warnings(gaps: Gaps) -> Iterator[str]:
    """Warnings about prices that change too often, since a log shows only those that somebody paid."""
    changed = (gaps.price != gaps.earlier_price) & ~gaps.closed & ~gaps.turns
    lone = np.sum(gaps.repriced[1:] & gaps.repriced[:-1])
    if changed.mean() > 0.5:
        yield (
            "The price changes with most customers. Each price is taken to have been on offer since the "
            "customer before; the fit is wrong if it depended on who came, on the wait or on the clock."
        )
    elif lone > max(2, 0.1 * changed.sum()) and changed.mean() > 0.01:
        yield (
            f"In {lone:,} spells at one price only one customer joined, so in others probably nobody did. "
            "The log cannot show those, and demand at high prices is overstated. Hold each price longer."
        )
