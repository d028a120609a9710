"""The log-likelihood of the recorded customers, its gradient, and the standard errors that it gives.

Customers join as a Poisson process of intensity Λ·H(p, v), so the log-likelihood is Σ log(Λ·H) − Σ Λ·J. Here
Λ is the period's arrival rate, and J, the exposure, is the integral of H over a gap as the wait v drains. For
a customer who gave up, H is replaced by the chance of giving up just then.

A log does not say when within a gap the price changed or the queue closed. Such a gap's likelihood is
averaged over every time at which that might have happened.

Many arrays here are "stacked on their gradients": row 0 holds the values, and row i their derivatives in
entry i of the point. Entry 0 is log Λ, so Λ times a whole column is the gradient of Λ times the value.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._fitting.cycle import CLOSED
from jaxqueue._fitting.demand.model import DemandModel, JoiningForm
from jaxqueue._fitting.observed.gaps import Gaps, Recorded
from jaxqueue._logs.log import Floats
from jaxqueue._model.joining.evaluation import chance
from jaxqueue._numerics.forward import push_forward

_CHUNK = 32_768  # stretches of time held at once
_WIDEST_CONTRAST = 10.0  # the standard deviation of each contrast's prior

# When in a gap the change may have come: evenly spaced in logit, as the likely times hug one end.
_CHANGE_TIMES = 1 / (1 + np.exp(-np.arange(-14.0, 11.0)))
_CHANGE_WEIGHTS = _CHANGE_TIMES * (1 - _CHANGE_TIMES)
_CHANGE_EDGES = np.concatenate([[0], _CHANGE_TIMES, [1]])

_ROUNDING = 1e-14  # an eigenvalue of the scaled information below this is rounding error
_WIDEST = 10.0  # an error that alone moves the log of the joining rate this far tells nothing

_BATCH = 2048  # always the same shape, so that each form compiles once
_TOLERANCE = 1e-6  # for the coarser rule; the finer one is far better where H is smooth
_MOST_HALVINGS = 24
_MOST_PIECES = 32  # for each gap, on average

# The nine Clenshaw–Curtis nodes on [0, 1]. Every other one gives the coarser rule.
_NODES = (1 - np.cos(np.linspace(0, np.pi, 9))) / 2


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


def likelihood(form: JoiningForm, point: Floats, gaps: Gaps) -> Likelihood:
    """Returns the log-likelihood and its derivatives. The value is -inf or NaN at an impossible point."""
    plain = gaps.is_plain
    parts = [_plain_terms(form, point, part) for part in chunks(gaps, plain)]
    parts += [_changing_terms(form, point, part) for part in chunks(gaps, ~plain, len(_CHANGE_TIMES) + 1)]
    parts.append(_prior_terms(form, point))
    return Likelihood(*(sum(terms) for terms in zip(*parts, strict=True)))  # type: ignore[arg-type]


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
    return np.concatenate(
        [np.empty(0), *(_expected_counts(form, point, part)[0][0].copy() for part in parts)]
    )


def _expected_counts(form: JoiningForm, point: Floats, gaps: Gaps) -> tuple[Floats, Floats]:
    """Returns the number of customers expected in each gap (Λ·J), and H at the gap's end.

    Each is an array whose first row holds the values, and whose other rows hold their gradient.
    """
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


def _customer_terms(
    form: JoiningForm, point: Floats, gaps: Gaps, chances: Floats
) -> tuple[float, Floats, Floats]:
    """Returns Σ log(Λ·H) over the customers who end these gaps, and the sums of their scores.

    The sums are of the scores and of their outer products. `chances` is each one's H, stacked on its
    gradient.
    """
    if gaps.patience is not None:
        least, most = (chance_at(form, point, gaps.price, waits) for waits in gaps.patience.T)
        chances = least - most
    levels, contrasts = gaps.level, point[form.size :]
    counted = gaps.is_finished
    levels, chances = levels[counted], chances[:, counted]
    scores = np.vstack([chances / chances[0], gaps.periods.scores(contrasts)[:, levels]])
    value = np.sum(point[0] + np.log(gaps.periods.shares(contrasts)[levels] * chances[0]))
    return value, scores.sum(axis=1), scores @ scores.T


def _plain_terms(form: JoiningForm, point: Floats, gaps: Gaps) -> Likelihood:
    """Returns the likelihood of the gaps that hold no closing or change of price whose time is unknown."""
    totals, chances = _expected_counts(form, point, gaps)
    value, observed, products = _customer_terms(form, point, gaps, chances)
    expected = totals.sum(axis=1)
    return Likelihood(value - expected[0], observed, expected, products, np.zeros_like(products))


def _changing_terms(form: JoiningForm, point: Floats, gaps: Gaps) -> Likelihood:
    """Returns the likelihood of gaps in which the price changed or the queue closed at an unknown time.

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
        flat = _expected_counts(form, point, parts._replace(earlier_price=price, price=price))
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

    value, observed, products = _customer_terms(form, point, gaps, chances[..., -1])
    value += np.sum(np.log(evidence) - least)
    return Likelihood(value, observed, expected.sum(axis=(1, 2)), products, spread @ spread.T)


