"""The maximum of the likelihood, by Fisher scoring with Levenberg–Marquardt damping.

Steps are measured in standard errors, so the units of the log and of the parameters do not matter.
"""

from typing import NamedTuple

import numpy as np

from jaxqueue._fitting.gaps import Gaps
from jaxqueue._fitting.information import uncertainty_at
from jaxqueue._fitting.likelihood import Likelihood, likelihood, rescaled
from jaxqueue._fitting.model import Model
from jaxqueue._fitting.starts import sample_of, starting_points
from jaxqueue._logs.log import Floats

_SAMPLE = 1500
_MOST_TRIALS, _PATIENCE = 200, 14
_LEAST_DAMPING = 1e-11


class Peak(NamedTuple):
    point: Floats
    value: float
    converged: bool


def maximise(model: Model, gaps: Gaps, service: float) -> tuple[Peak, Gaps]:
    """The peak, and the gaps with the timing of price changes that the log bears out."""
    sample = sample_of(gaps, _SAMPLE)
    starts = starting_points(model, gaps, service)
    summits = (climb(model, sample, start, _MOST_TRIALS // 5) for start in starts)
    for summit, start in zip(sorted(summits, key=lambda peak: -peak.value), starts, strict=True):
        peak = climb(model, gaps, summit.point)
        # A sample may peak at a cut-off that the whole log forbids, or too far along a ridge to return.
        if peak.value == -np.inf or uncertainty_at(model, summit.point, sample).unknown.any():
            other = climb(model, gaps, start, _MOST_TRIALS // 5)
            peak = climb(model, gaps, other.point) if other.value > peak.value + 0.01 else peak
        if np.isfinite(peak.value):
            break
    else:
        raise ValueError(
            f"No values of the parameters were found at which {model.form.text!r:.80} gives every customer "
            "in the log a chance above 0. Check the formula and --fix, or give a start with --guess."
        )
    if gaps.repriced.any() and _changed_on_joining(model, peak.point, gaps):
        gaps = gaps._replace(repriced=np.zeros_like(gaps.repriced))
        peak = climb(model, gaps, peak.point)
    return peak, gaps


def _changed_on_joining(model: Model, point: Floats, gaps: Gaps) -> bool:
    """Whether prices changed just as someone joined, as a learner's do, and not by the clock.

    Those gaps are then unit exponentials when rescaled. A clock falls into a gap in proportion to its
    length, so the likelihood ratio is about the product of the rescaled gaps.
    """
    lengths = np.maximum(rescaled(model.form, point, gaps.take(gaps.repriced)), 0.01)
    return bool(np.log(lengths).sum() < 0 and lengths.max() < 5 + np.log(len(lengths)))


def climb(model: Model, gaps: Gaps, start: Floats, trials: int = _MOST_TRIALS) -> Peak:
    """The nearest peak. Its value is -inf if the start is impossible."""
    point, here = _visit(model, gaps, start)
    if not gaps.is_plain.all():  # the best rate is then found by iteration
        point, here = _visit(model, gaps, point)
    if here.value == -np.inf:
        return Peak(point, -np.inf, False)
    damping, values = 1e-3, []
    for _ in range(trials):
        moving = model.free & (_scale(here) > 0) & ((point > model.least) | (here.gradient > 0))
        values.append(here.value)
        stalled = len(values) > _PATIENCE and here.value - values[-_PATIENCE] < 1e-3
        if stalled or here.gradient @ _step(here, moving, _LEAST_DAMPING) < 1e-5:
            return Peak(point, here.value, True)
        trial, there = _visit(model, gaps, np.maximum(point + _step(here, moving, damping), model.least))
        if there.value > here.value:
            point, here, damping = trial, there, max(damping / 5, _LEAST_DAMPING)
        else:
            damping *= 10
    return Peak(point, here.value, False)


def _scale(here: Likelihood) -> Floats:
    """A parameter that no customer's chance depends on may still explain why others stayed away."""
    diagonal = np.diag(here.products)
    return np.sqrt(np.where(diagonal > 0, diagonal, here.expected**2 / here.observed[0]))


def _step(here: Likelihood, moving: np.ndarray, damping: float) -> Floats:
    scale = _scale(here)[moving]
    matrix = here.products[np.ix_(moving, moving)] / scale / scale[:, None]
    np.fill_diagonal(matrix, 1 + damping)
    step = np.zeros(len(moving))
    step[moving] = np.linalg.solve(matrix, here.gradient[moving] / scale) / scale
    return step


def _visit(model: Model, gaps: Gaps, point: Floats) -> tuple[Floats, Likelihood]:
    """Moving Λ to its best value as well straightens the ridge along which it trades against the rest."""
    found = likelihood(model.form, point, gaps)
    if model.free[0]:
        shift, found = found.with_best_rate()
        point = np.append(point[0] + shift, point[1:])
    possible = all(np.isfinite(part).all() for part in found)
    return point, found if possible else found._replace(value=-np.inf)
