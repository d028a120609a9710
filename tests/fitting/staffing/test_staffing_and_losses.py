"""The losses, and the effect of another server, against simulations that record everyone."""

import dataclasses
import math
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from fitting.shops import CHARGERS, HOUR, ROOM, RUSH, STEADY
from fitting.thinning import quiet_fit, thinned
from support import command_json, run_command

from experiments.clock_logs import daily

IS_SERVED = pl.col("outcome") == "served"
SHOPS = {
    "rush": replace(RUSH, days=40),
    "three gamma servers": replace(STEADY, days=40, servers=3, service=0.5, shape=3),
    "no waiting room": CHARGERS,
    "a room that fills": ROOM,
}


def recorded(shop, seed, **changes):
    return replace(shop, price=daily(10), records="balked", **changes).log(seed)


def simulated(shop, servers, runs=8):
    """The mean and the standard error of the customers served a day, their mean wait and the share lost."""
    found = []
    for frame in (recorded(shop, seed, servers=servers) for seed in range(1, 1 + runs)):
        served = frame.filter(IS_SERVED)
        wait = (served["start"] - served["arrival"]).dt.total_seconds().mean()
        found.append((len(served) / shop.days, wait, 1 - len(served) / len(frame)))
    return zip(np.mean(found, axis=0), np.std(found, axis=0, ddof=1) / math.sqrt(runs), strict=True)


@pytest.mark.parametrize("shop", SHOPS.values(), ids=SHOPS)
def test_a_log_with_no_prices_tells_its_losses_and_what_a_server_changes(shop):
    frame = recorded(shop, 0)
    result = quiet_fit(frame.filter(IS_SERVED).drop("price"))
    lost = result.lost.customers
    assert abs(lost.value - len(frame.filter(~IS_SERVED))) < 3.5 * lost.stderr < 0.5 * lost.value
    assert sum(hour.value for hour in result.lost.by_hour) == pytest.approx(lost.value)
    assert [row.servers for row in result.staffing] == [
        n for n in range(shop.servers - 1, shop.servers + 2) if n
    ]
    day = HOUR * (10 if shop.rates.get(18) == 0 else 24)
    for row in result.staffing:
        estimates = ((row.throughput, day), (row.mean_wait, 1), (row.abandonment, 1))
        for (found, factor), (truth, error) in zip(estimates, simulated(shop, row.servers), strict=True):
            assert abs(factor * found.value - truth) <= 3.5 * math.hypot(factor * found.stderr, error)
            assert found.stderr <= 0.2 * found.value


@pytest.mark.slow
def test_the_errors_of_one_more_server_are_as_large_as_its_misses():
    """Patience is endless, so Erlang's formula gives the wait: a load of 0.6 at two servers."""
    count, truth = 24, 0.3**2 / (1 - 0.3**2)
    logs = (thinned(seed, 2000, lambda p, v: 1, lambda *_: 0, rate=0.6) for seed in range(count))
    waits = [quiet_fit(log, fix={"theta2": 0}).staffing[-1].mean_wait for log in logs]
    found = [(wait.value - truth) / wait.stderr for wait in waits]
    assert abs(np.sqrt(np.mean(np.square(found))) - 1) < 3.5 / math.sqrt(2 * count)


def test_too_few_servers_get_no_figures():
    log = thinned(0, 1500, lambda p, v: 1, lambda *_: 0, rate=1.5, servers=2)
    fewer, same, _ = quiet_fit(log, fix={"theta2": 0}).staffing
    assert fewer.throughput is fewer.mean_wait is None
    assert same.abandonment.value == 0


def test_a_fit_that_misses_the_logs_waits_predicts_no_staffing():
    log = thinned(
        0, 120, lambda p, v: 1, lambda *_: 0, rate=4, share=lambda time: 1 if time % 100 < 6 else 0.08
    )
    in_one_day = dataclasses.replace(log, clock=True, unit="seconds")
    assert quiet_fit(in_one_day, fix={"theta2": 0}, closed_after=1e3).staffing is None


def test_the_text_leads_with_the_losses_and_asks_for_no_trial_where_nothing_is_charged(capsys, tmp_path):
    frame = recorded(RUSH, 0).filter(IS_SERVED)
    frame.with_columns(price=0).write_csv(file := tmp_path / "free.csv")
    _, out, err = run_command(capsys, "fit", file)
    assert out.startswith("Lost to the wait")
    assert "from 11:00 to 14:00" in out.splitlines()[0]
    assert "Nothing is charged" in out
    assert "trial" not in out + err
    found = command_json(capsys, "fit", file)
    assert found["places"] is found["gain_over_latest"] is None
    assert found["staffing"][1]["mean_wait"]["value"] == quiet_fit(file).staffing[1].mean_wait.value


def test_marked_losses_are_given_even_without_a_fit():
    frame = recorded(ROOM, 0).head(18)
    assert quiet_fit(frame).lost.customers.value == (frame["outcome"] == "turned away").sum() > 0
