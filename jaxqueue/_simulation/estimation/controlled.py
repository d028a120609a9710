"""The controlled estimator: a run's sums, less whatever a regression on its control variates explains.

A smaller error is worth nothing unless its interval covers. So a control is left out if it rests on a few
events, a figure keeps its plain estimate if that does, and each error allows for what the run has not seen.
"""

import math
from typing import Any

import jax
import numpy as np

from jaxqueue._estimate import Estimate
from jaxqueue._estimate import plain as as_float
from jaxqueue._simulation.controls import StateControls
from jaxqueue._simulation.estimation.shares import Estimates
from jaxqueue._simulation.sums import RunSums

ENOUGH_EVENTS = 1000
_FEWEST_ROWS, _ROWS_PER_CONTROL = 32, 4
_CLEAR = 10  # the standard errors by which a figure must miss 0 to rest on many events
_MOST_UNSEEN = 0.2  # of a plain standard error: the part of a long tail beyond which controls are not used
_WAITS = ("mean_wait", "mean_waiting")


def rounding_share() -> float:
    """Returns the relative error that rounding might give an estimate, in the present precision."""
    return 30 * float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps)


def controlled_sums(sums: RunSums) -> RunSums | None:
    """Returns the sums with the controls regressed out of every total, or None if the run is too small.

    The rows are jackknife pseudo-values: leaving one out gives what a new regression without it would. So the
    usual jackknife then includes the error of the coefficients.
    """
    rows = len(sums.lengths)
    if sums.totals.controls is None or rows < _FEWEST_ROWS or np.sum(sums.customers) < 10 * ENOUGH_EVENTS:
        return None
    values, plain = _usable(sums, sums.totals.controls), sums.without_controls()
    regressed = _Regression(sums.lengths, values)
    totals, by_period = jax.tree.map(regressed.adjusted, (plain.totals, plain.by_period))
    if sums.d_totals is None or plain.d_totals is None:
        return plain._replace(totals=totals, by_period=by_period)
    # Each entry of the gradient also gets the controls' derivatives in that entry.
    slopes = [np.reshape(x, (rows, -1)) for x in _usable(sums, sums.d_totals.controls)]
    entries = [
        _Regression(sums.lengths, values + [x[:, k] for x in slopes])
        for k in range(plain.d_totals.time.size // rows)
    ]

    def adjusted(total: np.ndarray) -> np.ndarray:
        columns = zip(entries, total.reshape(rows, -1).T, strict=True)
        return np.column_stack([own.adjusted(column) for own, column in columns]).reshape(total.shape)

    return plain._replace(totals=totals, by_period=by_period, d_totals=jax.tree.map(adjusted, plain.d_totals))


def _usable(sums: RunSums, controls: np.ndarray) -> list[np.ndarray]:
    """Returns the controls as columns, without those that need more idle or busy servers than the run saw."""
    columns = list(np.moveaxis(controls, 1, 0))
    if sums.totals.idle_chance is None:
        return columns
    idle = np.sum(sums.totals.idle_chance)
    draws, state = (
        columns[: -len(StateControls._fields)],
        StateControls(*columns[-len(StateControls._fields) :]),
    )
    if np.sum(sums.lengths) - idle < ENOUGH_EVENTS:
        return [*draws, state.service_by_middle, state.arrival_by_middle]
    if idle < ENOUGH_EVENTS:
        state = state._replace(idle=None, idle_square=None)
    return [*draws, *(x for x in state if x is not None)]


class _Regression:
    """Least squares of a total on the rows' lengths and on the controls, without any that is unfit for it."""

    def __init__(self, lengths: np.ndarray, controls: list[np.ndarray]) -> None:
        rows = len(lengths)
        basis = [lengths / np.linalg.norm(lengths)]
        shifts: list[np.ndarray] = []
        for control in controls:
            if len(shifts) >= rows // _ROWS_PER_CONTROL:
                break
            # Gram and Schmidt: `new` is the part of the control that the earlier ones do not explain, and
            # `shift` the same before centring, which still has the mean 0.
            new, shift = control, control
            for _ in range(2):
                weights = np.array(basis) @ new
                new, shift = (
                    new - weights @ np.array(basis),
                    shift - weights[1:] @ np.reshape(shifts, (-1, rows)),
                )
            size = np.linalg.norm(new)
            if not size > 1e-4 * np.linalg.norm(control):
                continue
            rests_on_few_rows = np.max((new / size) ** 2) * rows > 12 + 3 * math.log(rows)
            is_off_centre = abs(shift.sum()) > 6 * size  # as for a law whose draws miss its stated mean
            if not (rests_on_few_rows or is_off_centre):
                basis.append(new / size)
                shifts.append(shift / size)
        self._basis, self._shifts = np.array(basis).T, np.reshape(shifts, (-1, rows)).T
        leverage = np.minimum(np.sum(self._basis**2, axis=1), 0.99)
        others = self._shifts.sum(axis=0) - self._shifts
        self._refit = np.sum(others * self._basis[:, 1:], axis=1) / (1 - leverage)

    def adjusted(self, total: np.ndarray) -> np.ndarray:
        """Returns rows whose sum is the controlled total, and whose sum without one row is as if refitted."""
        coefficients = self._basis.T @ total
        residuals, adjusted = total - self._basis @ coefficients, total - self._shifts @ coefficients[1:]
        refits = (self._refit * residuals.T).T
        return adjusted - (refits - refits.mean(axis=0))


def trusted(controlled: Estimates, plain: Estimates, one: Any, unseen_tail: float) -> Estimates | None:
    """Returns each figure's controlled estimate where its error can be believed, or None if none can.

    Args:
        one: How much one more customer would change each figure, by its name.
        unseen_tail: The part of the service law's tail that the run misses, in plain standard errors.
    """

    def is_clear(name: str, ends: tuple[float, ...] = (0,)) -> bool:
        estimate = plain.get(name)
        return bool(estimate and all(abs(estimate.value - end) > _CLEAR * estimate.stderr for end in ends))

    if unseen_tail > _MOST_UNSEEN:
        return None
    # What the controls leave of the throughput's error comes from those who are put off.
    names = (
        set(controlled)
        if is_clear("abandonment") or not one["abandonment"]
        else set(_WAITS) & set(controlled)
    )
    if not is_clear("mean_wait") and one["mean_wait"]:
        names -= {*_WAITS}
    if not is_clear("service_level", (0, 1 - plain["abandonment"].value if "abandonment" in plain else 1)):
        names -= {"service_level"}
    if not is_clear("utilization", (0, 1)):
        names -= {"utilization"}

    def doubted(name: str) -> float:
        """Returns the factor for an error that comes from events so few that their sum is skewed."""
        events = plain.get("mean_wait" if name in _WAITS else "abandonment")
        spread = min(events.stderr / abs(events.value), 0.5) if events and events.value else 0.0
        return 1 + (4 if name == "gradient" else 2) * spread

    def widened(name: str) -> Estimate:
        if name not in names:
            is_rare = name in (*_WAITS, "abandonment")
            return Estimate(plain[name].value, plain[name].stderr * doubted(name)) if is_rare else plain[name]
        unseen = np.hypot(2 * unseen_tail * plain[name].stderr, one.get(name, 0.0))
        stderr = np.hypot(controlled[name].stderr * doubted(name), unseen)
        return Estimate(controlled[name].value, as_float(stderr))

    return {name: widened(name) for name in plain} if names else None
