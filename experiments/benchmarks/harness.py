"""Interleaved timing, and the check that a fast answer is also a right one."""

import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Timing(NamedTuple):
    seconds: float  # the median of the rounds
    setup: float  # how much longer the first call took: compilation, mostly
    result: Any


class Measure(NamedTuple):
    name: str
    ratio: float
    target: float
    at_least: bool = True

    def __str__(self) -> str:
        met = self.ratio >= self.target if self.at_least else self.ratio <= self.target
        target = f"{'at least' if self.at_least else 'at most'} {self.target:g}"
        return f"| {self.name} | {self.ratio:.2f} | {target} | {'yes' if met else 'NO'} |"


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


def require_right(name: str, value: float, truth: float, tolerance: float) -> None:
    if not abs(value - truth) <= tolerance:
        raise AssertionError(f"{name} is wrong: {value:.6g}, where {truth:.6g} ± {tolerance:.2g} is right.")
