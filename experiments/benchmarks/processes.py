"""What is measured on whole processes: cores, a cold start and memory."""

import functools
import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from experiments.benchmarks.harness import Measure, race, require_right
from experiments.benchmarks.kernels import OWN

_REVENUE = 17.773458  # of paper-3 at 29.5
_BASELINE = "import jax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"
_FORMULA = """
arrival_rate = 20
service = {{ family = "exponential", mean = 1.5 }}
joining = {{ formula = "{}" }}
price = {{ min = 1, max = 60 }}
"""
_WARM_RUN = """
import time, jax, jaxqueue as jq
jax.config.update("jax_enable_x64", True)
queue = jq.load_scenario("paper-3").queue
for customers in (1000, {customers}):
    start = time.perf_counter()
    result = jq.simulate(queue, 29.5, jax.random.key(0), customers=customers, replications=512)
print([time.perf_counter() - start, result.revenue.value, result.revenue.stderr])
"""


def _python(cores: list[int], *arguments: str, cache: str | None = None) -> tuple[str, int]:
    """A fresh interpreter's output and peak memory, on these cores, with no cache unless it is given."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    try:
        environment = os.environ | ({"XDG_CACHE_HOME": cache} if cache else {"JAXQUEUE_NO_CACHE": "1"})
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


def _command(cores: list[int], *arguments: str, cache: str | None = None) -> tuple[dict, int]:
    out, memory = _python(cores, "import jaxqueue.__main__", *arguments, "--json", cache=cache)
    return json.loads(out), memory


def _commands(rounds: int, cores: list[int]) -> Iterator[Measure]:
    """From a cold start, against starting JAX for one addition."""
    with tempfile.TemporaryDirectory() as folder:
        commands = {
            "`--help`": functools.partial(_python, cores, "import jaxqueue.__main__", "--help"),
            "`--version`": functools.partial(_python, cores, "import jaxqueue.__main__", "--version"),
            "`learn paper-3`": functools.partial(_command, cores, "learn", "paper-3"),
        }
        for name in ("separable", "smooth"):
            (file := Path(folder, f"{name}.toml")).write_text(_FORMULA.format(OWN[name][0]))
            commands[f"`learn`, {name}"] = functools.partial(_command, cores, "learn", str(file))
            commands[f"`learn` again, {name}"] = functools.partial(
                _command, cores, "learn", str(file), cache=folder
            )
            commands[f"`check`, {name}"] = functools.partial(_command, cores, "check", str(file))
        timings = race({"JAX": functools.partial(_python, cores, _BASELINE)} | commands, min(rounds, 3))
    for name in commands:
        if name.startswith("`learn"):
            run = timings[name].result[0]
            require_right(name, run["final_price"]["mean"], run["optimal_price"], 0.01 * run["optimal_price"])
        yield Measure(f"{name}: time against starting JAX", timings[name].seconds / timings["JAX"].seconds)


def whole_processes(rounds: int, customers: int, cores: list[int]) -> Iterator[Measure]:
    if len(cores) > 1:
        seconds: dict[int, list[float]] = {1: [], 2: []}
        for count in [1, 2] * rounds:
            taken, revenue, stderr = json.loads(
                _python(cores[:count], _WARM_RUN.format(customers=10 * customers))[0]
            )
            require_right(f"The revenue on {count} cores", revenue, _REVENUE, 4.5 * stderr)
            seconds[count].append(taken)
        yield Measure("Two cores against one", statistics.median(seconds[1]) / statistics.median(seconds[2]))

    yield from _commands(rounds, cores)

    peaks = []
    for total in (250 * customers, 25_000 * customers):
        size = ["--replications", "125", "--customers", str(total // 125)]
        result, memory = _command(cores, "simulate", "paper-3", "--price", "29.5", *size)
        require_right("The revenue", result["revenue"]["value"], _REVENUE, 4.5 * result["revenue"]["stderr"])
        peaks.append(memory)
    yield Measure(f"Peak memory, {total:.0e} customers against a hundredth", peaks[1] / peaks[0])
