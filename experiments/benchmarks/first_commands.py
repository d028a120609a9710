"""How long a user's first command takes with no cache, in turns with another checkout of jaxqueue."""

import argparse
import functools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

_SCENARIOS = {
    "servers.toml": """
arrival_rate = 20
servers = 3
service = { family = "lognormal", mean = 1, sd = 1 }
joining = { formula = "sigmoid(2 - 0.15*p - 0.8*v)" }
price = { min = 1, max = 60 }
""",
    "shop.toml": """
arrival_rate = { cycle = 24, starts = [8, 11, 14, 17, 20], values = [12, 90, 20, 50, 0] }
service = { family = "gamma", shape = 2, rate = 12 }
joining = { formula = "sigmoid(2 - 0.2*p - 3*v)" }
price = { min = 1, max = 60, starts = [8, 11, 14, 17] }
""",
}
_COMMANDS = (
    "learn servers.toml",
    "simulate shop.toml --price 15",
    "learn shop.toml",
    "check shop.toml --price 15",
)


def _seconds(command: str, folder: str, checkout: Path) -> float:
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve()), "JAXQUEUE_NO_CACHE": "1"}
    start = time.perf_counter()
    arguments = [sys.executable, "-m", "jaxqueue", *command.split()]
    subprocess.run(arguments, cwd=folder, env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the folder of the other checkout")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    print("| Command | This checkout, s | The other, s | Ratio |\n|---|---:|---:|---:|")
    with tempfile.TemporaryDirectory() as folder:
        for name, text in _SCENARIOS.items():
            Path(folder, name).write_text(text)
        for command in _COMMANDS:
            run = functools.partial(_seconds, command, folder)
            rounds = [(run(Path(__file__).parents[2]), run(options.other)) for _ in range(options.rounds)]
            ours, theirs = map(min, zip(*rounds, strict=True))
            print(f"| `{command}` | {ours:.1f} | {theirs:.1f} | {ours / theirs:.2f} |", flush=True)


if __name__ == "__main__":
    main()
