"""Programs written against a release keep working, and the files that it saved keep opening.

Each folder here was written by that release, through `record.py`. Never edit one to make a test pass.
"""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
from release import interface
from support import command_json, run_command

import jaxqueue as jq

HERE = Path(__file__).parent
RECORDS = {path.parent.name: json.loads(path.read_text()) for path in sorted(HERE.glob("*/interface.json"))}


def recorded(section):
    """Runs a test for each entry of this section in each release."""
    cases = [
        pytest.param(release, name, then, id=f"{release}-{name}")
        for release, record in RECORDS.items()
        for name, then in record[section].items()
    ]
    return pytest.mark.parametrize(("release", "name", "then"), cases)


@pytest.fixture(params=RECORDS)
def folder(request):
    return HERE / request.param


def breaks(then, now):
    """The ways in which a call that suited the arguments or flags `then` could go wrong `now`."""
    found = [f"{name} is gone" for name in then if name not in now]
    for name, new in now.items():
        old = then.get(name)
        if old is None:
            if "default" not in new and not new["kind"].startswith("var_"):
                found.append(f"{name} is new and required")
        elif old["kind"] != new["kind"] and (old["kind"], new["kind"]) != ("value", "repeated"):
            found.append(f"{name} is of another kind")
        elif "default" in old and old["default"] != new.get("default"):
            found.append(f"{name} has another default")
    before, after = ([name for name in x if x[name]["kind"].startswith("positional")] for x in (then, now))
    return found if after[: len(before)] == before else [*found, "the order changed"]


@pytest.mark.parametrize(
    ("now", "expected"),
    [
        (lambda a, b=1, *, c=2: 0, []),
        (lambda a=0, b=1, d=3, *, e=4, c=2, **more: 0, []),
        (lambda a, b=1: 0, ["c is gone"]),
        (lambda a, b=1, *, c=2, d: 0, ["d is new and required"]),
        (lambda a, b=1, *, c=3: 0, ["c has another default"]),
        (lambda a, b, *, c=2: 0, ["b has another default"]),
        (lambda a, d=0, b=1, *, c=2: 0, ["the order changed"]),
        (lambda a, *, b=1, c=2: 0, ["b is of another kind", "the order changed"]),
    ],
)
def test_additions_are_allowed_and_other_changes_are_not(now, expected):
    assert breaks(interface.arguments(lambda a, b=1, *, c=2: 0), interface.arguments(now)) == expected


@pytest.mark.parametrize("release", RECORDS)
def test_public_names(release):
    for name in RECORDS[release]["names"]:
        assert name in jq.__all__
        assert hasattr(jq, name)


@recorded("members")
def test_fields_and_methods(release, name, then):
    assert set(then) <= set(interface.members(getattr(jq, name)))


@recorded("signatures")
def test_arguments(release, name, then):
    assert breaks(then, interface.arguments(interface.callable_named(name))) == []


@recorded("flags")
def test_flags(release, name, then):
    assert breaks(then, interface.flags()[name]) == []


@recorded("outputs")
def test_json_keys_and_csv_columns(release, name, then, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(HERE / release)
    status, printed, err = run_command(capsys, *then["command"].split(), "--json", "--out", tmp_path)
    assert status == 0, err
    for part, now in interface.outputs(printed, tmp_path).items():
        assert set(then[part]) - set(now) == set(), part


def test_saved_scenarios_open_and_save_again_whole(folder, tmp_path):
    for name in ("scenario", "tariff", "formula", "fitted"):
        file = folder / f"{name}.toml"
        jq.load_scenario(file).save(tmp_path / "again.toml")
        assert tomllib.loads((tmp_path / "again.toml").read_text()) == tomllib.loads(file.read_text())


def test_every_key_of_a_saved_scenario_keeps_its_meaning(folder):
    scenario = jq.load_scenario(folder / "formula.toml")
    joining = jq.FormulaJoining("sigmoid(a - b*p - c*v)", {"a": 1, "b": 0.15, "c": 0.3})
    service = jq.Gamma(shape=2, rate=4)
    assert scenario.queue == jq.Queue(12, service, joining, servers=3, holding_cost=0.5, server_cost=8)
    assert (scenario.bounds, scenario.waits) == ((1, 40), (0, 2))
    assert scenario.start == jq.Tariff([0, 2], [7, 9])
    assert scenario.learning == {"method": "adaptive", "horizon": 500}


def test_a_saved_result_gives_its_scenario_and_so_its_figures(folder):
    saved = json.loads((folder / "solve.json").read_text())
    scenario = jq.load_scenario(saved["scenario"])
    assert scenario.queue == jq.load_scenario(folder / "scenario.toml").queue
    solution = jq.solve(scenario.queue, saved["price"])
    for name in (
        "revenue",
        "profit",
        "gradient",
        "throughput",
        "joining_fraction",
        "mean_wait",
        "utilization",
    ):
        assert getattr(solution, name) == pytest.approx(saved[name], rel=1e-6, abs=1e-6)


def test_a_saved_log_is_read_whole_and_gives_the_same_advice(folder, capsys):
    written, log = (
        np.genfromtxt(folder / "log.csv", delimiter=",", names=True),
        jq.read_log(folder / "log.csv"),
    )
    assert (log.rows_used, log.rows_skipped, log.warnings) == (len(written), 0, ())
    for column in written.dtype.names:
        assert getattr(log, column) == pytest.approx(written[column], rel=1e-12)
    saved = json.loads((folder / "advise.json").read_text())
    advice = command_json(capsys, "advise", folder / "log.csv", "--scenario", folder / "scenario.toml")
    for key in ("price", "next_price", "ready", "customers"):
        assert advice[key] == pytest.approx(saved[key], rel=1e-6)
