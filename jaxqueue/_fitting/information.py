"""Standard errors, and what the log cannot identify, from the information matrix.

The matrix is scaled to a unit diagonal, so nothing here depends on units. A direction in its null space
gets a vast but finite error, which passes to exactly those quantities that change along it.
"""

from typing import NamedTuple

import numpy as np

from jaxqueue._fitting.demand_model import Model
from jaxqueue._fitting.gaps import Gaps
from jaxqueue._fitting.likelihood import likelihood
from jaxqueue._logs.log import Floats

_ROUNDING = 1e-14  # in an eigenvalue
_WIDEST = 10.0  # an error that alone moves the log of the joining rate this far tells nothing


class Uncertainty(NamedTuple):
    axes: Floats
    """Independent errors of one standard deviation, one a row. The covariance is `axes.T @ axes`."""
    leverage: Floats
    """How much a unit of each parameter typically moves the log of the joining rate."""
    unknown: np.ndarray
    """Which parameters the log does not determine."""

    @property
    def stderr(self) -> Floats:
        return np.linalg.norm(self.axes, axis=0)


def uncertainty_at(model: Model, point: Floats, gaps: Gaps) -> Uncertainty:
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
