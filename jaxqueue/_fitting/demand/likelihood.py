"""The log-likelihood of the recorded customers, and its derivatives.

Customers join as a Poisson process of intensity Λ·H(p, v), so the log-likelihood is Σ log(Λ·H) − Σ Λ·J. Here
Λ is the period's arrival rate, and J, the exposure, is the integral of H over a gap as the wait v drains. For
a customer who gave up, H is replaced by the chance of giving up just then.

A log does not say when within a gap the price changed or the queue closed. Such a gap's likelihood is
averaged over every time at which that might have happened.

Many arrays here are "stacked on their gradients": row 0 holds the values, and row i their derivatives in
entry i of the point. Entry 0 is log Λ, so Λ times a whole column is the gradient of Λ times the value.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxqueue._fitting.cycle import CLOSED, PeriodPieces
from jaxqueue._fitting.demand.exposure import chance_at, exposure
from jaxqueue._fitting.demand.model import JoiningForm
from jaxqueue._fitting.observed.gaps import Gaps, Recorded
from jaxqueue._logs.log import Floats

_CHUNK = 32_768  # stretches of time held at once
_WIDEST_CONTRAST = 10.0  # the standard deviation of each contrast's prior

# When in a gap the change may have come: evenly spaced in logit, as the likely times hug one end.
_CHANGE_TIMES = 1 / (1 + np.exp(-np.arange(-14.0, 11.0)))
_CHANGE_WEIGHTS = _CHANGE_TIMES * (1 - _CHANGE_TIMES)
_CHANGE_EDGES = np.concatenate([[0], _CHANGE_TIMES, [1]])


class Likelihood(NamedTuple):
    """The log-likelihood at one parameter vector, and the terms of its derivatives.

    The first entries of `observed` and `expected` are the numbers of customers seen and expected.
    """

    value: float
    observed: Floats
    """The sum over customers of the score, the gradient of log(Λ·H)."""
    expected: Floats
    """The gradient of Λ·Σ J."""
    products: Floats
    """The sum of the scores' outer products, which estimates the information in a fully known history."""
    lost: Floats
    """The information that is lost with the times of the changes (Louis, 1982)."""

    @property
    def gradient(self) -> Floats:
        """The gradient of the log-likelihood in the parameter vector."""
        return self.observed - self.expected

    def with_best_rate(self) -> tuple[float, "Likelihood"]:
        """Returns the shift of log Λ that equates the expected and observed counts, and the likelihood."""
        shift = float(np.log(self.observed[0] / self.expected[0]))
        value = self.value + shift * self.observed[0] - self.gradient[0]
        return shift, self._replace(value=value, expected=self.expected * np.exp(shift))


class GapTerms(NamedTuple):
    """What some gaps add to the `Likelihood`. `observed` and `expected` have a column for each gap."""

    value: float
    observed: Floats
    expected: Floats
    lost: Floats


def likelihood(form: JoiningForm, point: Floats, gaps: Gaps) -> Likelihood:
    """Returns the log-likelihood and its derivatives. The value is -inf or NaN at an impossible point."""
    parts = [
        Likelihood(value, observed.sum(axis=1), expected.sum(axis=1), observed @ observed.T, lost)
        for _, (value, observed, expected, lost) in terms_by_gap(form, point, gaps)
    ]
    parts.append(_prior_terms(form, point))
    return Likelihood(*(sum(terms) for terms in zip(*parts, strict=True)))  # type: ignore[arg-type]


def terms_by_gap(form: JoiningForm, point: Floats, gaps: Gaps) -> Iterator[tuple[Gaps, GapTerms]]:
    """Yields all the gaps in parts, each part with its terms of the likelihood."""
    plain = gaps.is_plain
    for part in chunks(gaps, plain):
        yield part, _plain_terms(form, point, part)
    for part in chunks(gaps, ~plain, len(_CHANGE_TIMES) + 1):
        yield part, _changing_terms(form, point, part)


def _prior_terms(form: JoiningForm, point: Floats) -> Likelihood:
    """Returns the terms of a vague normal prior on the log ratios between the periods' rates.

    It keeps them finite for a period with no customers or no open time.
    """
    precision = (np.arange(len(point)) >= form.size) / _WIDEST_CONTRAST**2
    gradient = -precision * point
    is_within = np.abs(point[form.size :]).max(initial=0) < 3 * _WIDEST_CONTRAST
    value = float(gradient @ point / 2) if is_within else -np.inf
    return Likelihood(value, gradient, 0 * point, np.diag(precision), np.diag(0 * point))


def chunks(gaps: Gaps, chosen: np.ndarray, stretches: int = 1) -> Iterator[Gaps]:
    """Yields the `chosen` gaps in parts that fit in memory, when each is cut into so many `stretches`."""
    rows, size = np.flatnonzero(chosen), _CHUNK // stretches
    return (gaps.take(rows[first : first + size]) for first in range(0, len(rows), size))


def rescaled_gaps(form: JoiningForm, point: Floats, gaps: Gaps) -> Floats:
    """Returns the number of customers expected in each gap, ignoring untimed closings and price changes.

    By the time-rescaling theorem, these are independent unit exponentials if the model is right.
    """
    parts = chunks(gaps, np.ones(len(gaps.length), bool))
    return np.concatenate([np.empty(0), *(expected_counts(form, point, part)[0][0].copy() for part in parts)])


