"""Demand that drifts: a level that has a trend, wanders, and differs from day to day.

The log is cut into days, or into equal spans if it has none. On day t the log of the level is

    trend·t + walk(t) + noise(t),

less the first two terms on the last day, so that the estimates of demand are those at the log's end. All
three are Gaussian, which makes this a Poisson mixed model. The random walk is written as its Karhunen–Loève
series of cosines. About the present fit the likelihood is taken to be Gaussian too, as in penalised
quasi-likelihood (Breslow and Clayton, 1993). The posterior is then averaged over a grid of the three standard
deviations, since a log seldom shows that one of them is 0.

Whatever part of the drift looks like an effect of the price widens that effect's error. Little does if the
prices alternate, and much if they follow one another.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxqueue._fitting.demand.likelihood import terms_by_gap
from jaxqueue._fitting.demand.model import JoiningForm
from jaxqueue._fitting.observed.gaps import Gaps
from jaxqueue._logs.log import Floats

_FEWEST_DAYS = 3
_COSINES = 32
_GAPS_A_SPAN, _MOST_SPANS = 40, 256  # in a log that has no days

# The standard deviations that are tried, with their prior weights. The first two are over the whole log.
_TRENDS = {0.35: 0.9, 1.5: 0.1}
_WALKS = dict.fromkeys((0.03 * 1.6 ** np.arange(9)).tolist(), 1 / 9)
_NOISES = dict.fromkeys((0.015 * 2 ** np.arange(0, 6, 0.5)).tolist(), 1 / 12)
_STEADY = 0.6  # the prior chance that each of them is 0, unless the drift could pass for the price's effect


class DriftPrior(NamedTuple):
    """The days into which a log is cut, and the chance that its demand has no trend, and no walk."""

    day: float
    steady: float

    def days_of(self, gaps: Gaps) -> Floats:
        """Returns each gap's day, which is where it begins so that its length has no say in that."""
        return gaps.start // self.day


def drift_prior(gaps: Gaps, day: float | None, *, is_known: bool, may_mislead: bool) -> DriftPrior | None:
    """Returns the prior for a log's drift, or None if it has too few days to show one.

    Args:
        day: The length of a day or a cycle, if the log has one.
        is_known: Whether the user gave the arrival rate, which then only differs from day to day.
        may_mislead: Whether the prices followed one another. Demand then gets no benefit of the doubt, since
            a drift too slight for the log to show could still be a large part of the price's effect.
    """
    if day is None:
        day = float(np.ptp(gaps.start)) / min(len(gaps.start) / _GAPS_A_SPAN, _MOST_SPANS)
    prior = DriftPrior(day, 1.0 if is_known else 0.0 if may_mislead else _STEADY)
    return prior if np.count_nonzero(np.diff(prior.days_of(gaps))) >= _FEWEST_DAYS - 1 else None


class Drift(NamedTuple):
    """The posterior of the drift. Levels are logs, relative to the level at the log's end."""

    days: Floats
    """The numbers of the days on which a gap began."""
    levels: Floats
    """The level on each of those days."""
    smooth: Floats
    """The part of each level that is due to the trend and the walk."""
    smooth_errors: Floats
    move: Floats
    """How the estimate of demand would change, to first order, if the gaps were given these levels."""
    matters: bool
    """Whether these levels differ enough from the gaps' own to be worth fitting the demand again."""
    covariance: Floats
    """The covariance of the estimate along its axes of error, which with no drift is the identity."""

    @property
    def is_evident(self) -> bool:
        """Whether the trend and the walk are beyond chance, and large enough to mention."""
        return bool(np.ptp(self.smooth) > 0.07 and np.any(np.abs(self.smooth) > 3.3 * self.smooth_errors))


