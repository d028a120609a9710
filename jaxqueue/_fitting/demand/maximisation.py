"""Maximising the likelihood, by Fisher scoring with Levenberg–Marquardt damping, from several starts.

Steps are measured in standard errors, and the starts are found on the scale of the log's own prices and
waits, so the units of the log and of the parameters do not matter.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxqueue._fitting.demand.likelihood import Likelihood, likelihood, rescaled_gaps
from jaxqueue._fitting.demand.model import DemandModel
from jaxqueue._fitting.demand.uncertainty import uncertainty_at
from jaxqueue._fitting.observed.gaps import Gaps
from jaxqueue._logs.log import Floats

LARGE_SAMPLE = 40_000  # gaps, from which the estimates are good to about 1%

_SAMPLE = 1500  # gaps on which the starting points are compared
_MOST_TRIALS = 200  # steps that are tried
_STALL_STEPS = 14  # so many steps with hardly any gain count as convergence
_LEAST_DAMPING = 1e-11

# The coordinate search: its starts, its passes over the parameters, the gaps it uses, the points it keeps.
_CHAINS, _SWEEPS, _ROWS, _KEPT = 24, 3, 160, 8
_MULTIPLES = (0.1, 0.3, 1.0, 3.0, 10.0)


class Impossible(ValueError):
    """No values of the parameters were found at which every customer in the log could have joined."""


class LocalMaximum(NamedTuple):
    """The parameter vector at which an ascent ended, its log-likelihood, and whether it converged."""

    point: Floats
    value: float
    converged: bool
    terms: Likelihood | None = None
    """The likelihood's derivatives there, if they are at hand."""


