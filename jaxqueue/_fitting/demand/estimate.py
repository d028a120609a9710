"""The estimate of demand: the arrival rates and joining parameters, and which of them are identified."""

import dataclasses
import math
from typing import Self

import numpy as np

from jaxqueue._estimate import Estimate
from jaxqueue._fitting.demand.likelihood import (
    Uncertainty,
    chance_at,
    likelihood,
    rescaled_gaps,
    uncertainty_at,
)
from jaxqueue._fitting.demand.maximisation import LocalMaximum, local_maximum, maximise
from jaxqueue._fitting.demand.model import RATE, DemandModel
from jaxqueue._fitting.observed.gaps import Gaps
from jaxqueue._logs.derived.closures import most_expected_while_open
from jaxqueue._logs.log import Floats

_MOST_REFITS = 6

_PROFILE_MULTIPLES = (1000, 100, 30, 10, 5, 3, 2, 1.4)  # arrival rates to try, over the highest joining rate
_PROFILE_TRIALS = 40


@dataclasses.dataclass(frozen=True, eq=False)
class DemandEstimate:
    """A model of demand, the gaps that it was fitted to, and the estimated parameters with their errors."""

    model: DemandModel
    gaps: Gaps
    point: Floats
    converged: bool
    uncertainty: Uncertainty
    long_gaps: np.ndarray
    """A mask of the gaps between the served that count as closed only because they are too long."""
    alternatives: tuple[tuple[Floats, float], ...] = ()
    """Other points that fit but that `uncertainty` misses, each with its distance in errors."""
    dispersion: float = 1.0
    """The variance of the days' counts over the model's. `uncertainty` already allows for it."""

    def at(self, model: DemandModel, maximum: LocalMaximum, gaps: Gaps | None = None) -> Self:
        """Returns a new estimate at this maximum of `model`'s likelihood, on `gaps` if they are given."""
        gaps = self.gaps if gaps is None else gaps
        uncertainty = uncertainty_at(model, maximum.point, gaps)
        found = type(self)(model, gaps, maximum.point, maximum.converged, uncertainty, self.long_gaps)
        return found.dispersed(self.dispersion)

    def dispersed(self, dispersion: float) -> Self:
        """Returns the estimate with its variances multiplied by `dispersion`, as in quasi-Poisson."""
        uncertainty = self.uncertainty._replace(axes=self.uncertainty.axes * np.sqrt(dispersion))
        return dataclasses.replace(self, uncertainty=uncertainty, dispersion=dispersion)

    @property
    def contrasts(self) -> Floats:
        """The log of each level's arrival rate over that of level 0."""
        return self.point[self.model.form.size :]

    @property
    def unknown(self) -> list[str]:
        """The names of the unidentified parameters, leaving out the wait's effect if nobody can wait."""
        matters = (self.uncertainty.leverage > 0) | self.model.form.has_waiting_room
        return [name for i, name in enumerate(self.model.names) if self.uncertainty.unknown[i] and matters[i]]

    @property
    def varies(self) -> bool:
        """Whether the open periods' rates differ, by Wald's test and by enough to matter."""
        from scipy.special import chdtrc  # slow to import

        if not self.contrasts.size or np.ptp(np.append(0, self.contrasts)) < 0.05:
            return False
        axes = self.uncertainty.axes[:, self.model.form.size :]
        distances = np.linalg.lstsq(axes.T, self.contrasts, rcond=None)[0]
        return bool(chdtrc(self.contrasts.size, self.dispersion * distances @ distances) < 1e-4)

    def estimates(self) -> dict[str, Estimate | None]:
        """Returns the mean arrival rate and each parameter by name, or None if not identified."""
        values, errors = self.point.copy(), self.uncertainty.stderr
        values[0] = np.exp(values[0])
        errors[0] *= values[0]
        return {
            name: None if self.uncertainty.unknown[i] else Estimate(float(values[i]), float(errors[i]))
            for i, name in enumerate(self.model.names)
        }

    def rate(self, level: int | None = None, *, of_joining: bool = False) -> Estimate | None:
        """Returns Λ at a `level` of the periods or on average, or None if it is not identified.

        With `of_joining` it returns Λ·H(p, 0) at the latest price: the rate at which customers join an empty
        queue.
        """
        form, periods = self.model.form, self.gaps.periods
        rate = np.exp(self.point[0]) * np.eye(len(self.point))[0]  # and then its gradient
        if of_joining:
            rate[: form.size] = rate[0] * chance_at(form, self.point, self.gaps.price[-1:], np.zeros(1))[:, 0]
        if level is not None:
            rate[form.size :] = rate[0] * periods.scores(self.contrasts)[:, level]
            rate *= periods.shares(self.contrasts)[level]
        error = np.linalg.norm(self.uncertainty.axes @ rate)
        unseen = self.model.free & (self.uncertainty.leverage == 0) & (rate != 0)
        is_known = error < 1.5 * rate[0] if of_joining else not self.uncertainty.unknown[0]
        return Estimate(float(rate[0]), float(error)) if is_known and not unseen.any() else None


