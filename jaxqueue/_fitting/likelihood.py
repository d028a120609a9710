"""The log-likelihood of the recorded customers, Σ log(Λ·H) − Σ Λ·J, with its gradient and its information.

Λ is that of the period. For one who gave up, H is the chance of giving up just then. Where the price changed
or the queue closed within a gap, the log does not say when. That gap's likelihood is then averaged over every
time at which it might have happened.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxqueue._fitting.demand_model import Form
from jaxqueue._fitting.exposure import chance_at, exposure
from jaxqueue._fitting.gaps import Gaps, Recorded
from jaxqueue._fitting.pattern import CLOSED
from jaxqueue._logs.log import Floats

_CHUNK = 32_768  # stretches of time held at once
_WIDEST_CONTRAST = 10.0  # a standard deviation

# When in a gap the change may have come: evenly spaced in logit, as the likely times hug one end.
_SHARES = 1 / (1 + np.exp(-np.arange(-14.0, 11.0)))
_PRIOR = _SHARES * (1 - _SHARES)
_EDGES = np.concatenate([[0], _SHARES, [1]])


class Likelihood(NamedTuple):
    """The log-likelihood's terms at a point. `observed` and `expected` start with numbers of customers."""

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
        return self.observed - self.expected

    def with_best_rate(self) -> tuple[float, "Likelihood"]:
        """What to add to log Λ so that as many customers are expected as were seen, and the result."""
        shift = float(np.log(self.observed[0] / self.expected[0]))
        value = self.value + shift * self.observed[0] - self.gradient[0]
        return shift, self._replace(value=value, expected=self.expected * np.exp(shift))


def likelihood(form: Form, point: Floats, gaps: Gaps) -> Likelihood:
    """The log-likelihood and its derivatives. The value is -inf or NaN at a point that is impossible."""
    plain = gaps.is_plain
    parts = [_plain(form, point, part) for part in chunks(gaps, plain)]
    parts += [_changing(form, point, part) for part in chunks(gaps, ~plain, len(_SHARES) + 1)]
    parts.append(_prior(form, point))
    return Likelihood(*(sum(terms) for terms in zip(*parts, strict=True)))  # type: ignore[arg-type]


def _prior(form: Form, point: Floats) -> Likelihood:
    """A vague one for the contrasts, which keeps them finite in a period with no customers or no time."""
    precision = (np.arange(len(point)) >= form.size) / _WIDEST_CONTRAST**2
    gradient = -precision * point
    is_within = np.abs(point[form.size :]).max(initial=0) < 3 * _WIDEST_CONTRAST
    value = float(gradient @ point / 2) if is_within else -np.inf
    return Likelihood(value, gradient, 0 * point, np.diag(precision), np.diag(0 * point))


def chunks(gaps: Gaps, chosen: np.ndarray, stretches: int = 1) -> Iterator[Gaps]:
    rows, size = np.flatnonzero(chosen), _CHUNK // stretches
    return (gaps.take(rows[first : first + size]) for first in range(0, len(rows), size))


def rescaled(form: Form, point: Floats, gaps: Gaps) -> Floats:
    """Λ·J for each gap, had it been plain. If the model is right, unit exponentials."""
    parts = chunks(gaps, np.ones(len(gaps.length), bool))
    return np.concatenate([np.empty(0), *(_expected(form, point, part)[0][0].copy() for part in parts)])


def _expected(form: Form, point: Floats, gaps: Gaps) -> tuple[Floats, Floats]:
    """How many customers each gap should have recorded, and H at its end; each above its gradient."""
    periods, contrasts = gaps.periods, point[form.size :]
    pieces = periods.cut(gaps.start, gaps.length)
    period, lasts = pieces.number % len(periods.starts), np.append(pieces.firsts[1:], len(pieces.number)) - 1
    levels, turns = periods.levels[period], np.cumsum(np.take(gaps.price_starts, period))
    is_early = turns < turns[lasts][pieces.stretch]
    price = np.where(is_early, gaps.earlier_price[pieces.stretch], gaps.price[pieces.stretch])
    quoted = np.maximum(gaps.quoted[pieces.stretch] - pieces.offset, 0) * (gaps.recorded is Recorded.SERVED)

    integrals, chances = exposure(form, point, price, quoted, pieces.length)
    if gaps.recorded is Recorded.EVERYONE:
        integrals = np.eye(form.size, 1) * pieces.length
    if gaps.skips_openings:
        closings = np.cumsum(levels == CLOSED)
        levels[closings > closings[pieces.firsts][pieces.stretch]] = CLOSED
    integrals *= np.exp(point[0]) * periods.shares(contrasts)[levels]
    rows = np.vstack([integrals, integrals[0] * periods.scores(contrasts)[:, levels]])
    return np.add.reduceat(rows, pieces.firsts, axis=1), chances[:, lasts]


def _observed(form: Form, point: Floats, gaps: Gaps, chances: Floats) -> tuple[float, Floats, Floats]:
    """The terms of the customers who end these gaps, given H for each."""
    if gaps.patience is not None:
        least, most = (chance_at(form, point, gaps.price, waits) for waits in gaps.patience.T)
        chances = least - most
    levels, contrasts = gaps.level, point[form.size :]
    counted = gaps.is_finished
    levels, chances = levels[counted], chances[:, counted]
    scores = np.vstack([chances / chances[0], gaps.periods.scores(contrasts)[:, levels]])
    value = np.sum(point[0] + np.log(gaps.periods.shares(contrasts)[levels] * chances[0]))
    return value, scores.sum(axis=1), scores @ scores.T


def _plain(form: Form, point: Floats, gaps: Gaps) -> Likelihood:
    totals, chances = _expected(form, point, gaps)
    value, observed, products = _observed(form, point, gaps, chances)
    expected = totals.sum(axis=1)
    return Likelihood(value - expected[0], observed, expected, products, np.zeros_like(products))


def _changing(form: Form, point: Floats, gaps: Gaps) -> Likelihood:
    length = gaps.length
    if len(gaps.periods.starts) > 1:  # the queue closed by its usual time at the latest
        length = np.where(gaps.closed, np.minimum(length, gaps.periods.open_for(gaps.start)), length)
    times = length[:, None] * _EDGES
    parts = gaps.take(np.repeat(np.arange(len(times)), len(_SHARES) + 1))
    begins = times[:, :-1].ravel()
    parts = parts._replace(
        skips_openings=False,
        start=parts.start + begins,
        length=np.diff(times).ravel(),
        quoted=np.maximum(parts.quoted - begins, 0),
    )

    def at(price: Floats) -> list[Floats]:
        flat = _expected(form, point, parts._replace(earlier_price=price, price=price))
        return [x.reshape(len(x), len(times), -1) for x in flat]

    (before, _), (after, chances) = at(parts.earlier_price), at(parts.price)
    after[:, gaps.closed] = 0
    # Λ·J and its gradient, for each gap and each time of the change.
    totals = before.cumsum(-1)[..., :-1] + after[..., ::-1].cumsum(-1)[..., -2::-1]
    least = totals[0].min(axis=1, keepdims=True)
    posterior = _PRIOR * np.exp(least - totals[0])
    evidence = posterior.sum(axis=1, keepdims=True)
    posterior /= evidence
    expected = np.sum(posterior * totals, axis=-1, keepdims=True)
    spread = (np.sqrt(posterior) * (totals - expected)).reshape(len(point), -1)

    value, observed, products = _observed(form, point, gaps, chances[..., -1])
    value += np.sum(np.log(evidence) - least)
    return Likelihood(value, observed, expected.sum(axis=(1, 2)), products, spread @ spread.T)
