"""The standard errors of an estimate of demand, and which of its parameters the log does not identify."""

from typing import NamedTuple

import numpy as np

from jaxqueue._fitting.demand.likelihood import Likelihood, likelihood
from jaxqueue._fitting.demand.model import DemandModel
from jaxqueue._fitting.observed.gaps import Gaps
from jaxqueue._logs.log import Floats

_ROUNDING = 1e-14  # an eigenvalue of the scaled information below this is rounding error
_WIDEST = 10.0  # an error that alone moves the log of the joining rate this far tells nothing
_LOOSE = 0.7  # and one that moves it this far is too large for a linear approximation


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

    def widened(self, covariance: Floats) -> "Uncertainty":
        """Returns the errors if the distances along the `axes` have this covariance, and not the identity.

        The new axes are the principal ones, so that a vast error in one does not swamp the others.
        """
        axes = np.linalg.cholesky(covariance).T @ self.axes
        axes = np.linalg.svd(axes * self.leverage)[0].T @ axes
        return Uncertainty(axes, self.leverage, self.unknown | (self._effects(axes) > _WIDEST))

    def identified_axes(self) -> Floats:
        """Returns the errors that remain if each parameter that the log hardly pins down is held still.

        Such a parameter trades against others, and leaves the rate of joining as it is. What depends on that
        rate alone has nearly these errors, and they are small enough to be followed through a simulation.
        """
        axes = self.axes
        while len(axes) and (effects := self._effects(axes)).max() > _LOOSE:
            held = axes[:, [effects.argmax()]]
            axes = np.linalg.svd(held)[0][:, 1:].T @ axes
        return axes

    def _effects(self, axes: Floats) -> Floats:
        """Returns how far each parameter's error alone would move the log of the joining rate."""
        return np.linalg.norm(axes, axis=0) * self.leverage


def uncertainty_at(
    model: DemandModel, point: Floats, gaps: Gaps, found: Likelihood | None = None
) -> Uncertainty:
    """Returns the errors of the estimate `point`, from the inverse of the information matrix.

    The matrix is scaled to a unit diagonal, so nothing depends on units. A direction in its null space gets a
    vast but finite error, which passes to exactly those quantities that change along it. A caller that has
    the likelihood at this point gives it as `found`.
    """
    found = found or likelihood(model.form, point, gaps)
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
