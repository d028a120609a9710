"""Time and peak memory on long logs: python experiments/benchmarks/large_logs.py [read|fit]

Each run is a fresh process. The time of a fit includes starting, reading the CSV file and compiling.
"""

import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

ROWS = (100_000, 1_000_000)
JOININGS = ("exponential", "exp(-a*p) * max(0, 1 - v/b)")
PRICES, SPELL = (4.0, 7.0, 10.0), 1000  # customers at one price
KINDS = ("plain numbers", "dates and times", "a tenth gave up", "60 mostly empty columns")
READ = """
import sys, time, jaxqueue
read = jaxqueue.read_log
began = time.perf_counter()
read(sys.argv[1])
print(time.perf_counter() - began)
"""


def write_log(path: Path, joining: str, rows: int) -> None:
    import jax
    import numpy as np
    import polars as pl

    import jaxqueue as jq

    jax.config.update("jax_enable_x64", True)
    family = joining == "exponential"
    truth = jq.ExponentialJoining(0.2, 0.3) if family else jq.FormulaJoining(joining, {"a": 0.2, "b": 5})
    queue, random = jq.Queue(3, jq.Exponential(1), truth), np.random.default_rng(0)
    prices, services = np.resize(PRICES, rows // SPELL), random.exponential(size=(rows // SPELL, SPELL))
    gaps, waits, workload = [], [], np.zeros(1)
    for price, spell in zip(prices, services, strict=True):
        run = jq.replay(queue, price, random.random(SPELL), spell, workload)
        gaps.append(run.interarrival)
        waits.append(run.wait)
        workload = np.asarray(run.workload)[-1]
    arrival = np.concatenate(gaps).cumsum()
    start = arrival + np.concatenate(waits)
    columns = {"arrival": arrival, "start": start, "end": start + services.ravel()}
    pl.DataFrame(columns | {"price": prices.repeat(SPELL)}).write_csv(path)


def write_export(path: Path, kind: str, rows: int) -> None:
    """A log of one of the KINDS, whose times follow no model."""
    import numpy as np
    import polars as pl

    random = np.random.default_rng(0)
    arrival = 1.7e9 + random.exponential(30, rows).cumsum()
    start = arrival + random.exponential(20, rows)
    frame = pl.DataFrame({"arrival": arrival, "start": start, "end": start + random.exponential(25, rows)})
    if kind != "plain numbers":
        frame = frame.select(pl.from_epoch(pl.all().cast(pl.Int64)).dt.to_string("%F %T"))
    if kind == "a tenth gave up":
        outcome = pl.Series("outcome", random.choice(["served", "abandoned"], rows, p=[0.9, 0.1]))
        frame = frame.with_columns(outcome, start=pl.when(outcome == "served").then("start"))
    for place in range(60 if kind == "60 mostly empty columns" else 0):
        notes = pl.Series(random.integers(1000, size=rows)).cast(pl.String) + "x"
        frame = frame.with_columns(
            pl.when(pl.Series(random.random(rows) < 0.02)).then(notes).alias(f"note {place}")
        )
    frame.with_columns(price=random.choice(PRICES, rows)).write_csv(path)


def measure(*arguments: str) -> tuple[float, float, Any]:
    """The seconds and peak megabytes of a run of Python, and the JSON that it printed."""
    began = time.perf_counter()
    with subprocess.Popen([sys.executable, *arguments], stdout=subprocess.PIPE) as process:
        assert process.stdout is not None
        output = process.stdout.read()
        usage = os.wait4(process.pid, 0)[2]
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return time.perf_counter() - began, megabytes, json.loads(output)


def logs(kinds: tuple[str, ...]) -> Iterator[tuple[str, int, str]]:
    """Each kind and size of log, with the path of its file."""
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "log.csv")
        for kind, rows in itertools.product(kinds, ROWS):
            # Written by another process, as a child's peak memory starts from its parent's.
            subprocess.run([sys.executable, __file__, "write", path, kind, str(rows)], check=True)
            yield kind, rows, path


def time_reading() -> None:
    print("| Log | Rows | Seconds | Peak MB |\n|---|---|---|---|")
    for kind, rows, path in logs(KINDS):
        _, megabytes, seconds = measure("-c", READ, path)
        print(f"| {kind} | {rows:,} | {seconds:.1f} | {megabytes:.0f} |", flush=True)


def time_fitting() -> None:
    print("| Joining | Rows | Seconds | Peak MB | Arrival rate (truly 3) |\n|---|---|---|---|---|")
    for joining, rows, path in logs(JOININGS):
        seconds, megabytes, result = measure("-m", "jaxqueue", "fit", path, "--joining", joining, "--json")
        rate = "{value:.4f} ± {stderr:.4f}".format(**result["arrival_rate"])
        print(f"| `{joining}` | {rows:,} | {seconds:.1f} | {megabytes:.0f} | {rate} |", flush=True)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["write", path, kind, rows]:
            (write_export if kind in KINDS else write_log)(Path(path), kind, int(rows))
        case ["read"]:
            time_reading()
        case ["fit"]:
            time_fitting()
        case []:
            time_reading()
            time_fitting()
        case _:
            sys.exit(__doc__)
