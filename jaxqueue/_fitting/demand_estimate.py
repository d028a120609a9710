"""The estimated arrival rates and joining parameters, with None for those that are not identified."""

import dataclasses
from typing import Self

import numpy as np

from jaxqueue._estimate import Estimate
from jaxqueue._fitting.demand_model import Model
from jaxqueue._fitting.exposure import chance_at
from jaxqueue._fitting.gaps import Gaps
from jaxqueue._fitting.information import Uncertainty, uncertainty_at
from jaxqueue._fitting.likelihood import rescaled
from jaxqueue._fitting.maximum_likelihood import LocalMaximum, local_maximum, maximise
from jaxqueue._logs.derived.closures import most_expected_while_open
from jaxqueue._logs.log import Floats

_MOST_REFITS = 6


@dataclasses.dataclass(frozen=True, eq=False)
class DemandEstimate:
    model: Model
    gaps: Gaps
    point: Floats
    converged: bool
    uncertainty: Uncertainty
    long_gaps: np.ndarray
    """Which gaps between the served were taken for closed only because the fit could not explain them."""
    alternatives: tuple[tuple[Floats, float], ...] = ()
    """Points that `uncertainty` does not reach, each with how many standard errors away to count it."""
    dispersion: float = 1.0
    """How many times as much as the model says the days vary. `uncertainty` allows for it."""

    def at(self, model: Model, maximum: LocalMaximum, gaps: Gaps | None = None) -> Self:
        """The estimate at the maximum of a related model, or of more gaps."""
        gaps = self.gaps if gaps is None else gaps
        uncertainty = uncertainty_at(model, maximum.point, gaps)
        found = type(self)(model, gaps, maximum.point, maximum.converged, uncertainty, self.long_gaps)
        return found.dispersed(self.dispersion)

    def dispersed(self, dispersion: float) -> Self:
        uncertainty = self.uncertainty._replace(axes=self.uncertainty.axes * np.sqrt(dispersion))
        return dataclasses.replace(self, uncertainty=uncertainty, dispersion=dispersion)

    @property
    def contrasts(self) -> Floats:
        return self.point[self.model.form.size :]

    @property
    def unknown(self) -> list[str]:
        """The names that are not identified and matter. With no waiting room, the wait's effect does not."""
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
        """The mean arrival rate and each parameter."""
        values, errors = self.point.copy(), self.uncertainty.stderr
        values[0] = np.exp(values[0])
        errors[0] *= values[0]
        return {
            name: None if self.uncertainty.unknown[i] else Estimate(float(values[i]), float(errors[i]))
            for i, name in enumerate(self.model.names)
        }

    def rate(self, level: int | None = None, *, of_joining: bool = False) -> Estimate | None:
        """Λ at a level of the periods, or its mean; `of_joining`, Λ·H(p, 0) at the latest price."""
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


def fit_demand(model: Model, gaps: Gaps, starts: list[Floats], *, drop_long_gaps: bool) -> DemandEstimate:
    """The maximum likelihood estimate of demand, with its uncertainty.

    With `drop_long_gaps`, a gap far longer than the fit allows is taken for closed, and the fit repeated.
    Such a gap is a short closing, or hides a price at which nobody joined. A few would outweigh the rest.
    """
    maximum, gaps = maximise(model, gaps, starts)
    long_gaps = np.zeros(len(gaps.length), bool)
    for _ in range(_MOST_REFITS * drop_long_gaps):
        lengths = rescaled(model.form, maximum.point, gaps)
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