def fit_demand(
    model: DemandModel, gaps: Gaps, starts: list[Floats], *, drop_long_gaps: bool
) -> DemandEstimate:
    """Returns the maximum likelihood estimate of demand, with its uncertainty.

    With `drop_long_gaps`, a gap far longer than the fit allows is taken for closed, and the fit repeated.
    Such a gap is a short closing, or hides a price at which nobody joined. A few would outweigh the rest.
    """
    maximum, gaps = maximise(model, gaps, starts)
    long_gaps = np.zeros(len(gaps.length), bool)
    for _ in range(_MOST_REFITS * drop_long_gaps):
        lengths = rescaled_gaps(model.form, maximum.point, gaps)
        # Once the log has shown one such gap, less evidence is asked of the next.
        limit = most_expected_while_open(len(lengths), margin=3 if long_gaps.any() else 6)
        found = gaps.is_plain & (lengths > limit)
        if not found.any() or (long_gaps | found).mean() > 0.1:
            break
        long_gaps |= found
        gaps = gaps._replace(closed=gaps.closed | found)
        maximum = local_maximum(model, gaps, maximum.point)
    return DemandEstimate(
        model, gaps, maximum.point, maximum.converged, uncertainty_at(model, maximum.point, gaps), long_gaps
    )


def profile_arrival_rate(demand: DemandEstimate) -> DemandEstimate | None:
    """Returns an estimate that can be priced although the log does not identify Λ, or None.

    Where few of those who come join, a log may fit ever more potential customers who are ever less willing.
    No single point is then best, yet all that fit well may agree on the price. This follows the profile
    likelihood of Λ, and returns the fit at a high Λ with those at lower ones as its `alternatives`. It
    returns None if other parameters stay unknown.
    """
    gaps, form, axes = demand.gaps, demand.model.form, demand.uncertainty.axes
    if RATE not in demand.unknown or not np.ptp(gaps.price):
        return None
    chance = chance_at(form, demand.point, gaps.price.min(keepdims=True), np.zeros(1))[0, 0]
    rates = demand.point[0] + np.log(chance * np.array(_PROFILE_MULTIPLES))
    model = dataclasses.replace(demand.model, fixed=np.append(rates[0], demand.model.fixed[1:]))
    best = likelihood(form, demand.point, gaps).value
    direction = axes[:, 0] @ axes / (axes[:, 0] @ axes[:, 0])  # how each parameter follows log Λ

    def follow(point: Floats, rate: float) -> LocalMaximum:
        """Returns the maximum at this log Λ, from `point` shifted (for a logit) or rescaled."""
        shift = (rate - point[0]) * direction
        starts = np.stack([point + shift, point * np.exp(np.nan_to_num(shift / demand.point))])
        starts = np.maximum(starts, model.least)
        starts[:, 0] = rate
        start = max(starts, key=lambda x: np.nan_to_num(likelihood(form, x, gaps).value, nan=-np.inf))
        return local_maximum(model, gaps, start, _PROFILE_TRIALS)

    def distance(maximum: LocalMaximum) -> float:
        """Returns by how many standard errors the likelihood ratio rejects a maximum."""
        return math.sqrt(2 * max(best - maximum.value, 0))

    profiled = alternative = follow(demand.point, rates[0])
    if distance(profiled) > 1 or (found := demand.at(model, profiled)).unknown:
        return None
    alternatives = []
    for rate in rates[1:]:
        if not (alternative := follow(alternative.point, rate)).converged:
            return None
        alternatives.append((alternative.point, max(distance(alternative), 2)))
        if distance(alternative) > 2:
            break
    return dataclasses.replace(found, alternatives=tuple(alternatives))
