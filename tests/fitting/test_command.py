"""`jaxqueue fit`, on the tutorial's log."""

import json
import re
import shutil
from pathlib import Path

import polars as pl
import pytest

import jaxqueue as jq
from jaxqueue._cli import main

LOG = Path(__file__).parents[2] / "docs/data/simulated_car_wash.csv"


@pytest.fixture
def run(capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code or 0, *capsys.readouterr()

    return run


def test_from_the_log_to_a_scenario_that_solves(run, tmp_path):
    status, out, _ = run("fit", LOG, "--json", "--save", tmp_path / "wash.toml", "--out", tmp_path)
    result = json.loads(out)
    assert (status, result["sittings"], result["warnings"]) == (0, 24, [])
    found = {"arrival_rate": result["arrival_rate"], **result["parameters"]}
    for name, truth in {"arrival_rate": 1 / 240, "theta1": 0.12, "theta2": 0.04 / 60}.items():
        assert abs(found[name]["value"] - truth) < 3 * found[name]["stderr"]
    best = result["recommended_price"]
    assert best == jq.fit(pl.read_csv(LOG)).recommended_price._asdict()
    solved = json.loads(run("solve", tmp_path / "wash.toml", "--json")[1])
    assert " an hour" in run("solve", tmp_path / "wash.toml")[1]
    assert solved["price"] == pytest.approx(best["value"], rel=1e-4)
    assert {path.name for path in tmp_path.iterdir()} == {"wash.toml", "fit.csv", "fit.json", "fit.png"}


def test_the_text_names_columns_units_and_skipped_lines(run, tmp_path):
    lines = LOG.read_text().splitlines()
    lines[4] = re.sub(r",[\d:]+,(\d+)$", r",NA,\1", lines[4])
    (tmp_path / "log.csv").write_text("\n".join(lines))
    status, out, _ = run("fit", tmp_path / "log.csv", "--fix", "theta1=0.12", "--bounds", "5:20")
    assert status == 0
    for words in ("times in seconds", "Service start (time of day)", "line 5", "0.12, fixed", "Recommended"):
        assert words in out


def test_one_price_gives_nulls_and_saves_nothing(run, tmp_path):
    status, out, err = run("fit", LOG, "--keep", "Price=10", "--json", "--out", tmp_path)
    result = json.loads(out)
    assert status == 0
    assert result["arrival_rate"] is result["parameters"]["theta1"] is result["recommended_price"] is None
    assert "price trial" in err
    status, _, err = run("fit", LOG, "--keep", "Price=10", "--save", tmp_path / "no.toml")
    assert (status, (tmp_path / "no.toml").exists()) == (2, False)
    assert "was not saved" in err


def test_the_log_is_never_written_over(run, tmp_path):
    log = Path(shutil.copy(LOG, tmp_path / "fit.csv"))
    (tmp_path / "link.toml").symlink_to(log)
    for flags in (["--save", log], ["--save", tmp_path / "link.toml"], ["--out", tmp_path]):
        status, _, err = run("fit", log, *flags)
        assert status == 2
        assert "would write over the log" in err
    assert log.read_bytes() == LOG.read_bytes()


@pytest.mark.parametrize("flag", ["--fix", "--guess", "--keep", "--bounds"])
def test_a_malformed_flag_is_named(run, flag):
    status, out, err = run("fit", LOG, flag, "what")
    assert (status, out) == (2, "")
    assert f"{flag} must be" in err
