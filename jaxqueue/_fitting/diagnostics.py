"""Ways in which a log departs from the model that was fitted to it.

A warning needs a departure that chance explains about once in a thousand logs, and that is large
enough to matter: a long log would otherwise fail on its rounding alone.
"""

import functools
from collections.abc import Iterator

import numpy as np

from jaxqueue._fitting.gaps import Gaps
from jaxqueue._fitting.server_count import is_in_order, overtaking, resolution
from jaxqueue._logs.column_names import SECONDS
from jaxqueue._logs.log import DAY, Floats, Log, name_lines

_LEVEL = 1e-3
_LEAST_GROUP = 15
_RUSH = (
    "Rush hours bring many arrivals and long waits together, so one rate understates balking. "
    "Fit busy and quiet times apart, choosing rows with --keep."
)


def queue_warnings(log: Log, rebuilt: Floats, servers: int) -> Iterator[str]:
    """Warnings if the recorded waits do not fit first come first served with this many servers."""
    if log.wait is None:
        return
    if not is_in_order(log):
        early = overtaking(log)
        yield (
            f"The order is not first come first served: {early.mean():.0%} of customers "
            f"({name_lines(log.line[early])}) start before someone who came earlier. The fit takes each to "
            "have expected the wait that first come first served would give."
        )
    slack = 0.1 * log.wait + max(0.25 * log.service.mean() / servers, 2 * resolution(log))
    missed = np.abs(rebuilt - log.wait) > slack
    if missed.sum() > max(0.05 * log.rows_used, 3 * servers):
        yield (
            f"The waits rebuilt for {servers} server{'s' * (servers > 1)} miss the recorded ones for "
            f"{missed.mean():.0%} of customers ({name_lines(log.line[missed])}); their means are "
            f"{rebuilt.mean():.4g} and {log.wait.mean():.4g}. Check --servers, and look for breaks, "
            "time between services, or customers missing from the log."
        )


def demand_warnings(log: Log, gaps: Gaps, lengths: Floats) -> Iterator[str]:
    """Warnings if the rescaled `lengths` of the plain gaps are not those of the fitted Poisson stream."""
    plain = gaps.is_plain
    # A spell's unfinished last gap is left out, and would have added 1 on average.
    counted = np.append(plain[1:], True)[plain]
    gaps, times, count = gaps.take(plain), log.arrival[:-1][plain], len(lengths)
    if count < 2 * _LEAST_GROUP or not lengths.any():
        return
    rounding = resolution(log) * np.mean(lengths[gaps.length > 0] / gaps.length[gaps.length > 0])
    lengths = lengths / lengths.mean()

    distance = np.abs(-np.expm1(-np.sort(lengths)) - (np.arange(count) + 0.5) / count).max()
    # Rounding puts the gaps on a lattice, and the gaps that were left out are the longer ones.
    if distance > max(1.6 / np.sqrt(count), 0.02) + 0.6 * rounding + 0.15 * (1 - plain.mean()):
        yield (
            f"The time-rescaled gaps between arrivals are not exponential (Kolmogorov–Smirnov distance "
            f"{distance:.2f}), so the errors may be too small. Customers may come in groups or by "
            "appointment, or another --joining may fit better."
        )

    order, variation = np.arange(count), functools.partial(_variation, lengths, counted)
    hours = times * SECONDS.get(log.unit or "", 0) % DAY // 3600
    if span := variation(hours):
        yield f"The arrival rate varies with the hour of the day, {span}. {_RUSH}"
    elif span := next(filter(None, (variation(order // size) for size in _run_sizes(count))), None):
        yield f"The arrival rate varies over time, perhaps with the hour, {span}. {_RUSH}"
    for name, values in (("price", gaps.price), ("wait", gaps.quoted)):
        if span := variation(np.searchsorted(np.quantile(values, np.arange(1, 8) / 8), values)):
            yield (
                f"The fit misses how joining depends on the {name}: by {name}, customers come {span}. "
                "Try another --joining."
            )


def _run_sizes(count: int) -> list[int]:
    """Numbers of consecutive gaps to group, from long to short."""
    return [size for size in (count // 4, count // 16, count // 64, 320, 80, 20) if size >= _LEAST_GROUP]


def _variation(lengths: Floats, counted: np.ndarray, groups: np.ndarray) -> str | None:
    """How far the rate differs between groups, if it does. A group is known before its gaps begin."""
    from scipy.special import chdtrc  # slow to import

    counts, sums = (np.bincount(groups.astype(int), weights) for weights in (counted, lengths))
    enough = (counts >= _LEAST_GROUP) & (sums > 0)
    if (freedom := enough.sum() - 1) < 1:
        return None
    counts, sums = counts[enough], sums[enough]
    rates = counts / sums * sums.sum() / counts.sum()
    # Gaps that vary more than exponentials have their own warning, and must not also raise this one.
    deviance = 2 * counts @ np.log(rates) / max(lengths.var(), 1)
    if chdtrc(freedom, deviance) > _LEVEL / 3 or (deviance - freedom) / counts.sum() < 0.07**2:
        return None
    low, high = np.quantile(rates, [0.05, 0.95], method="nearest")
    return f"at {low:.2g} to {high:.2g} times the fitted rate"
