"""Programs written against a release keep working, and the files that it saved keep opening.

Each folder here was written by that release, through `record.py`. Never edit one to make a test pass.
"""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
from release import interface
from support import assert_within, command_json, run_command

import jaxqueue as jq

HERE = Path(__file__).parent
RECORDS = {path.parent.name: json.loads(path.read_text()) for path in sorted(HERE.glob("*/interface.json"))}


def recorded(section, slow=None):
    """Runs a test for each entry of this section in each release. Names that end in `slow` are marked so."""
    cases = [
        pytest.param(
            release,
            name,
            then,
            id=f"{release}-{name}",
            marks=[pytest.mark.slow] if slow and name.endswith(slow) else [],
        )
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


@pytest.mark.slow
@recorded("outputs", slow="timetable")
def test_json_keys_and_csv_columns(release, name, then, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(HERE / release)
    status, printed, err = run_command(capsys, *then["command"].split(), "--json", "--out", tmp_path)
    assert status == 0, err
    for part, now in interface.outputs(printed, tmp_path).items():
        assert set(then[part]) - set(now) == set(), part


def test_saved_scenarios_open_and_save_again_whole(folder, tmp_path):
    for file in folder.glob("*.toml"):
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


def test_every_key_of_a_saved_timetable_keeps_its_meaning():
    scenario = jq.load_scenario(HERE / "0.2.0" / "timetable.toml")
    rate = jq.Timetable(24, [8, 11, 14, 17, 20], [12, 90, 20, 50, 0])
    assert scenario.queue == jq.Queue(rate, jq.Gamma(shape=2, rate=12), jq.ExponentialJoining(0.12, 2.4))
    assert (scenario.bounds, scenario.starts) == ((1, 60), (8, 11, 14, 17))
    assert scenario.start == jq.Timetable(24, [8, 11, 14, 17], [10, 20, 12, 16])
    assert scenario.target == {"within": 0.25}


def saved(pattern):
    """Runs a test for each such file of each release."""
    files = sorted(HERE.glob(f"*/{pattern}"))
    return pytest.mark.parametrize("file", files, ids=lambda file: f"{file.parent.name}-{file.stem}")


def scenario_behind(file):
    return file.with_name("timetable.toml" if "timetable" in file.stem else "scenario.toml")


@saved("s*.json")
def test_a_saved_result_gives_its_scenario_and_so_its_figures(file):
    result = json.loads(file.read_text())
    scenario = jq.load_scenario(result["scenario"])
    assert scenario.queue == jq.load_scenario(scenario_behind(file)).queue
    price = jq.Timetable(24, scenario.starts, result["price"]) if scenario.starts else result["price"]
    solution = jq.solve(scenario.queue, price)
    for name in ("revenue", "profit", "throughput", "joining_fraction", "mean_wait", "utilization"):
        if isinstance(then := result[name], dict):
            assert_within(jq.Estimate(**then), getattr(solution, name))
        else:
            assert getattr(solution, name) == pytest.approx(then, rel=max(1e-6, result["error"]), abs=1e-6)
    if result["command"] == "solve":
        assert solution.gradient == pytest.approx(result["gradient"], abs=max(1e-6, 10 * result["error"]))
    assert [period.start for period in solution.periods or ()] == [
        period["start"] for period in result.get("periods") or ()
    ]


@saved("log*.csv")
def test_a_saved_log_is_read_whole_and_gives_the_same_advice(file, capsys):
    written, log = np.genfromtxt(file, delimiter=",", names=True), jq.read_log(file)
    assert (log.rows_used, log.rows_skipped, log.warnings) == (len(written), 0, ())
    for column in written.dtype.names:
        assert getattr(log, column) == pytest.approx(written[column], rel=1e-12)
    then = json.loads(file.with_name(file.stem.replace("log", "advise") + ".json").read_text())
    advice = command_json(capsys, "advise", file, "--scenario", scenario_behind(file))
    for key in ("price", "next_price", "ready", "customers"):
        assert advice[key] == pytest.approx(then[key], rel=1e-6)