class Uncertainty(NamedTuple):
    """The errors of an estimated parameter vector, and which of its entries the log does not identify."""

    axes: Floats
    """Independent errors of one standard deviation, one a row. The covariance is `axes.T @ axes`."""
    leverage: Floats
    """How much a unit of each parameter typically moves the log of the joining rate."""
    unknown: np.ndarray
    """A mask of the entries that the log does not identify."""

    @property
    def stderr(self) -> Floats:
        """The standard error of each entry of the parameter vector."""
        return np.linalg.norm(self.axes, axis=0)


def uncertainty_at(model: DemandModel, point: Floats, gaps: Gaps) -> Uncertainty:
    """Returns the errors of the estimate `point`, from the inverse of the information matrix.

    The matrix is scaled to a unit diagonal, so nothing depends on units. A direction in its null space gets a
    vast but finite error, which passes to exactly those quantities that change along it.
    """
    found = likelihood(model.form, point, gaps)
    leverage = np.sqrt(np.diag(found.products) / found.observed[0])
    if (on_bound := model.free & (point == model.least) & (leverage > 0)).any():
        # At 0 a parameter can look identified only because 0 times an unknown factor is 0.
        inside = point + np.divide(0.003, leverage, np.zeros(len(point)), where=on_bound)
        found = likelihood(model.form, inside, gaps)

    seen = model.free & (leverage > 0)
    scale = np.sqrt(np.diag(found.products)[seen])
    products, lost = (x[np.ix_(seen, seen)] / scale / scale[:, None] for x in (found.products, found.lost))
    sizes, directions = np.linalg.eigh(products)
    whitening = directions / np.sqrt(np.maximum(sizes, _ROUNDING))
    # Both matrices are estimates, so noise could take away more information than there is.
    shares, rotation = np.linalg.eigh(whitening.T @ lost @ whitening)
    axes = np.zeros((len(scale), len(point)))
    axes[:, seen] = (whitening @ rotation / np.sqrt(1 - np.clip(shares, 0, 0.9))).T / scale

    unknown = (model.free & ~seen) | (np.linalg.norm(axes, axis=0) * leverage > _WIDEST)
    return Uncertainty(axes, leverage, unknown)


def _quadrature_weights(nodes: Floats) -> np.ndarray:
    """Returns the weights on [0, 1] with which these nodes integrate polynomials exactly."""
    return np.linalg.solve(np.vander(nodes, increasing=True).T, 1 / np.arange(1, len(nodes) + 1))


_FINE, _COARSE = _quadrature_weights(_NODES), _quadrature_weights(_NODES[::2])