def drift_posterior(form: JoiningForm, point: Floats, gaps: Gaps, axes: Floats, prior: DriftPrior) -> Drift:
    """Returns the posterior of the drift, from the likelihood near `point` and the gaps' present drift.

    `axes` are the errors that the point would have if that drift were known.
    """
    days, firsts = np.unique(prior.days_of(gaps), return_index=True)
    now = np.zeros(len(days)) if gaps.drift is None else gaps.drift[firsts]
    scores, expected = np.zeros((len(days), len(point))), np.zeros(len(days))
    gradient = np.zeros(len(point))  # which is not 0 for a parameter that is held at a bound
    for part, terms in terms_by_gap(form, point, gaps):
        which, starts = np.unique(np.searchsorted(days, prior.days_of(part)), return_index=True)
        scores[which] += np.add.reduceat(terms.observed, starts, axis=1).T
        expected[which] += np.add.reduceat(terms.expected[0], starts)
        gradient += np.sum(terms.observed - terms.expected, axis=1)

    # A day's level has the information of its count, of which the estimate's axes explain `shared`.
    counts, roots = scores[:, 0], np.sqrt(np.maximum(scores[:, :1], 1))
    left, sizes, right = np.linalg.svd(scores @ axes.T / roots, full_matrices=False)
    shared = roots * (left * np.minimum(sizes, 1)) @ right
    shapes = _shapes((days - days[0] + 0.5) / (days[-1] - days[0] + 1))

    # The unknowns are the shift along each axis and the size of each shape. The noise is integrated out.
    size, pulls = len(axes), counts - expected + counts * now
    with_noise = np.hstack([shared, counts[:, None] * shapes])
    information = np.block([[np.eye(size), shared.T @ shapes], [shapes.T @ with_noise]])
    pull = np.append(shared.T @ now + axes @ gradient, shapes.T @ pulls)
    scales, weights = _scales_and_weights(size, shapes.shape[1], prior.steady)
    penalty = np.diag(np.arange(len(pull)) >= size) + 1e-9 * np.eye(len(pull))
    evidences, means, covariances, noises = [], [], [], []
    for noise, weight in _with_zero(_NOISES, min(prior.steady, _STEADY)):
        variances = noise**2 / (1 + noise**2 * counts)  # of each day's noise, given all else
        reduced = information - with_noise.T @ (variances[:, None] * with_noise)
        precisions = scales[:, :, None] * reduced * scales[:, None] + penalty
        sides = scales * (pull - with_noise.T @ (variances * pulls))
        inverses = np.linalg.inv(precisions)
        solved = np.einsum("kij,kj->ki", inverses, sides)
        fit = np.sum(sides * solved, axis=1) + variances @ pulls**2
        volume = np.linalg.slogdet(precisions)[1] + np.log1p(noise**2 * counts).sum()
        evidences.append(np.log(weight * weights) + (fit - volume) / 2)
        means.append(scales * solved)
        covariances.append(scales[:, :, None] * inverses * scales[:, None])
        noises.append(variances)

    chances = np.exp(evidences - np.max(evidences))
    chances /= chances.sum()
    by_noise = np.einsum("nk,nki->ni", chances, means)
    mean = by_noise.sum(axis=0)
    apart = (np.sqrt(chances)[..., None] * (means - mean)).reshape(-1, len(mean))
    covariance = np.tensordot(chances, covariances, 2) + apart.T @ apart
    noise_levels = np.sum(noises * (chances.sum(axis=1)[:, None] * pulls - by_noise @ with_noise.T), axis=0)
    noise_levels -= np.log(np.mean(np.exp(noise_levels)))  # so that the arrival rate is the days' mean
    smooth = shapes @ mean[size:]
    errors = np.sqrt(np.sum(shapes @ covariance[size:, size:] * shapes, axis=1))

    levels, spread = smooth + noise_levels, covariance[:size, :size]
    shift = shared.T @ (now - levels)
    # In squared standard errors: of the estimate as a whole, and of a typical day's level.
    matters = shift @ np.linalg.solve(spread, shift) > 0.005 or np.mean(counts * (levels - now) ** 2) > 0.01
    return Drift(days, levels, smooth, errors, shift @ axes, bool(matters), spread)


def _shapes(times: Floats) -> Floats:
    """Returns the trend and the terms of a random walk as columns, less their values at the last time.

    The times run from 0 to 1. With standard normal sizes, each changes with a variance of 1 over that span.
    The last column stands for the walk's remaining terms, which matter only at the last time.
    """
    turns = np.pi * np.arange(1, min(len(times), _COSINES + 1))
    shapes = np.column_stack([times, np.sqrt(2) * np.cos(np.outer(times, turns)) / turns])
    rest = np.sqrt(2 / np.pi * max(1 / turns[-1] - 1 / (np.pi * (len(times) - 1)), 0))
    return np.column_stack([shapes - shapes[-1], np.full(len(times), rest)])


def _scales_and_weights(axes: int, shapes: int, steady: float) -> tuple[Floats, Floats]:
    """Returns a row of the unknowns' scales for each pair of a trend and a walk, and each pair's weight."""
    pairs = list(itertools.product(_with_zero(_TRENDS, steady), _with_zero(_WALKS, steady)))
    scales = [np.repeat([1, trend, walk], [axes, 1, shapes - 1]) for (trend, _), (walk, _) in pairs]
    return np.array(scales), np.array([a * b for (_, a), (_, b) in pairs])


def _with_zero(weights: dict[float, float], chance: float) -> list[tuple[float, float]]:
    """Returns standard deviations with their weights, where 0 has this `chance` and the others the rest."""
    pairs = [(0.0, chance), *((value, (1 - chance) * weight) for value, weight in weights.items())]
    return [(value, weight) for value, weight in pairs if weight]
