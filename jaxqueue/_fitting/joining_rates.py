"""The rate at which customers joined, by price and by wait, as seen and as fitted."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxqueue._fitting.demand_model import Form
from jaxqueue._fitting.gaps import Gaps, Recorded
from jaxqueue._fitting.likelihood import rescaled
from jaxqueue._logs.log import Floats

_BINS = 12


class Rate(NamedTuple):
    at: float
    seen: float
    stderr: float
    fitted: float


def _rate(form: Form, point: Floats, stretches: Gaps, joined: Floats) -> Rate:
    """The seen and fitted rate over these stretches, given the price or wait of those who joined."""
    expected = rescaled(form, point, stretches).sum()
    # An hour counts in proportion to its arrival rate, so that these are the rates of an average hour.
    time = rescaled(form, point, stretches._replace(recorded=Recorded.EVERYONE)).sum() / np.exp(point[0])
    return Rate(joined.mean(), len(joined) / time, np.sqrt(len(joined)) / time, expected / time)


def _edges(values: Floats) -> Floats:
    """The edges of bins that hold their upper edge, and about as many values each."""
    bins = min(_BINS, len(values) // 20 + 1)
    return np.unique([-np.inf, *np.sort(values)[np.arange(1, bins) * len(values) // bins], np.inf])


def by_price(form: Form, point: Floats, gaps: Gaps) -> list[Rate]:
    bins = np.searchsorted(_edges(gaps.price), gaps.price)
    parts = (gaps.take(bins == index) for index in np.unique(bins))
    return [_rate(form, point, part, part.price[part.is_finished]) for part in parts if part.length.any()]


def by_wait(form: Form, point: Floats, gaps: Gaps) -> list[Rate]:
    """The rate in each bin of waits. A gap drains through several, and idle time counts as below 0."""
    rates, wait, last = [], gaps.wait, gaps.quoted - gaps.length
    edges = np.union1d(_edges(wait[wait > 0]), 0)
    for low, high in itertools.pairwise(edges):
        top = np.minimum(gaps.quoted, high)
        length = top - np.maximum(last, low)
        joined = wait[(low < wait) & (wait <= high) & gaps.is_finished]
        if len(joined) and (length > 0).any():
            parts = gaps._replace(start=gaps.start + gaps.quoted - top, quoted=top, length=length)
            rates.append(_rate(form, point, parts.take(length > 0), joined))
    return rates
