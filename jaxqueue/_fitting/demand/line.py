"""What the number in the system says about demand: whether a waiting room fills, and whether customers go by
the length of the line and not by the wait.
"""

import dataclasses

import numpy as np

from jaxqueue._fitting.demand.estimate import DemandEstimate
from jaxqueue._fitting.demand.likelihood import expected_counts, expected_in_pieces, rescaled_gaps
from jaxqueue._fitting.demand.maximisation import local_maximum
from jaxqueue._fitting.observed.gaps import Departures, Recorded

_SIGNIFICANCE = 1e-4
_MOST_GAPS = 20_000  # the latest, on which the count and the wait are compared
_BINS = 12  # the most, of counts and of prices
_CLEAR = 7.0  # a lead in log-likelihood, beyond 1 for each further parameter
_CLEAR_A_CUSTOMER = 0.002  # so that a long log does not report a lead too small to matter


def room_fills(demand: DemandEstimate) -> bool:
    """Returns whether the fit needs its `places`: the wait alone would have let more join a full system."""
    from scipy.special import pdtr  # slow to import

    form, gaps = demand.model.form, demand.gaps
    if form.stops_when_full(demand.point):
        return True
    gaps = gaps.take(~gaps.closed & (gaps.count_after(0.0) >= (form.places or np.inf)))
    limited, unlimited = (rescaled_gaps(x, demand.point, gaps).sum() for x in (form, form.unlimited))
    return bool(
        pdtr(np.sum(gaps.count_after(gaps.length) >= form.places), unlimited - limited) < _SIGNIFICANCE
    )


def without_needless_wait(demand: DemandEstimate) -> DemandEstimate:
    """Returns the estimate with a family's theta2 at 0, if a full room alone explains who did not join.

    The queue then has an exact solution. The errors still allow for a theta2 above 0.
    """
    model, theta2 = demand.model, 2
    if model.form.formula or not model.form.places or not model.free[theta2]:
        return demand
    if not 0 < demand.point[theta2] < 2 * demand.uncertainty.stderr[theta2]:
        return demand
    fixed, start = model.fixed.copy(), demand.point.copy()
    fixed[theta2] = start[theta2] = 0
    return demand.at(model, local_maximum(dataclasses.replace(model, fixed=fixed), demand.gaps, start))


def count_explains_better(demand: DemandEstimate, departures: Departures) -> bool:
    """Returns whether the number in the system explains who joined clearly better than the fitted wait does.

    The rival is a Poisson regression with H at no wait, times a factor that falls freely with the count. Both
    get a free factor for each range of prices, so that neither gains from a better fit to the price.
    """
    form, point, gaps = demand.model.form, demand.point, demand.gaps.following(departures)
    gaps = gaps.take(np.flatnonzero(gaps.is_plain & gaps.is_finished)[-_MOST_GAPS:])
    if len(gaps.length) < 50:
        return False
    found = gaps.count_after(gaps.length)
    price_bins, count_edges = np.searchsorted(_edges(gaps.price), gaps.price), _edges(found)

    def table(prices: np.ndarray, counts: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        cells = prices * _BINS + np.searchsorted(count_edges, counts)
        return np.bincount(cells, weights, _BINS**2).reshape(_BINS, _BINS)

    seen = table(price_bins, found)
    by_price, by_count = seen.sum(axis=1), seen.sum(axis=0)
    expected, chances = (x[0] for x in expected_counts(form, point, gaps))
    by_wait = np.log(chances).sum() + _gain(by_price, table(price_bins, found, expected).sum(axis=1))

    unhurried = gaps._replace(recorded=Recorded.WILLING)
    pieces, counts = unhurried.cut()
    expected, chances = (x[0] for x in expected_in_pieces(form, point, unhurried, pieces, counts))
    exposures, factors = table(price_bins[pieces.stretch], counts, expected), np.ones(_BINS)
    for _ in range(30):  # iterative proportional fitting
        factors = np.nan_to_num(by_count / (np.nan_to_num(by_price / (exposures @ factors)) @ exposures))
    # Those who come in groups would make a longer line seem to attract customers.
    factors = np.minimum.accumulate(np.where(by_count > 0, factors, np.inf))
    by_line = np.log(chances[pieces.firsts]).sum() + _gain(by_price, exposures @ factors)
    by_line += by_count[by_count > 0] @ np.log(factors[by_count > 0])
    lead = by_line - by_wait - (np.count_nonzero(by_count) - 2)
    return bool(lead > max(_CLEAR, _CLEAR_A_CUSTOMER * len(found)))


def _edges(values: np.ndarray) -> np.ndarray:
    """Returns the upper edges of all but the last of some bins, which hold about equally many values."""
    return np.unique(np.quantile(values, np.arange(1, _BINS) / _BINS, method="lower"))


def _gain(counts: np.ndarray, expected: np.ndarray) -> float:
    """Returns the Poisson log-likelihood of groups that each get their best factor, less a constant."""
    return float(counts[counts > 0] @ np.log(counts[counts > 0] / expected[counts > 0]))
