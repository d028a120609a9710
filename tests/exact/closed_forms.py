"""Two closed forms for the steady state, which share no code with the solver. Each gives a `Truth`."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp


class Truth(NamedTuple):
    throughput: float
    mean_wait: float
    throughput_slope: float  # in the price


def exponential_service(arrival_rate, rate, servers, log_joining, integral, price, breaks=()):
    """The density of the wait is proportional to exp(Λ·K - c·μ·x), with Erlang's weights below it.

    `log_joining(p, v)` is log H and `integral(p, v)` any antiderivative K of H in v. Both take complex p,
    whose imaginary part carries the derivative. H must not rise with the wait.
    """
    drain, nudged = servers * rate, price + 1e-30j

    def exponent(p, v):
        return arrival_rate * integral(p, v) - drain * v

    def crossing(is_before, low):
        high = low + 1 / drain
        while is_before(high):
            high = low + 2 * (high - low)
        for _ in range(80):
            low, high = ((low + high) / 2, high) if is_before((low + high) / 2) else (low, (low + high) / 2)
        return high

    peak = crossing(lambda v: np.log(arrival_rate / drain) + log_joining(price, v).real > 0, 0.0)
    level = exponent(price, peak).real - 60
    start = crossing(lambda v: v < peak and exponent(price, v).real < level, 0.0)
    stop = crossing(lambda v: exponent(price, v).real > level, peak)
    grading = np.geomspace(1e-9, 1, 100)
    edges = [np.linspace(start, stop, 200), peak + (start - peak) * grading, peak + (stop - peak) * grading]
    edges = np.unique(np.concatenate([*edges, np.clip(breaks, start, stop)]))
    nodes, weights = np.polynomial.legendre.leggauss(12)
    waits = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
    widths = (np.diff(edges)[:, None] * weights / 2).ravel()

    log_first, busy = np.log(arrival_rate) + log_joining(nudged, 0.0), np.arange(servers)
    free = (busy - busy[-1]) * (log_first - np.log(rate)) - gammaln(busy + 1) + gammaln(servers)
    free = free + exponent(nudged, 0.0)
    queued = log_first + exponent(nudged, waits)
    top = max(np.append(free, queued), key=np.real)
    free, queued = np.exp(free - top).sum(), np.exp(queued - top) * widths
    joining = arrival_rate * np.exp(log_joining(nudged, waits)) * queued
    flow = np.exp(log_first) * free + joining.sum()
    throughput = flow / (free + queued.sum())
    return Truth(throughput.real, (joining @ waits / flow).real, throughput.imag * 1e30)


def exponential_joining(arrival_rate, theta1, theta2, mean, transform, price):
    """The workload's Laplace transform obeys φ(s) = π₀ + a·b(s)·φ(s + θ₂), which unrolls to a series.

    `transform(s)` gives b(s) = (1 - E[exp(-s·S)]) / s and its derivative, for an array of s.
    """
    a = arrival_rate * np.exp(-theta1 * price)
    count = int(a / theta2 + 12 * np.sqrt(a / theta2) + 60)
    b, slope = transform(theta2 * np.arange(1, count + 1))
    logs = np.append(0, np.cumsum(np.log(a * b)))
    log_flow = np.log(a) + logsumexp(logs)  # of joiners, over π₀
    weights = np.exp(logs - logs.max())
    weights /= weights.sum()
    idle = np.exp(-np.logaddexp(0, log_flow + np.log(mean)))
    throughput = np.exp(-np.logaddexp(-log_flow, np.log(mean)))
    mean_wait = weights[1:] @ np.cumsum(-slope / b)
    return Truth(throughput, mean_wait, -theta1 * throughput * idle * (1 + weights @ np.arange(count + 1)))


def gamma_transform(shape, rate):
    def transform(s):
        b = -np.expm1(-shape * np.log1p(s / rate)) / s
        return b, ((1 - s * b) * shape / (rate + s) - b) / s

    return transform


def discrete_transform(times, masses=None):
    masses = np.full(len(times), 1 / len(times)) if masses is None else masses

    def transform(s):
        b = sum(-mass * np.expm1(-s * time) for time, mass in zip(times, masses, strict=True)) / s
        return b, (sum(m * t * np.exp(-s * t) for t, m in zip(times, masses, strict=True)) - b) / s

    return transform


def quantile_transform(time_exceeded_with):
    """For any law, by a double-exponential rule over the probability of being exceeded."""
    steps = np.arange(-3.1, 5.5, 1 / 64)
    shares = 1 / (1 + np.exp(np.pi * np.sinh(steps)))
    masses = np.pi * np.cosh(steps) * shares * (1 - shares) / 64
    return discrete_transform(time_exceeded_with(shares), masses)
