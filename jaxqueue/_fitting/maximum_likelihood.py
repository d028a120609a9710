"""The maximum of the likelihood, by Fisher scoring with Levenberg–Marquardt damping.

Steps are measured in standard errors, so the units of the log and of the parameters do not matter.
"""

from typing import NamedTuple

import numpy as np

from jaxqueue._fitting.demand_model import Model
from jaxqueue._fitting.gaps import Gaps
from jaxqueue._fitting.information import uncertainty_at
from jaxqueue._fitting.likelihood import Likelihood, likelihood, rescaled
from jaxqueue._fitting.starting_points import sample_of
from jaxqueue._logs.log import Floats

_SAMPLE = 1500
_MOST_TRIALS, _STALL_STEPS = 200, 14
_LEAST_DAMPING = 1e-11


class LocalMaximum(NamedTuple):
    point: Floats
    value: float
    converged: bool


def maximise(model: Model, gaps: Gaps, starts: list[Floats]) -> tuple[LocalMaximum, Gaps]:
    """The maximum likelihood estimate, and the gaps with the likelier timing of their price changes."""
    # A sample may miss a period, so it keeps the contrasts with which it starts.
    sample, held = sample_of(gaps, _SAMPLE), model.with_contrasts(starts[0][model.form.size :])
    candidates = (local_maximum(held, sample, start, _MOST_TRIALS // 5) for start in starts)
    for candidate, start in zip(sorted(candidates, key=lambda maximum: -maximum.value), starts, strict=True):
        maximum = local_maximum(model, gaps, candidate.point)
        # A sample's maximum may have a cut-off that the whole log forbids, or lie far along a flat direction.
        if maximum.value == -np.inf or uncertainty_at(held, candidate.point, sample).unknown.any():
            other = local_maximum(model, gaps, start, _MOST_TRIALS // 5)
            maximum = (
                local_maximum(model, gaps, other.point) if other.value > maximum.value + 0.01 else maximum
            )
        if np.isfinite(maximum.value):
            break
    else:
        raise ValueError(
            f"No values of the parameters were found at which {model.form.text!r:.80} gives every customer "
            "in the log a chance above 0. Check the formula and --fix, or give a start with --guess."
        )
    if gaps.repriced.any() and _changed_on_joining(model, maximum.point, gaps):
        gaps = gaps._replace(repriced=np.zeros_like(gaps.repriced))
        maximum = local_maximum(model, gaps, maximum.point)
    return maximum, gaps


def _changed_on_joining(model: Model, point: Floats, gaps: Gaps) -> bool:
    """Whether prices changed just as someone joined, as a learner's do, and not by the clock.

    Those gaps are then unit exponentials when rescaled. A clock falls into a gap in proportion to its
    length, so the likelihood ratio is about the product of the rescaled gaps.
    """
    lengths = np.maximum(rescaled(model.form, point, gaps.take(gaps.repriced)), 0.01)
    return bool(np.log(lengths).sum() < 0 and lengths.max() < 5 + np.log(len(lengths)))


def local_maximum(model: Model, gaps: Gaps, start: Floats, trials: int = _MOST_TRIALS) -> LocalMaximum:
    """The local maximum reached from `start`. Its value is -inf if the start is impossible."""
    point, here = _evaluate(model, gaps, start)
    if not gaps.is_plain.all():  # the best rate is then found by iteration
        point, here = _evaluate(model, gaps, point)
    if here.value == -np.inf:
        return LocalMaximum(point, -np.inf, False)
    damping, values = 1e-3, []
    for _ in range(trials):
        moving = model.free & (_scale(here) > 0) & ((point > model.least) | (here.gradient > 0))
        values.append(here.value)
        stalled = len(values) > _STALL_STEPS and here.value - values[-_STALL_STEPS] < 1e-3
        if stalled or here.gradient @ _step(here, moving, _LEAST_DAMPING) < 1e-5:
            return LocalMaximum(point, here.value, True)
        trial, there = _evaluate(model, gaps, np.maximum(point + _step(here, moving, damping), model.least))
        if there.value > here.value:
            point, here, damping = trial, there, max(damping / 5, _LEAST_DAMPING)
        else:
            damping *= 10
    return LocalMaximum(point, here.value, False)


def _scale(here: Likelihood) -> Floats:
    """Each parameter's scale: the root of its information, or else its effect on the expected count."""
    diagonal = np.diag(here.products)
    return np.sqrt(np.where(diagonal > 0, diagonal, here.expected**2 / here.observed[0]))


def _step(here: Likelihood, moving: np.ndarray, damping: float) -> Floats:
    scale = _scale(here)[moving]
    matrix = here.products[np.ix_(moving, moving)] / scale / scale[:, None]
    np.fill_diagonal(matrix, 1 + damping)
    step = np.zeros(len(moving))
    step[moving] = np.linalg.solve(matrix, here.gradient[moving] / scale) / scale
    return step


def _evaluate(model: Model, gaps: Gaps, point: Floats) -> tuple[Floats, Likelihood]:
    """The point with Λ at its best value given the rest, which speeds the search, and its likelihood."""
    found = likelihood(model.form, point, gaps)
    if model.free[0]:
        shift, found = found.with_best_rate()
        point = np.append(point[0] + shift, point[1:])
    possible = all(np.isfinite(part).all() for part in found)
    return point, found if possible else found._replace(value=-np.inf)
