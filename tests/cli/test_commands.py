import csv
import functools
import json
import os
import signal
import subprocess
import sys

import jax
import pytest
from reference import FIGURES, OPTIMA
from support import command_json, run_command

import jaxqueue as jq

OWN = """\
arrival_rate = 20
[service]
family = "exponential"
mean = 1.5
[joining]
family = "exponential"
theta1 = 0.1
theta2 = 0.2
[costs]
holding = 2
[price]
min = 1
max = 60
"""


@pytest.fixture
def own(tmp_path):
    (tmp_path / "own.toml").write_text(OWN)
    return tmp_path / "own.toml"


def is_estimate(value):
    return set(value) == {"value", "stderr"}


def test_learn(capsys, own):
    result = command_json(capsys, "learn", own)
    assert (result["method"], set(result["final_price"])) == ("adaptive", {"mean", "sd"})
    assert result["optimal_price"] == pytest.approx(OPTIMA["holding-cost"][0], abs=1e-4)
    assert result["final_price"]["mean"] == pytest.approx(
        result["optimal_price"], abs=result["final_price"]["sd"]
    )
    assert is_estimate(result["regret"])
    assert is_estimate(result["realized_regret"])


def test_flags_override_the_scenario_and_seeds_are_jax_keys(capsys):
    result = command_json(capsys, "learn", "paper-3", "--method", "adaptive", "--horizon", 500, "--seed", 7)
    run = jq.learn(
        jq.load_scenario("paper-3").queue, jax.random.key(7), bounds=(1, 60), start=10, horizon=500
    )
    assert (result["elapsed"], result["final_price"]["mean"]) == (pytest.approx(500), run.final_price.mean)
    assert command_json(capsys, "learn", "paper-3", "--iterations", 3)["iterations"] == 3


def test_simulate_sweep_and_solve_agree(capsys, own):
    exact = command_json(capsys, "solve", own, "--price", 40)
    simulated = command_json(capsys, "simulate", own, "--price", 40, "--customers", "2e4")
    swept = command_json(capsys, "sweep", own, "--prices", "29.9:40:2.5")
    assert [row["price"] for row in swept["rows"]] == [29.9, 32.4, 34.9, 37.4, 39.9, 40]
    assert swept["best_price"] == 32.4
    assert exact["profit"] == pytest.approx(11.255924)
    assert exact["error"] < 1e-6
    for figure in FIGURES:
        for result in (simulated, swept["rows"][-1]):
            assert result[figure]["value"] == pytest.approx(exact[figure], abs=4 * result[figure]["stderr"])


def test_undefined_figures_are_null(capsys):
    assert command_json(capsys, "simulate", "paper-3", "--price", 1e5)["mean_wait"] is None
    assert command_json(capsys, "solve", "paper-3", "--price", 1e5)["mean_wait"] is None


def test_under_a_tariff_prices_and_gradients_are_lists(capsys, own):
    own.write_text(OWN + "waits = [0, 2, 8]\n")
    best = command_json(capsys, "solve", own)
    assert (len(best["price"]), len(best["gradient"])) == (3, 3)
    assert best["gain"] == pytest.approx(best["profit"] - OPTIMA["holding-cost"][2], abs=1e-5)
    assert command_json(capsys, "solve", own, "--price", ",".join(map(str, best["price"])))[
        "profit"
    ] == pytest.approx(best["profit"])