@functools.partial(jax.jit, static_argnums=0)
def _quadrature(form: JoiningForm, point: Array, pieces: Array) -> tuple[Array, Array, Array]:
    """Returns H's mean over each piece of waits, H at the piece's lowest wait, and the mean's error.

    The first two are stacked on their gradients. The rows of `pieces` are the price and the two ends.
    """
    price, low, high = pieces
    waits = low + (high - low) * _NODES[:, None]

    def chances(entries: Array) -> Array:
        *values, addition = entries
        at_price = functools.partial(chance, form.patient(values))
        return jnp.maximum(jax.vmap(at_price, in_axes=(0, 1), out_axes=1)(price + addition, waits), 0)

    values, slopes = push_forward(lambda entries, _: chances(entries), point[1:], None, None)
    rows = jnp.concatenate([values[None], slopes])
    means = jnp.sum(rows * _FINE[:, None], axis=1)
    return means, rows[:, 0], jnp.abs(means[0] - jnp.sum(values[::2] * _COARSE[:, None], axis=0))


def _quadrature_in_batches(form: JoiningForm, point: Floats, pieces: Floats) -> list[Floats]:
    """Applies `_quadrature` to any number of pieces, padded to batches of one shape."""
    count = pieces.shape[1]
    padded = np.zeros((3, (count // _BATCH + (count % _BATCH > 0 or count == 0)) * _BATCH))
    padded[:, :count] = pieces
    batches = [
        _quadrature(form, point[: form.size], padded[:, i : i + _BATCH])
        for i in range(0, padded.shape[1], _BATCH)
    ]
    return [np.concatenate(parts, axis=-1)[..., :count] for parts in zip(*batches, strict=True)]


def exposure(
    form: JoiningForm, point: Floats, price: Floats, quoted: Floats, length: Floats
) -> tuple[Floats, Floats]:
    """Returns J, the integral of H over each stretch of time from the wait `quoted`, and H at its end.

    Both are stacked on their gradients, with a column for each stretch.

    Every stretch may have its own price, so they share no table of H. Each gets a Clenshaw–Curtis rule, and
    is halved until the rule agrees with the coarser one within it. Smooth stretches pass at once, and the
    halving closes in on any kink. Unlike the families' closed forms, this also holds at theta2 = 0.
    """
    busy = np.minimum(quoted, length)
    if not form.has_waiting_room:
        at_zero = _quadrature_in_batches(form, point, np.stack([price, 0 * price, 0 * price]))[1]
        return at_zero * (length - busy), at_zero * (quoted <= length)
    pieces = np.stack([price, quoted - busy, quoted])
    means, at_end, errors = _quadrature_in_batches(form, point, pieces)
    total = at_end * (length - busy)
    allowed = _TOLERANCE * (total[0] + means[0] * busy)
    owners, widths = np.arange(len(price)), busy
    for halvings in range(_MOST_HALVINGS + 1):
        rough = errors * widths > allowed[owners]
        if halvings == _MOST_HALVINGS or rough.sum() > _MOST_PIECES * len(price):
            rough[:] = False
        for row, integrals in zip(total, means * np.where(rough, 0, widths), strict=True):
            row += np.bincount(owners, integrals, len(price))
        if not rough.any():
            break
        price_of, low, high = pieces[:, rough]
        middle = (low + high) / 2
        pieces = np.hstack([[price_of, low, middle], [price_of, middle, high]])
        owners, widths = np.tile(owners[rough], 2), np.tile(widths[rough] / 2, 2)
        means, _, errors = _quadrature_in_batches(form, point, pieces)
    return total, at_end


def chance_at(form: JoiningForm, point: Floats, price: Floats, wait: Floats) -> Floats:
    """Returns H at each price and wait, stacked on its gradient. It is 1 at a wait of -inf, and 0 at +inf."""
    finite, chances = np.isfinite(wait), np.eye(form.size, 1) * (wait < 0)
    chances[:, finite] = exposure(form, point, price[finite], wait[finite], np.zeros(finite.sum()))[1]
    return chances
