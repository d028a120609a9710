"""A scenario's `time_unit` changes what is printed, and nothing else."""

import re

import pytest
from support import command_json, run_command

import jaxqueue as jq

# M/M/1 at a load of a half: 6 an hour are served in 5 minutes each, and wait for 5 minutes.
QUEUE = """
arrival_rate = {rate}
service = {{ family = "exponential", mean = {mean} }}
joining = {{ formula = "p < 100" }}
"""


@pytest.mark.parametrize(("unit", "hour"), [("seconds", 3600), ("minutes", 60), ("days", 1 / 24)])
def test_rates_an_hour_and_waits_in_minutes(unit, hour, capsys, tmp_path):
    (file := tmp_path / "queue.toml").write_text(
        f'time_unit = "{unit}"' + QUEUE.format(rate=6 / hour, mean=hour / 12)
    )
    out = run_command(capsys, "solve", file, "--price", 2, "--within", hour / 6)[1]
    for line in ("revenue +12 an hour", "mean wait +5 minutes", "within 10 minutes", "utilization +0.5"):
        assert re.search(line, out)
    assert command_json(capsys, "solve", file, "--price", 2)["revenue"] == pytest.approx(12 / hour)
    out = run_command(capsys, "staff", file, "--price", 2, "--servers", "1:1")[1]
    assert re.search(r"revenue an hour +mean wait, minutes.*\n +1 +2 +12 +12 +5 ", out)


def test_periods_start_at_clock_times(capsys, tmp_path):
    rate = "{ cycle = 1440, starts = [510, 1080], values = [0.1, 0] }"
    (file := tmp_path / "shop.toml").write_text('time_unit = "minutes"' + QUEUE.format(rate=rate, mean=5))
    assert re.search(r"8:30 +6 +2 +12 ", run_command(capsys, "solve", file, "--price", 2)[1])


def test_an_unknown_unit_is_refused():
    with pytest.raises(ValueError, match=r"time_unit.*minutes"):
        jq.load_scenario(jq.load_scenario("paper-1").table | {"time_unit": "minute"})
