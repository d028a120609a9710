"""The estimated arrival rate and joining parameters, with warnings about those that are not identified."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxqueue._estimate import Estimate
from jaxqueue._fitting.demand_model import RATE, Model
from jaxqueue._fitting.exposure import exposure
from jaxqueue._fitting.gaps import Gaps
from jaxqueue._fitting.information import Uncertainty, uncertainty_at
from jaxqueue._fitting.likelihood import rescaled
from jaxqueue._fitting.maximum_likelihood import local_maximum, maximise
from jaxqueue._logs.log import Floats, Lines, name_lines

_MOST_REFITS = 6


@dataclasses.dataclass(frozen=True, eq=False)
class DemandEstimate:
    model: Model
    gaps: Gaps
    point: Floats
    converged: bool
    uncertainty: Uncertainty
    long_gaps: np.ndarray
    """Which gaps were taken for closed only because the fit could not explain their length."""
    alternatives: tuple[tuple[Floats, float], ...] = ()
    """Points that `uncertainty` does not reach, each with how many standard errors away to count it."""

    @property
    def is_priced(self) -> bool:
        return not self.model.free[-1]

    @property
    def unknown(self) -> list[str]:
        return [name for name, estimate in self.estimates().items() if estimate is None]

    def estimates(self) -> dict[str, Estimate | None]:
        """The arrival rate and each parameter."""
        values, errors = self.point.copy(), self.uncertainty.stderr
        values[0] = np.exp(values[0])
        errors[0] *= values[0]
        return {
            name: None if self.uncertainty.unknown[i] else Estimate(float(values[i]), float(errors[i]))
            for i, name in enumerate(self.model.names)
        }

    def joining_rate(self) -> Estimate | None:
        """Λ·H(p, 0) at the latest price."""
        chance = exposure(self.model.form, self.point, self.gaps.price[-1:], np.zeros(1), np.zeros(1))[1][
            :, 0
        ]
        rate = np.exp(self.point[0]) * chance
        error = np.linalg.norm(self.uncertainty.axes @ rate)
        unseen = self.model.free & (self.uncertainty.leverage == 0) & (rate != 0)
        return Estimate(float(rate[0]), float(error)) if error < rate[0] and not unseen.any() else None

    def warnings(self, lines: Lines) -> Iterator[str]:
        if not self.converged:
            yield "The search for the best fit did not settle. Simplify --joining, or give --guess."
        if self.unknown:
            yield self._unidentified()
        elif self.uncertainty.stderr[0] > 0.5:
            yield (
                f"The log says little about {RATE} and what trades against it, so their errors are rough. "
                f"If you can count those who walk away, give --fix {RATE}=VALUE."
            )
        for index in np.flatnonzero(self.model.free & (self.point == self.model.least)):
            if (name := self.model.names[index]) not in self.unknown:
                cause = "price" if name == "theta1" else "wait"
                yield f"{name} is 0, its least value: the log shows nobody put off by the {cause}."
        if self.long_gaps.any():
            named = name_lines(lines[1:][self.long_gaps])
            yield (
                f"The gap before {named} is far too long for the fit, and was "
                "left out as closed, or as spent at a higher price. To count it, give --closed-after."
            )
        yield from _price_warnings(self.gaps)

    def _unidentified(self) -> str:
        lacking = f"The log cannot identify {', '.join(self.unknown)}"
        nobody_waited = not self.gaps.wait.any()
        if nobody_waited:
            lacking = f"Nobody waited, by the rebuilt waits: check --servers, or try a lower price. {lacking}"
        fix = f"--fix {self.unknown[self.unknown[0] == RATE and len(self.unknown) > 1]}=VALUE"
        prices = np.unique(self.gaps.price[~self.gaps.closed])
        if not self.is_priced:
            return (
                f"{lacking}, because it records no price. {suggest_trial(prices)} If you know one of them, "
                f"give {fix} and the price that was charged, as --price."
            )
        if len(prices) == 1:
            return f"{lacking} from one price. {suggest_trial(prices)} If you know one of them, give {fix}."
        if nobody_waited:
            return f"{lacking}. If you know one of them, give {fix}."
        return (
            f"{lacking}: very different values fit as well. Simplify --joining, give --fix "
            f"{self.unknown[0]}=VALUE, or try more prices beyond {prices[0]:g} to {prices[-1]:g}."
        )


def _price_warnings(gaps: Gaps) -> Iterator[str]:
    """Warnings about prices that change too often, since a log shows only those that somebody paid."""
    changed = (gaps.price != gaps.earlier_price) & ~gaps.closed
    lone = np.sum(gaps.repriced[1:] & gaps.repriced[:-1])
    if changed.mean() > 0.5:
        yield (
            "The price changes with most customers. Each price is taken to have been on offer since the "
            "customer before; the fit is wrong if it depended on who came, on the wait or on the clock."
        )
    elif lone > max(2, 0.1 * changed.sum()) and changed.mean() > 0.01:
        yield (
            f"In {lone:,} spells at one price only one customer joined, so in others probably nobody did. "
            "The log cannot show those, and demand at high prices is overstated. Hold each price longer."
        )


def suggest_trial(seen: Floats) -> str:
    """A sentence that proposes two prices 50% apart, which give the elasticity of demand to about ±0.1."""
    prices = f"{0.8 * seen.min():.3g} and {1.25 * seen.max():.3g}" if seen.min() > 0 else "prices 50% apart"
    return f"A price trial would settle it: alternate {prices} until about 1,000 customers have paid each."


def fit_demand(model: Model, gaps: Gaps, service: float, *, drop_long_gaps: bool) -> DemandEstimate:
    """The maximum likelihood estimate of demand, with its uncertainty.

    With `drop_long_gaps`, a gap far longer than the fit allows is taken for closed, and the fit repeated.
    Such a gap is a short closing, or hides a price at which nobody joined. A few would outweigh the rest.
    """
    maximum, gaps = maximise(model, gaps, service)
    long_gaps = np.zeros(len(gaps.length), bool)
    for _ in range(_MOST_REFITS * drop_long_gaps):
        lengths = rescaled(model.form, maximum.point, gaps)
        found = gaps.is_plain & (lengths > np.log(len(lengths)) + (3 if long_gaps.any() else 6))
        if not found.any() or (long_gaps | found).mean() > 0.1:
            break
        long_gaps |= found
        gaps = gaps._replace(closed=gaps.closed | found)
        maximum = local_maximum(model, gaps, maximum.point)
    return DemandEstimate(
        model, gaps, maximum.point, maximum.converged, uncertainty_at(model, maximum.point, gaps), long_gaps
    )
