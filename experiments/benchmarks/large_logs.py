"""Time and peak memory of `jaxqueue fit` on long logs: python experiments/benchmarks/large_logs.py

Each fit is a fresh process, so its time includes starting, reading the CSV file and compiling.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROWS = (100_000, 1_000_000)
JOININGS = ("exponential", "exp(-a*p) * max(0, 1 - v/b)")
PRICES, SPELL = (4.0, 7.0, 10.0), 1000  # customers at one price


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


def measure(path: Path, joining: str) -> tuple[float, float, dict]:
    """Seconds, peak megabytes and the result."""
    began = time.perf_counter()
    command = [sys.executable, "-m", "jaxqueue", "fit", str(path), "--joining", joining, "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        assert process.stdout is not None
        output = process.stdout.read()
        usage = os.wait4(process.pid, 0)[2]
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return time.perf_counter() - began, megabytes, json.loads(output)


def main() -> None:
    print("| Joining | Rows | Seconds | Peak MB | Arrival rate (truly 3) |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        for joining in JOININGS:
            for rows in ROWS:
                # Written by another process, as a child's peak memory starts from its parent's.
                subprocess.run([sys.executable, __file__, str(path), joining, str(rows)], check=True)
                seconds, megabytes, result = measure(path, joining)
                rate = "{value:.4f} ± {stderr:.4f}".format(**result["arrival_rate"])
                print(f"| `{joining}` | {rows:,} | {seconds:.1f} | {megabytes:.0f} | {rate} |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        write_log(Path(sys.argv[1]), sys.argv[2], int(sys.argv[3]))
    else:
        main()
