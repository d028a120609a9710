"""How many servers a log shows, and whether they served in order of arrival."""

import numpy as np

from jaxqueue._logs.log import Floats, Log
from jaxqueue._logs.workload import quoted_after, waits_from
from jaxqueue._model.parameters import whole
from jaxqueue._model.queue import MOST_SERVERS

_TRIAL_ROWS = 20_000


def count_servers(log: Log, given: int | None) -> tuple[int, str]:
    """The number of servers, and where it comes from."""
    if given is not None:
        return whole("--servers", given, 1, MOST_SERVERS), "given"
    if log.wait is not None:
        return _from_waits(log, log.wait), "inferred from the recorded waits"
    if log.server is not None and 0 < (labels := len(set(log.server) - {""})) <= MOST_SERVERS:
        return labels, "counted from the servers' names"
    return 1, "assumed"


def _from_waits(log: Log, wait: Floats) -> int:
    """Of the numbers that were seen in service at once, the least that best explains the waits."""
    starts = log.arrival + wait
    just_after = starts + resolution(log) / 2
    busy = np.searchsorted(np.sort(starts), just_after) - np.searchsorted(
        np.sort(starts + log.service), just_after
    )
    seen = np.quantile(busy, [0.25, 0.5, 0.75, 0.9, 0.97, 0.99, 0.999, 1], method="lower")
    candidates = np.unique(np.clip(seen, 1, MOST_SERVERS)).tolist()
    if not is_in_order(log):
        return int(np.clip(seen[-3], 1, MOST_SERVERS))
    first = max(min(int(np.argmax(busy)) - _TRIAL_ROWS // 2, log.rows_used - _TRIAL_ROWS), 0)
    arrival, service, wait = (x[first : first + _TRIAL_ROWS] for x in (log.arrival, log.service, wait))

    def miss(servers: int) -> float:
        return float(np.abs(waits_from(arrival, quoted_after(arrival, service, servers, wait)) - wait).sum())

    return min(candidates, key=miss)


def resolution(log: Log) -> float:
    """The step to which arrivals were rounded; if they were not, a time too short to matter."""
    return max(step_of(log.arrival), 1e-6 * float(log.service.mean()))


def step_of(values: Floats) -> float:
    """The least difference between values if all are multiples of it, as rounding leaves them; else 0."""
    steps = np.diff(np.unique(values))
    if len(steps) < 3:
        return 0.0
    ratios = steps / steps.min()
    near = ratios[ratios < 20]
    return float(steps.min()) if len(near) > 2 and np.abs(near - near.round()).max() < 0.05 else 0.0


def overtaking(log: Log) -> np.ndarray:
    """Which customers were served before someone who came earlier. All False if waits were not recorded."""
    if log.wait is None:
        return np.zeros(log.rows_used, bool)
    starts = log.arrival + log.wait
    slack = max(1.5 * resolution(log), 1.5 * step_of(log.wait), 0.02 * float(log.service.mean()))
    return starts < np.maximum.accumulate(starts) - slack


def is_in_order(log: Log) -> bool:
    return bool(overtaking(log).sum() <= max(0.02 * log.rows_used, 2))
