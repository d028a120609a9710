"""What a log says about the trials of the method "blind": whether any were made, and how they are rounded."""

import numpy as np

from jaxqueue._logs.log import Floats
from jaxqueue._logs.rounding import coarsest_step
from jaxqueue._model.timetable import Periods

_STUCK = 0.1  # of the log at its latest price, from which on rounding must not swallow a trial


def is_varied(prices: Floats, times: Floats, periods: Periods | None) -> bool:
    """Returns whether two prices were paid at one time of the cycle. If not, their effect is the hour's."""
    period = periods.at(times) if periods else np.zeros(prices.size)
    return len(np.unique(np.column_stack([period, prices]), axis=0)) > len(np.unique(period))


def past_rounding(trial: float, prices: Floats, bounds: tuple[float, float]) -> float:
    """Returns the trial price, or the next round price if the operator would round it back to the latest."""
    latest = float(prices[-1])
    if latest <= 0 or np.any(prices[-1 - int(_STUCK * prices.size) :] != latest):
        return trial
    steps = np.outer(10.0 ** (np.floor(np.log10(latest)) - np.arange(3)), [1, 0.5]).ravel()
    step = coarsest_step(np.unique(prices), steps[steps <= latest / 2], tolerance=1e-8)
    if not step or abs(trial - latest) > 0.55 * step:
        return trial
    step = np.copysign(step, trial - latest)
    return next((float(x) for x in (latest + step, latest - step) if bounds[0] <= x <= bounds[1]), trial)
