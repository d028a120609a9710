"""What is measured on whole processes: cores, a cold start and memory."""

import functools
import json
import os
import statistics
import subprocess
import sys
from collections.abc import Iterator

from experiments.benchmarks.harness import Measure, race, require_right

_REVENUE = 17.773458  # of paper-3 at 29.5
_BASELINE = "import jax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"
_WARM_RUN = """
import time, jax, jaxqueue as jq
jax.config.update("jax_enable_x64", True)
queue = jq.load_scenario("paper-3").queue
for customers in (1000, {customers}):
    start = time.perf_counter()
    result = jq.simulate(queue, 29.5, jax.random.key(0), customers=customers, replications=512)
print([time.perf_counter() - start, result.revenue.value, result.revenue.stderr])
"""


def _python(cores: list[int], *arguments: str) -> tuple[str, int]:
    """A fresh interpreter's output and peak memory, on these cores and with no compilation cache."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    try:
        environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
        code = (
            f"import atexit; atexit.register(lambda: print(open('/proc/self/status').read()))\n{arguments[0]}"
        )
        done = subprocess.run(
            [sys.executable, "-c", code, *arguments[1:]],
            env=environment,
            check=True,
            capture_output=True,
            text=True,
        )
    finally:
        os.sched_setaffinity(0, before)
    return done.stdout.splitlines()[0], int(done.stdout.split("VmHWM:")[1].split()[0])


def _command(cores: list[int], *arguments: str) -> tuple[dict, int]:
    out, memory = _python(cores, "import jaxqueue.__main__", *arguments, "--json")
    return json.loads(out), memory


def whole_processes(rounds: int, customers: int, cores: list[int]) -> Iterator[Measure]:
    if len(cores) > 1:
        seconds: dict[int, list[float]] = {1: [], 2: []}
        for count in [1, 2] * rounds:
            taken, revenue, stderr = json.loads(
                _python(cores[:count], _WARM_RUN.format(customers=10 * customers))[0]
            )
            require_right(f"The revenue on {count} cores", revenue, _REVENUE, 4.5 * stderr)
            seconds[count].append(taken)
        yield Measure(
            "Two cores against one", statistics.median(seconds[1]) / statistics.median(seconds[2]), 1.7
        )

    learn = functools.partial(_command, cores, "learn", "paper-3")
    timings = race({"baseline": functools.partial(_python, cores, _BASELINE), "learn": learn}, rounds)
    require_right(
        "The final price", timings["learn"].result[0]["final_price"]["mean"], 29.427, 4.5 * 0.221 / 128**0.5
    )
    ratio = timings["learn"].seconds / timings["baseline"].seconds
    yield Measure("Cold `jaxqueue learn paper-3` against one addition in JAX", ratio, 5, at_least=False)

    peaks = []
    for total in (250 * customers, 25_000 * customers):
        size = ["--replications", "125", "--customers", str(total // 125)]
        result, memory = _command(cores, "simulate", "paper-3", "--price", "29.5", *size)
        require_right("The revenue", result["revenue"]["value"], _REVENUE, 4.5 * result["revenue"]["stderr"])
        peaks.append(memory)
    yield Measure(
        f"Peak memory, {total:.0e} customers against a hundredth", peaks[1] / peaks[0], 1.2, at_least=False
    )
