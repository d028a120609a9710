"""Record a release for `test_release.py`. With that release installed, run this in `tests/`:

python -m release.record [FOLDER]

The folder is named after the version, unless one is given. 0.1.0 is commit 94a343c. 0.2.0 is commit 5fd0ba6,
whose files still give its version as 0.1.0.
"""

import inspect
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from release import interface

import jaxqueue as jq

# What the simulator and the solver ask of a model, and a learner's state. The manual promises none of it.
INTERNAL = {
    *("arrays", "curve", "fingerprint", "is_tabulated", "others", "steep", "table_cells", "tuned"),
    *(f"LearnerState.{name}" for name in ("backlog", "cycle", "limits", "mesh", "offer", "quiet", "sums")),
}
NOT_BUILT_BY_USERS = {"Fit", "LearnerState", "Learning", "QueueWarning", "Solution"}

PLAIN = {
    "arrival_rate": 20,
    "service": {"family": "exponential", "mean": 1.5},
    "joining": {"family": "exponential", "theta1": 0.1, "theta2": 0.2},
    "price": {"min": 1, "max": 60, "start": 10},
    "learning": {"method": "paper", "iterations": 6, "step": "20 / k**0.75", "window": "50 * log(k + 1)"},
}
SCENARIOS = {
    "scenario": PLAIN,
    "tariff": PLAIN | {"price": {"min": 1, "max": 60, "waits": [0, 8]}},
    "formula": {
        "format": 1,
        "arrival_rate": 12,
        "servers": 3,
        "service": {"family": "gamma", "shape": 2, "rate": 4},
        "joining": {"formula": "sigmoid(a - b*p - c*v)", "parameters": {"a": 1, "b": 0.15, "c": 0.3}},
        "costs": {"holding": 0.5, "server": 8},
        "price": {"min": 1, "max": 40, "start": [7, 9], "waits": [0, 2]},
        "learning": {"method": "adaptive", "horizon": 500},
    },
    "timetable": {
        "arrival_rate": {"cycle": 24, "starts": [8, 11, 14, 17, 20], "values": [12, 90, 20, 50, 0]},
        "service": {"family": "gamma", "shape": 2, "rate": 12},
        "joining": {"family": "exponential", "theta1": 0.12, "theta2": 2.4},
        "price": {"min": 1, "max": 60, "start": [10, 20, 12, 16], "starts": [8, 11, 14, 17]},
        "target": {"within": 0.25},
        "learning": {"method": "adaptive", "horizon": 240},
    },
}
# Run in a release's folder. Between them they give every key that is not always there.
SMALL = "--customers 500 --replications 8"
COMMANDS = {
    "learn": "learn scenario.toml --replications 1",
    "simulate": f"simulate scenario.toml --price 20 {SMALL}",
    "sweep": f"sweep scenario.toml --prices 10:30:10 {SMALL}",
    "solve": "solve scenario.toml",
    "solve-tariff": "solve tariff.toml",
    "staff": "staff scenario.toml --servers 1:2",
    "check": "check scenario.toml --price 20 --customers 500",
    "fit": "fit log.csv --bounds 1:60",
    "advise": "advise log.csv --scenario scenario.toml",
    "advise-blind": "advise log.csv --method blind --bounds 1:60",
    "learn-timetable": "learn timetable.toml --replications 1",
    "simulate-timetable": f"simulate timetable.toml --price 10,20,12,16 {SMALL}",
    "solve-timetable": "solve timetable.toml",
    "fit-timetable": "fit log-timetable.csv --bounds 1:60 --cycle 24",
    "advise-timetable": "advise log-timetable.csv --scenario timetable.toml",
}
SAVES = {
    "learn": "--save-log log.csv",
    "learn-timetable": "--save-log log-timetable.csv",
    "fit": "--save fitted.toml",
    "fit-timetable": "--save fitted-timetable.toml",
}
KEPT = ("solve", "advise", "solve-timetable", "simulate-timetable", "advise-timetable")  # saved results


def python_interface():
    classes = {name: value for name in jq.__all__ if inspect.isclass(value := getattr(jq, name))}
    members = {
        name: [member for member in interface.members(cls) if not {member, f"{name}.{member}"} & INTERNAL]
        for name, cls in classes.items()
    }
    methods = [
        f"{name}.{member}"
        for name, cls in classes.items()
        for member in [*members[name], "__call__"]
        if member in dir(cls) and inspect.isfunction(inspect.getattr_static(cls, member))
    ]
    callables = [*sorted({*jq.__all__} - NOT_BUILT_BY_USERS), *methods]
    signatures = {name: interface.arguments(interface.callable_named(name)) for name in callables}
    return {"names": jq.__all__, "members": members, "signatures": signatures}


def run(name, command):
    with tempfile.TemporaryDirectory() as out:
        arguments = [*command.split(), *SAVES.get(name, "").split(), "--json", "--out", out]
        printed = subprocess.check_output([sys.executable, "-m", "jaxqueue", *arguments])
        if name in KEPT:
            Path(f"{name}.json").write_bytes(next(Path(out).glob("*.json")).read_bytes())
        return {"command": command, **interface.outputs(printed, Path(out))}


def main():
    folder = Path(__file__).parent / (sys.argv[1] if sys.argv[1:] else jq.__version__)
    folder.mkdir()
    os.chdir(folder)
    for name, table in SCENARIOS.items():
        jq.load_scenario(table).save(f"{name}.toml")
    outputs = {name: run(name, command) for name, command in COMMANDS.items()}
    record = python_interface() | {"flags": interface.flags(), "outputs": outputs}
    sections = (f"{json.dumps(title)}: {_an_entry_a_line(section)}" for title, section in record.items())
    Path("interface.json").write_text("{\n" + ",\n".join(sections) + "\n}\n")


def _an_entry_a_line(section):
    if not isinstance(section, dict):
        return json.dumps(section)
    return "{\n" + ",\n".join(f"  {json.dumps(k)}: {json.dumps(x)}" for k, x in section.items()) + "\n}"


if __name__ == "__main__":
    main()
