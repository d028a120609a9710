"""Interleaved timing, and the check that a fast answer is also a right one."""

import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Timing(NamedTuple):
    seconds: float  # the median of the rounds
    setup: float  # how much longer the first call took: compilation, mostly
    result: Any


class Measure(NamedTuple):
    name: str
    ratio: float

    def __str__(self) -> str:
        return f"| {self.name} | {self.ratio:.2f} |"


def race(contenders: dict[str, Callable[[], Any]], rounds: int) -> dict[str, Timing]:
    """Each runs once to warm up and then once a round, so that the machine's moods hit all alike."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    results = {}
    for _ in range(1 + rounds):
        for name, run in contenders.items():
            start = time.perf_counter()
            results[name] = run()
            times[name].append(time.perf_counter() - start)
    medians = {name: statistics.median(seconds[1:]) for name, seconds in times.items()}
    return {name: Timing(s, max(times[name][0] - s, 0), results[name]) for name, s in medians.items()}


def require_right(name: str, value: Any, truth: Any, tolerance: Any) -> None:
    if not np.all(np.abs(value - truth) <= tolerance):
        raise AssertionError(f"{name} is wrong: {value}, where {truth} ± {tolerance} is right.")
