"""Starting points for maximising the likelihood, found in the log's own units."""

import numpy as np

from jaxqueue._fitting.demand_model import Model
from jaxqueue._fitting.gaps import Gaps
from jaxqueue._logs.log import Floats
from jaxqueue._model.formula import Formula

_CHAINS, _SWEEPS, _ROWS, _KEPT = 24, 3, 160, 8
_MULTIPLES = (0.1, 0.3, 1.0, 3.0, 10.0)


def sample_of(gaps: Gaps, size: int) -> Gaps:
    """About `size` gaps, and some of those that ended in the least likely joinings.

    Those are the customers whom nobody outdid in both price and wait. A cut-off that admits them admits all.
    """
    count = len(gaps.length)
    if count <= 1.5 * size:
        return gaps
    wait = np.where(gaps.closed, -1, gaps.wait)
    order = np.lexsort([-wait, -gaps.price])
    frontier = order[np.diff(np.maximum.accumulate(wait[order]), prepend=-1) > 0]
    frontier = frontier[np.linspace(0, len(frontier) - 1, size // 8).round().astype(int)]
    return gaps.take(np.union1d(np.random.default_rng(0).choice(count, size, replace=False), frontier))


def starting_points(model: Model, gaps: Gaps, service: float) -> list[Floats]:
    """Starting points, the likeliest first. Each has a rough arrival rate, unless that is fixed."""
    gaps = gaps.take(~gaps.closed)
    price = float(np.abs(gaps.price).mean()) or 1.0
    wait = float(gaps.wait.mean()) + 0.1 * service
    base = np.where(model.free, model.guess, model.fixed)
    if model.form.formula is None:
        points = [np.array([0, 0.5 / price**power, 0.5 / wait**power, 1]) for power in (1, 2)]
    else:
        points = _search(
            model.form.formula, model, sample_of(gaps, _ROWS), _candidate_values(price, wait, gaps)
        )
    if not np.isnan(model.guess).all():
        points.insert(0, np.where(np.isnan(base), points[0], base))
    for point in points:
        point[0] = -np.log(gaps.length.mean())
    return [np.where(model.free, point, model.fixed) for point in points]


def _candidate_values(price: float, wait: float, gaps: Gaps) -> Floats:
    """Sizes that a parameter may have, whatever its dimension."""
    units = np.array([1, price, wait, price**2, wait**2, price * wait, price / wait, gaps.price.std() or 1])
    sizes = np.unique(np.outer(np.append(units, 1 / units), _MULTIPLES))
    return np.append(sizes, -sizes)


def _search(formula: Formula, model: Model, gaps: Gaps, candidates: Floats) -> list[Floats]:
    """The best points of a coordinate search over the candidate values, from random starts."""
    waits = np.stack([gaps.wait, (gaps.wait + gaps.quoted) / 2, gaps.quoted])
    busy = gaps.quoted - gaps.wait
    weights = np.stack([gaps.length - 5 / 6 * busy, 4 / 6 * busy, busy / 6])  # Simpson's rule

    def score(points: Floats) -> Floats:
        """The likelihood at the best Λ, less penalties that keep H a probability that can still move."""
        columns = points.T[..., None, None]
        values = dict(zip(model.form.names, columns[1:-1], strict=True))
        chances = formula.on_host(values | {"p": gaps.price + columns[-1], "v": waits})
        chances = np.broadcast_to(chances, (len(points), *waits.shape))
        clipped = np.clip(chances, 1e-12, 1e12)
        typical = np.log(clipped[:, 0]).mean(axis=1)
        found = typical - np.log(np.einsum("knr,nr->k", clipped, weights))
        found -= np.log(np.maximum(clipped.max(axis=(1, 2)), 1)) + 0.03 * np.abs(typical + 1)
        return np.where(np.isfinite(found), found - np.any(chances[:, 0] <= 0, axis=1), -np.inf)

    random = np.random.default_rng(0)
    points = np.where(model.free, random.choice(candidates, (2048, len(model.fixed))), model.fixed)
    points[:, -1] = model.free[-1]
    points[::2] = np.where(np.isnan(model.guess) | ~model.free, points[::2], model.guess)
    points = points[np.argsort(-score(points))[:_CHAINS]]
    for point in points:
        for index in np.tile(1 + np.flatnonzero(model.free[1:-1]), _SWEEPS):
            values = np.append(point[index] * np.array([1, 0.5, 0.7, 1.4, 2]), candidates)
            trials = np.tile(point, (len(values), 1))
            trials[:, index] = values
            point[index] = values[np.argmax(score(trials))]
    _, distinct = np.unique(-score(points).round(4), return_index=True)
    return list(points[distinct[:_KEPT]])
