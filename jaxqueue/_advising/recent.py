"""What the end of a replay says: the latest price, its gradient, and advice that was not taken."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqueue._advising.feeding import Rows, Trace
from jaxqueue._estimate import Estimate, jackknife
from jaxqueue._learners.window import gradient
from jaxqueue._model.timetable import Periods

_BATCH, _MOST_BATCHES = 15, 30  # customers in a batch at least, and batches behind a standard error
_SAME = 1e-9  # relatively


class LatestPrice(NamedTuple):
    """The latest price in a replay, and what was seen and advised since it was set."""

    price: np.ndarray
    """The entries of the latest price."""
    terms: Any
    """The terms of the window's sums, for each customer or whole cycle since that price was set."""
    pending: np.ndarray | None
    """The entries of a price that was advised since then but not charged, or None."""


def recent_customers(rows: Rows, trace: Trace) -> LatestPrice:
    """Returns the latest price of a replay in which windows are counted in customers or time."""
    changed = np.append(True, np.diff(rows.price.reshape(len(rows.gap), -1), axis=0).any(axis=1))
    first = np.flatnonzero(changed | trace.as_advised)[-1]
    ignored = [] if trace.closes[-1] else first + 1 + np.flatnonzero(trace.closes[first:-1])
    pending = trace.advised[ignored[-1]] if len(ignored) else None
    return LatestPrice(np.asarray(rows.price[-1]), jax.tree.map(lambda x: x[first:], trace.terms), pending)


def recent_cycles(rows: Rows, trace: Trace, periods: Periods) -> LatestPrice:
    """Returns the latest prices of a replay under a timetable.

    A period's price that nobody has paid lately is taken to be the learner's.
    """
    entry, paid = np.array(periods.price_index)[periods.at(np.cumsum(rows.gap))], np.flatnonzero(~rows.opens)
    latest = np.array(trace.advised[-1]).reshape(-1)
    if not rows.opens[-1]:
        latest[entry[-1]] = rows.price[-1]
    differs = paid[~np.isclose(rows.price[paid], latest[entry[paid]], rtol=_SAME, atol=0)]
    begins = np.append(0, np.flatnonzero(rows.opens) + 1)  # each cycle's first row
    whole = begins[begins > differs.max(initial=-1)]
    terms = jax.tree.map(
        lambda x: np.add.reduceat(x[: whole[-1]], whole[:-1]) if whole.size > 1 else x[:0], trace.terms
    )
    closed = np.flatnonzero(trace.closes[:-1])
    pending = trace.advised[closed[-1] + 1] if closed.size and not trace.closes[-1] else None
    is_taken = pending is None or np.allclose(np.ravel(pending), latest, rtol=_SAME, atol=0)
    return LatestPrice(latest.reshape(trace.advised.shape[1:]), terms, None if is_taken else pending)


def recent_gradient(terms: Any, holding_cost: float) -> Estimate | None:
    """Returns the gradient of profit with a standard error by batch means, or None without data."""
    count = len(terms.time)
    if terms.d_time is None or not terms.time.sum() > 0:
        return None
    starts = np.linspace(
        0, count, int(np.clip(terms.customers.sum() // _BATCH, 1, min(count, _MOST_BATCHES))) + 1
    )[:-1].astype(int)
    sums = jax.tree.map(lambda x: np.add.reduceat(x, starts).reshape(len(starts), -1), terms)

    def statistics(sums: Any) -> dict[str, np.ndarray]:
        slope = gradient(sums, holding_cost)
        return {"gradient": slope.reshape(len(slope), *np.shape(terms.d_time)[1:])}

    return jackknife(statistics, sums)["gradient"]
