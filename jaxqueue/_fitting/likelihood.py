"""The log-likelihood of those who joined, Σ log(Λ·H) − Λ·Σ J, with its gradient and its information.

Where the price changed or the queue closed within a gap, the log does not say when. That gap's
likelihood is then averaged over every time at which it might have happened.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxqueue._fitting.demand_model import Form
from jaxqueue._fitting.exposure import exposure
from jaxqueue._fitting.gaps import Gaps
from jaxqueue._logs.log import Floats

_CHUNK = 32_768  # stretches of time held at once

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
    return Likelihood(*(sum(terms) for terms in zip(*parts, strict=True)))  # type: ignore[arg-type]


def chunks(gaps: Gaps, chosen: np.ndarray, stretches: int = 1) -> Iterator[Gaps]:
    rows, size = np.flatnonzero(chosen), _CHUNK // stretches
    return (gaps.take(rows[first : first + size]) for first in range(0, len(rows), size))


def rescaled(form: Form, point: Floats, gaps: Gaps) -> Floats:
    """Λ·J for each gap, had its last price ruled throughout. If the model is right, unit exponentials."""
    parts = chunks(gaps, np.ones(len(gaps.length), bool))
    totals = [exposure(form, point, part.price, part.quoted, part.length)[0][0].copy() for part in parts]
    return np.exp(point[0]) * np.concatenate([np.empty(0), *totals])


def _joined(point: Floats, chances: Floats) -> tuple[float, Floats, Floats]:
    scores = chances / chances[0]
    return np.sum(point[0] + np.log(chances[0])), scores.sum(axis=1), scores @ scores.T


def _plain(form: Form, point: Floats, gaps: Gaps) -> Likelihood:
    integrals, chances = exposure(form, point, gaps.price, gaps.quoted, gaps.length)
    value, observed, products = _joined(point, chances)
    expected = np.exp(point[0]) * integrals.sum(axis=1)
    return Likelihood(value - expected[0], observed, expected, products, np.zeros_like(products))


def _changing(form: Form, point: Floats, gaps: Gaps) -> Likelihood:
    times = gaps.length[:, None] * _EDGES
    quoted, lengths = np.maximum(gaps.quoted[:, None] - times[:, :-1], 0), np.diff(times)

    def stretches(price: Floats) -> list[Floats]:
        flat = exposure(form, point, np.repeat(price, lengths.shape[1]), quoted.ravel(), lengths.ravel())
        return [x.reshape(-1, *lengths.shape) for x in flat]

    (before, _), (after, chances) = stretches(gaps.earlier_price), stretches(gaps.price)
    after[:, gaps.closed] = 0
    # Λ·J and its gradient, for each gap and each time of the change.
    totals = np.exp(point[0]) * (before.cumsum(-1)[..., :-1] + after[..., ::-1].cumsum(-1)[..., -2::-1])
    least = totals[0].min(axis=1, keepdims=True)
    posterior = _PRIOR * np.exp(least - totals[0])
    evidence = posterior.sum(axis=1, keepdims=True)
    posterior /= evidence
    expected = np.sum(posterior * totals, axis=-1, keepdims=True)
    spread = (np.sqrt(posterior) * (totals - expected)).reshape(len(point), -1)

    value, observed, products = _joined(point, chances[:, ~gaps.closed, -1])
    value += np.sum(np.log(evidence) - least)
    return Likelihood(value, observed, expected.sum(axis=(1, 2)), products, spread @ spread.T)