def expected_counts(form: JoiningForm, point: Floats, gaps: Gaps) -> tuple[Floats, Floats]:
    """Returns the number of customers expected in each gap (Λ·J), and H at the gap's end.

    Each is an array whose first row holds the values, and whose other rows hold their gradient.
    """
    pieces, counts = gaps.cut()
    expected, chances = expected_in_pieces(form, point, gaps, pieces, counts)
    if len(counts) == len(gaps.length):
        return expected, chances
    lasts = np.append(pieces.firsts[1:], len(counts)) - 1
    return np.add.reduceat(expected, pieces.firsts, axis=1), chances[:, lasts]


def expected_in_pieces(
    form: JoiningForm, point: Floats, gaps: Gaps, pieces: PeriodPieces, counts: np.ndarray
) -> tuple[Floats, Floats]:
    """Returns what `expected_counts` does, but for each of the pieces and counts that `gaps.cut` gave."""
    periods, contrasts = gaps.periods, point[form.size :]
    period, lasts = pieces.number % len(periods.starts), np.append(pieces.firsts[1:], len(pieces.number)) - 1
    opens_period = np.diff(pieces.number, prepend=0) != 0
    levels, turns = periods.levels[period], np.cumsum(np.take(gaps.price_starts, period) & opens_period)
    is_early = turns < turns[lasts][pieces.stretch]
    price = np.where(is_early, gaps.earlier_price[pieces.stretch], gaps.price[pieces.stretch])
    quoted = np.maximum(gaps.quoted[pieces.stretch] - pieces.offset, 0) * (gaps.recorded is Recorded.SERVED)

    integrals, chances = exposure(form, point, price, quoted, pieces.length, counts)
    if gaps.recorded is Recorded.EVERYONE:
        integrals = np.eye(form.size, 1) * pieces.length
    if gaps.skips_openings:
        closings = np.cumsum((levels == CLOSED) & opens_period)
        levels[closings > closings[pieces.firsts][pieces.stretch]] = CLOSED
    drift = 0 if gaps.drift is None else gaps.drift[pieces.stretch]
    integrals *= np.exp(point[0] + drift) * periods.shares(contrasts)[levels]
    return np.vstack([integrals, integrals[0] * periods.scores(contrasts)[:, levels]]), chances


def _customer_terms(form: JoiningForm, point: Floats, gaps: Gaps, chances: Floats) -> tuple[float, Floats]:
    """Returns Σ log(Λ·H) over the customers who end these gaps, and each one's score as a column.

    `chances` is each one's H, stacked on its gradient. A customer who does not count has a score of 0.
    """
    if gaps.patience is not None:
        least, most = (chance_at(form, point, gaps.price, waits) for waits in gaps.patience.T)
        chances = least - most
    levels, contrasts, counted = gaps.level, point[form.size :], gaps.is_finished
    chance = np.where(counted, chances[0], 1)
    scores = np.vstack([chances / chance, gaps.periods.scores(contrasts)[:, levels]])
    scores[:, ~counted] = 0
    logs = point[0] + np.log((gaps.periods.shares(contrasts)[levels] * chance)[counted])
    return float(logs.sum() + (0 if gaps.drift is None else gaps.drift[counted].sum())), scores


def _plain_terms(form: JoiningForm, point: Floats, gaps: Gaps) -> GapTerms:
    """Returns the terms of the gaps that hold no closing or change of price whose time is unknown."""
    expected, chances = expected_counts(form, point, gaps)
    value, scores = _customer_terms(form, point, gaps, chances)
    return GapTerms(value - expected[0].sum(), scores, expected, np.zeros((len(point), len(point))))


def _changing_terms(form: JoiningForm, point: Floats, gaps: Gaps) -> GapTerms:
    """Returns the terms of gaps in which the price changed or the queue closed at an unknown time.

    That time has a uniform prior over the gap, and is integrated out on the grid `_CHANGE_TIMES`.
    """
    length = gaps.length
    if len(gaps.periods.starts) > 1:  # the queue closed by its usual time at the latest
        length = np.where(gaps.closed, np.minimum(length, gaps.periods.open_for(gaps.start)), length)
    times = length[:, None] * _CHANGE_EDGES
    parts = gaps.take(np.repeat(np.arange(len(times)), len(_CHANGE_TIMES) + 1))
    begins = times[:, :-1].ravel()
    parts = parts._replace(
        skips_openings=False,
        start=parts.start + begins,
        length=np.diff(times).ravel(),
        quoted=np.maximum(parts.quoted - begins, 0),
    )

    def at(price: Floats) -> list[Floats]:
        """Returns the expected count and the final H in each part of each gap, all at this price."""
        flat = expected_counts(form, point, parts._replace(earlier_price=price, price=price))
        return [x.reshape(len(x), len(times), -1) for x in flat]

    (before, _), (after, chances) = at(parts.earlier_price), at(parts.price)
    after[:, gaps.closed] = 0
    # Λ·J and its gradient, for each gap and each time of the change.
    totals = before.cumsum(-1)[..., :-1] + after[..., ::-1].cumsum(-1)[..., -2::-1]
    least = totals[0].min(axis=1, keepdims=True)
    posterior = _CHANGE_WEIGHTS * np.exp(least - totals[0])
    evidence = posterior.sum(axis=1, keepdims=True)
    posterior /= evidence
    expected = np.sum(posterior * totals, axis=-1, keepdims=True)
    spread = (np.sqrt(posterior) * (totals - expected)).reshape(len(point), -1)

    value, scores = _customer_terms(form, point, gaps, chances[..., -1])
    return GapTerms(value + np.sum(np.log(evidence) - least), scores, expected[..., 0], spread @ spread.T)
