"""The estimate of demand: the arrival rates and joining parameters, and which of them are identified."""

import dataclasses
import math
from typing import Self

import numpy as np

from jaxqueue._estimate import Estimate
from jaxqueue._fitting.demand.drift import Drift, DriftPrior, drift_posterior
from jaxqueue._fitting.demand.exposure import chance_at
from jaxqueue._fitting.demand.likelihood import likelihood, rescaled_gaps
from jaxqueue._fitting.demand.maximisation import LocalMaximum, local_maximum, maximise, sample_of_gaps
from jaxqueue._fitting.demand.model import RATE, DemandModel
from jaxqueue._fitting.demand.uncertainty import Uncertainty, uncertainty_at
from jaxqueue._fitting.observed.gaps import Gaps
from jaxqueue._logs.derived.closures import most_expected_while_open
from jaxqueue._logs.log import Floats

_MOST_REFITS = 6
_SAMPLE = 2000  # gaps, for what needs no precision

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
    prior: DriftPrior | None = None
    """How demand may drift, or None if it is taken to be steady."""
    drift: Drift | None = None
    """How it did drift. `uncertainty` allows for that, and the `gaps` hold its levels."""

    def at(self, model: DemandModel, maximum: LocalMaximum, gaps: Gaps | None = None) -> Self:
        """Returns a new estimate at this maximum of `model`'s likelihood, on `gaps` if they are given."""
        gaps = self.gaps if gaps is None else gaps
        uncertainty = uncertainty_at(model, maximum.point, gaps, maximum.terms)
        found = type(self)(model, gaps, maximum.point, maximum.converged, uncertainty, self.long_gaps)
        return found._widened(self.prior) if self.prior else found

    def drifting(self, prior: DriftPrior | None) -> Self:
        """Returns the estimate fitted again with a level of demand that drifts, as the `prior` allows.

        The drift is found given the parameters, with their response to it, and then they are fitted given it.
        """
        if prior is None:
            return self
        found = self if self.drift else self._widened(prior)
        for _ in range(2 * _MOST_REFITS):
            if not (drift := found.drift) or not drift.matters:
                return found
            now = 0 if found.gaps.drift is None else found.gaps.drift
            change = drift.levels[np.searchsorted(drift.days, prior.days_of(found.gaps))] - now
            share = min(1 / np.abs(change).max(), 1)  # of the step, as the approximation is a local one
            gaps = found.gaps._replace(drift=now + share * change)
            move = np.where(found.uncertainty.unknown.any(), 0, share * drift.move)
            maxima = (
                local_maximum(self.model, gaps, np.maximum(start, self.model.least))
                for start in (found.point + move, found.point)
            )
            if (maximum := next((x for x in maxima if np.isfinite(x.value)), None)) is None:
                break
            found = found.at(self.model, maximum, gaps)
        return dataclasses.replace(found, converged=False)

    def _widened(self, prior: DriftPrior) -> Self:
        """Returns the estimate with the posterior of the drift, and with errors that allow for it."""
        drift = drift_posterior(self.model.form, self.point, self.gaps, self.uncertainty.axes, prior)
        uncertainty = self.uncertainty.widened(drift.covariance)
        return dataclasses.replace(self, uncertainty=uncertainty, prior=prior, drift=drift)

    @property
    def contrasts(self) -> Floats:
        """The log of each level's arrival rate over that of level 0."""
        return self.point[self.model.form.size :]

    @property
    def unknown(self) -> list[str]:
        """The names of the unidentified parameters, leaving out the wait's effect if nobody can wait."""
        form, matters = self.model.form, self.uncertainty.leverage > 0
        if not form.has_waiting_room:  # the price's effect matters even where the log never shows it
            prices = np.geomspace(1e-3, 1e3, 13) * (np.abs(self.gaps.price).max() or 1)
            matters[: form.size] |= np.any(
                np.abs(chance_at(form, self.point, prices, 0 * prices)) > 0, axis=1
            )
        unknown = self.uncertainty.unknown & (matters | form.has_waiting_room)
        return [name for i, name in enumerate(self.model.names) if unknown[i]]

    @property
    def knows_patience(self) -> bool:
        """Whether the log tells how many join at its own prices, both with no wait and with one."""
        rate, form = self.rate(of_joining=True), self.model.form
        is_unseen = (self.model.free & (self.uncertainty.leverage == 0))[: form.size]
        slopes = chance_at(form, self.point, self.gaps.price[-1:], self.gaps.length.mean(keepdims=True))[:, 0]
        is_blind = form.has_waiting_room and np.any(is_unseen & (slopes != 0))
        return self.converged and rate is not None and rate.stderr < 0.5 * rate.value and not is_blind

    @property
    def needs_prices(self) -> bool:
        """Whether a single price would leave some parameter unidentified, given those that are fixed."""
        gaps = sample_of_gaps(self.gaps, _SAMPLE)
        one = np.full(len(gaps.price), self.gaps.price.min())
        found = uncertainty_at(self.model, self.point, gaps._replace(price=one, earlier_price=one))
        return bool(np.any((found.unknown & (self.uncertainty.leverage > 0))[: self.model.form.size]))

    def elasticity(self) -> Estimate:
        """Returns the per cent more who would join for each per cent off, at the log's prices and waits."""
        form, gaps = self.model.form, sample_of_gaps(self.gaps, _SAMPLE)
        cheaper, charged = (
            chance_at(form, self.point, factor * gaps.price, gaps.wait).sum(axis=1) for factor in (0.9, 1)
        )
        slopes = (cheaper / cheaper[0] - charged / charged[0]) / -np.log(0.9)
        error = np.linalg.norm(self.uncertainty.axes[:, : form.size] @ slopes)
        return Estimate(float(np.log(cheaper[0] / charged[0]) / -np.log(0.9)), float(error))

    @property
    def varies(self) -> bool:
        """Whether the open periods' rates differ, by Wald's test and by enough to matter."""
        from scipy.special import chdtrc  # slow to import

        if not self.contrasts.size or np.ptp(np.append(0, self.contrasts)) < 0.05:
            return False
        axes = self.uncertainty.axes[:, self.model.form.size :]
        distances = np.linalg.lstsq(axes.T, self.contrasts, rcond=None)[0]
        return bool(chdtrc(self.contrasts.size, distances @ distances) < 1e-4)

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
    uncertainty = uncertainty_at(model, maximum.point, gaps, maximum.terms)
    return DemandEstimate(model, gaps, maximum.point, maximum.converged, uncertainty, long_gaps)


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