@pytest.mark.parametrize(
    "arguments",
    [
        ["learn", "--iterations", 5],
        ["simulate", "--price", 30],
        ["sweep", "--prices", "20:40:5"],
        ["solve"],
        ["staff", "--servers", "1:3"],
        ["check", "--price", 29.5],
    ],
    ids=lambda arguments: arguments[0],
)
def test_out_saves_a_table_a_figure_and_the_json(arguments, capsys, own, tmp_path):
    name, out = arguments[0], tmp_path / "new" / "folder"
    printed = command_json(capsys, name, own, *arguments[1:], "--out", out)
    assert sorted(file.name for file in out.iterdir()) == [f"{name}.csv", f"{name}.json", f"{name}.png"]
    saved = json.loads((out / f"{name}.json").read_text())
    assert saved.items() >= printed.items()
    assert jq.load_scenario(saved["scenario"]).queue == jq.load_scenario(own).queue
    assert (saved["format"], saved["seed"], "jax" in saved["versions"]) == (
        1,
        None if name == "solve" else 0,
        True,
    )
    assert (out / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    assert list(csv.DictReader((out / f"{name}.csv").read_text().splitlines()))


def test_advise_reads_what_learn_saved(capsys, tmp_path):
    log = tmp_path / "log.csv"
    run = command_json(capsys, "learn", "paper-3", "--iterations", 9, "--replications", 1, "--save-log", log)
    advice = command_json(capsys, "advise", log, "--scenario", "paper-3", "--out", tmp_path)
    assert (advice["ready"], advice["next_price"]) == (
        True,
        pytest.approx(run["final_price"]["mean"], abs=1e-8),
    )
    assert is_estimate(advice["gradient"])


def test_check_exits_with_1_if_the_gradients_disagree(capsys, own, monkeypatch):
    assert run_command(capsys, "check", own, "--price", 29.5)[0] == 0
    monkeypatch.setattr(jq, "check", functools.partial(jq.check, derivative=7.0))
    status, out, _ = run_command(capsys, "check", own, "--price", 29.5)
    assert (status, out.splitlines()[-1]) == (1, "FAILED: the gradients disagree.")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["learn", "nowhere.toml"], "No such file"),
        (["learn", "paper-3", "--method", "best"], "method must be one of"),
        (["learn", "paper-3", "--iterations", 5, "--horizon", 5], "not both"),
        (["learn", "paper-3", "--seed", -1], "--seed must be"),
        (["learn", "paper-3", "--out", __file__], "--out needs a folder"),
        (["learn", "paper-3", "--save-log", "no/such/folder.csv"], "cannot be written"),
        (["simulate", "paper-3", "--price", "29,5"], "decimal point"),
        (["simulate", "paper-3", "--price", "nan"], "--price must be"),
        (["simulate", "paper-3", "--price", -3], "at least 0"),
        (["simulate", "paper-3"], "Missing option"),
        (["sweep", "paper-3", "--prices", "30:20:1"], "LOW:HIGH:STEP"),
        (["sweep", "paper-3", "--prices", "1:60:1e-9"], "at most 10,000"),
        (["staff", "paper-3", "--servers", "0:2"], "servers must be"),
        (["--processes", 2, "solve", "paper-3"], "Give all of"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_bad_input_exits_with_2_and_a_message(arguments, message, capsys):
    status, out, err = run_command(capsys, *arguments, "--json")
    assert (status, out) == (2, "")
    assert message in err


def test_commands_say_what_they_lack(capsys, own):
    own.write_text(OWN.split("[price]")[0])
    assert "Add a [price] section" in run_command(capsys, "learn", own)[2]
    own.write_text("servers = 2\n" + OWN.replace('"exponential"\nmean', '"deterministic"\nvalue'))
    status, _, err = run_command(capsys, "solve", own)
    assert (status, "Use sweep" in err) == (2, True)


@pytest.mark.skipif(os.name != "posix", reason="needs a terminal and signals")
def test_an_interrupt_stops_a_long_run_and_leaves_no_file(tmp_path):
    import pty

    terminal, stderr = pty.openpty()
    # A shell that runs the tests in the background has its children ignore interrupts.
    code = "import signal; signal.signal(2, signal.default_int_handler); import jaxqueue.__main__"
    command = [
        sys.executable,
        "-c",
        code,
        "simulate",
        "paper-3",
        "--price",
        "29",
        "--customers",
        "1000000000",
    ]
    process = subprocess.Popen(
        [*command, "--out", tmp_path / "out"],
        stderr=stderr,
        env=os.environ | {"TERM": "xterm", "TTY_COMPATIBLE": "1", "TTY_INTERACTIVE": "1"},
    )
    try:
        os.close(stderr)
        shown = b""
        while b"Simulating" not in shown:
            shown += os.read(terminal, 1000)
        process.send_signal(signal.SIGINT)
        assert process.wait(timeout=60) == 130
    finally:
        process.kill()
        os.close(terminal)
    assert not list(tmp_path.iterdir())