def maximise(model: DemandModel, gaps: Gaps, starts: list[Floats]) -> tuple[LocalMaximum, Gaps]:
    """Returns the maximum likelihood estimate, and the gaps with the likelier timing of their price changes.

    The starts are ranked on a sample of the gaps, and the best is followed on all of them.

    Raises:
        Impossible: if no start gives every customer a chance above 0.
    """
    # A sample may miss a period, so it keeps the contrasts with which it starts.
    sample, held = sample_of_gaps(gaps, _SAMPLE), model.with_contrasts(starts[0][model.form.size :])
    candidates = (local_maximum(held, sample, start, _MOST_TRIALS // 5) for start in starts)
    for candidate, start in zip(sorted(candidates, key=lambda maximum: -maximum.value), starts, strict=True):
        maximum = local_maximum(model, gaps, _refined(model, gaps, candidate.point))
        # A sample's maximum may have a cut-off that the whole log forbids, or lie far along a flat direction.
        if maximum.value == -np.inf or uncertainty_at(held, candidate.point, sample).unknown.any():
            other = local_maximum(model, gaps, start, _MOST_TRIALS // 5)
            maximum = (
                local_maximum(model, gaps, other.point) if other.value > maximum.value + 0.01 else maximum
            )
        if np.isfinite(maximum.value):
            break
    else:
        raise Impossible(
            f"No values of the parameters were found at which {model.form.text!r:.80} gives every customer "
            "in the log a chance above 0. Check the formula and --fix, or give a start with --guess."
        )
    if gaps.repriced.any() and _changed_on_joining(model, maximum.point, gaps):
        gaps = gaps._replace(repriced=np.zeros_like(gaps.repriced))
        maximum = local_maximum(model, gaps, maximum.point)
    return _with_positive_signs(model, sample, maximum), gaps


def _refined(model: DemandModel, gaps: Gaps, point: Floats) -> Floats:
    """Returns the maximum on a large sample of a long log's gaps, which saves steps on all of them."""
    if len(gaps.length) < 4 * LARGE_SAMPLE:
        return point
    return local_maximum(model, sample_of_gaps(gaps, LARGE_SAMPLE), point, _MOST_TRIALS // 10).point


def _with_positive_signs(model: DemandModel, gaps: Gaps, maximum: LocalMaximum) -> LocalMaximum:
    """Returns the maximum with its negative parameters made positive, alone or in pairs, where H stays as is.

    That is so of the b in (v/b)^2, and of a and b in a*b*p.
    """
    form, point = model.form, maximum.point
    negative = [i for i in range(1, form.size - 1) if model.free[i] and point[i] < 0]

    def chances(point: Floats) -> Floats:
        return form.on_host(point)(gaps.price, gaps.quoted, gaps.count_after(0.0))

    for flipped in (*zip(negative), *itertools.combinations(negative, 2), negative):
        other = point.copy()
        other[list(flipped)] = np.abs(point[list(flipped)])
        if np.any(other != point) and np.allclose(chances(other), chances(point), 1e-12, 0):
            point = other
    return maximum if point is maximum.point else LocalMaximum(point, maximum.value, maximum.converged)


def _changed_on_joining(model: DemandModel, point: Floats, gaps: Gaps) -> bool:
    """Returns whether prices changed just as someone joined, as a learner's do, and not by the clock.

    Those gaps are then unit exponentials when rescaled. A clock falls into a gap in proportion to its
    length, so the likelihood ratio is about the product of the rescaled gaps.
    """
    lengths = np.maximum(rescaled_gaps(model.form, point, gaps.take(gaps.repriced)), 0.01)
    return bool(np.log(lengths).sum() < 0 and lengths.max() < 5 + np.log(len(lengths)))


def local_maximum(model: DemandModel, gaps: Gaps, start: Floats, trials: int = _MOST_TRIALS) -> LocalMaximum:
    """Returns the local maximum reached from `start`. Its value is -inf if the start is impossible."""
    point, here = _evaluate(model, gaps, start)
    # Changes at unknown times make the best rate a matter of iteration, unless the start's is already close.
    if not gaps.is_plain.all() and abs(point[0] - start[0]) > 0.02:
        point, here = _evaluate(model, gaps, point)
    if here.value == -np.inf:
        return LocalMaximum(point, -np.inf, False)
    damping, values = 1e-3, []
    for _ in range(trials):
        moving = model.free & (_parameter_scales(here) > 0) & ((point > model.least) | (here.gradient > 0))
        values.append(here.value)
        stalled = len(values) > _STALL_STEPS and here.value - values[-_STALL_STEPS] < 1e-3
        if stalled or here.gradient @ _scoring_step(here, moving, _LEAST_DAMPING) < 1e-5:
            return LocalMaximum(point, here.value, True, here)
        trial, there = _evaluate(
            model, gaps, np.maximum(point + _scoring_step(here, moving, damping), model.least)
        )
        if there.value > here.value:
            point, here, damping = trial, there, max(damping / 5, _LEAST_DAMPING)
        else:
            damping *= 10
    return LocalMaximum(point, here.value, False)


def _parameter_scales(here: Likelihood) -> Floats:
    """Returns the root of each parameter's information, or else its effect on the expected count."""
    diagonal = np.diag(here.products)
    return np.sqrt(np.where(diagonal > 0, diagonal, here.expected**2 / here.observed[0]))


def _scoring_step(here: Likelihood, moving: np.ndarray, damping: float) -> Floats:
    """Returns the damped step of Fisher scoring in the `moving` entries, with 0 for the others."""
    scale = _parameter_scales(here)[moving]
    matrix = here.products[np.ix_(moving, moving)] / scale / scale[:, None]
    np.fill_diagonal(matrix, 1 + damping)
    step = np.zeros(len(moving))
    step[moving] = np.linalg.solve(matrix, here.gradient[moving] / scale) / scale
    return step


def _evaluate(model: DemandModel, gaps: Gaps, point: Floats) -> tuple[Floats, Likelihood]:
    """Returns the parameter vector with Λ profiled out, which speeds the search, and its likelihood."""
    found = likelihood(model.form, point, gaps)
    if model.free[0]:
        shift, found = found.with_best_rate()
        point = np.append(point[0] + shift, point[1:])
    possible = all(np.isfinite(part).all() for part in found)
    return point, found if possible else found._replace(value=-np.inf)


def sample_of_gaps(gaps: Gaps, size: int) -> Gaps:
    """Returns about `size` random gaps, and some of those that ended in the least likely joinings.

    Those are the customers whom nobody outdid in both price and wait. A cut-off that admits them admits all.
    """
    count = len(gaps.length)
    if count <= 1.5 * size:
        return gaps
    wait = np.where(gaps.closed, -1, gaps.wait)
    # Whoever is outdone by the longest wait among the dearest hundredth need not be sorted.
    dear = np.quantile(gaps.price, 0.99, method="lower")
    rows = np.flatnonzero((gaps.price > dear) | (wait >= wait[gaps.price >= dear].max()))
    order = rows[np.lexsort([-wait[rows], -gaps.price[rows]])]
    frontier = order[np.diff(np.maximum.accumulate(wait[order]), prepend=-1) > 0]
    frontier = frontier[np.linspace(0, len(frontier) - 1, size // 8).round().astype(int)]
    frontier = np.append(frontier, gaps.count_after(gaps.length).argmax()) if gaps.departures else frontier
    return gaps.take(np.union1d(np.random.default_rng(0).choice(count, size, replace=False), frontier))


def starting_points(model: DemandModel, gaps: Gaps, service: float) -> list[Floats]:
    """Returns parameter vectors from which to ascend, the likeliest first, given the mean `service` time.

    Each has a rough arrival rate, unless that is fixed.
    """
    gaps = gaps.take(~gaps.closed)
    price = float(np.abs(gaps.price).mean()) or 1.0
    wait = float(gaps.wait.mean()) + 0.1 * service
    base = np.where(model.free, model.guess, model.fixed)
    if model.form.formula is None:
        points = [np.array([0, 0.5 / price**power, 0.5 / wait**power, 1]) for power in (1, 2)]
    else:
        points = _coordinate_search(model, sample_of_gaps(gaps, _ROWS), _candidate_values(price, wait, gaps))
    if not np.isnan(model.guess).all():
        points.insert(0, np.where(np.isnan(base), points[0], base))
    for point in points:
        point[0] = -np.log(gaps.length.mean())
    return [np.where(model.free, point, model.fixed) for point in points]


def _candidate_values(price: float, wait: float, gaps: Gaps) -> Floats:
    """Returns the sizes that a formula's parameter may have, of either sign and any dimension."""
    units = np.array([1, price, wait, price**2, wait**2, price * wait, price / wait, gaps.price.std() or 1])
    sizes = np.unique(np.outer(np.append(units, 1 / units), _MULTIPLES))
    return np.append(sizes, -sizes)


def _coordinate_search(model: DemandModel, gaps: Gaps, candidates: Floats) -> list[Floats]:
    """Returns the best points of a coordinate search over the candidate values, from random starts."""
    waits = np.stack([gaps.wait, (gaps.wait + gaps.quoted) / 2, gaps.quoted])
    busy = gaps.quoted - gaps.wait
    weights = np.stack([gaps.length - 5 / 6 * busy, 4 / 6 * busy, busy / 6])  # Simpson's rule
    counts = np.stack([gaps.count_after(time) for time in (gaps.length, busy / 2, 0.0)])
    counts[0] = np.minimum(counts[0], (model.form.places or np.inf) - 1)

    def score(points: Floats) -> Floats:
        """Returns the likelihood at the best Λ, less penalties for an H above 1 or near 0 or 1."""
        chances = model.form.on_host(points.T[..., None, None])(gaps.price, waits, counts)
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
