"""Whether a log without waits shows that it has one server.

If it has, customers stop coming as that server's work piles up. With more, that pile is an invention.
"""

import numpy as np

from jaxqueue._fitting.gaps import gaps_of
from jaxqueue._logs.derived.closures import sitting_starts
from jaxqueue._logs.derived.workload import quoted_after
from jaxqueue._logs.log import Log
from jaxqueue._logs.units import DAY

_LEAST_EVIDENCE = 5.0  # in log-likelihood
_LONGEST_WAIT = 50  # on average, in mean service times


def shows_one_server(log: Log, closed_after: float | None) -> bool:
    one = _evidence_of_balking(log, 1, closed_after)
    return one > _LEAST_EVIDENCE and all(one > _evidence_of_balking(log, c, closed_after) for c in (2, 3))


def _evidence_of_balking(log: Log, servers: int, closed_after: float | None) -> float:
    """The log-likelihood that joining at exp(-θ·wait) gains, with a rate for each price and hour."""
    mean, prices = log.service.mean(), np.zeros(log.rows_used) if log.price is None else log.price
    quoted = quoted_after(log.arrival, log.service, servers)
    gaps = gaps_of(log.arrival, quoted, prices, sitting_starts(log, servers, closed_after))
    gaps = gaps.take(gaps.is_plain)
    if not len(gaps.length) or not 0 < quoted.mean() < _LONGEST_WAIT * mean:
        return 0.0
    groups = np.searchsorted(np.quantile(gaps.price, np.arange(1, 12) / 12), gaps.price)
    groups = 24 * groups + (gaps.start % DAY // 3600).astype(int) * log.clock
    counts, wait, idle = np.bincount(groups), gaps.wait, np.maximum(gaps.length - gaps.quoted, 0)

    def likelihood(theta: float) -> float:
        exposures = np.bincount(
            groups, idle - np.exp(-theta * wait) * np.expm1(theta * (wait - gaps.quoted)) / theta
        )
        return -theta * wait.sum() - counts[exposures > 0] @ np.log(exposures[exposures > 0])

    return max(map(likelihood, np.geomspace(0.005, 20, 25) / mean)) - likelihood(1e-9 / mean)
