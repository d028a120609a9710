import dataclasses
import datetime

import jax
import numpy as np
import polars as pl
import pytest
from support import KEY, assert_within, command_json, run_command
from timetable_cases import BEST, GRADIENTS, PRICES, SCENARIOS, random_timetable

import jaxqueue as jq
from jaxqueue._estimate import mean_of
from jaxqueue._learners.running.cycle_gradient import PeriodGradientState

SHOP = SCENARIOS["shop"]
SETTINGS = {"bounds": SHOP.bounds, "starts": SHOP.starts, "replications": 16}


def losses(queue, run):
    best = jq.solve(queue, run.optimal_price)
    final = (jq.Timetable(best.price.cycle, best.price.starts, prices) for prices in run.final_prices)
    return np.array([1 - jq.solve(queue, price, tolerance=1e-3).profit / best.profit for price in final])


@pytest.fixture(scope="module")
def year():
    return jq.learn(SHOP.queue, KEY, horizon=365 * 24, **SETTINGS)


@pytest.mark.slow
def test_adaptive_ends_within_a_hundredth_after_a_year(year):
    assert year.optimal_profit == pytest.approx(BEST["shop"][1], rel=1e-6)
    assert losses(SHOP.queue, year).max() < 0.01
    np.testing.assert_allclose(year.times / 24, np.round(year.times / 24), atol=1e-9)
    assert_within(year.realized_regret, year.regret.value, slack=4 * year.regret.stderr)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100, 106))
def test_adaptive_on_random_timetables_in_any_units(seed):
    queue, bounds, price = random_timetable(seed)
    horizon = 18_500 / jq.solve(queue, bounds=bounds, starts=price.starts).throughput
    run = jq.learn(queue, KEY, bounds=bounds, starts=price.starts, horizon=horizon, replications=16)
    assert losses(queue, run).mean() < 0.01


class Hold(jq.Learner):
    def limits(self, price, memory):
        return jq.Limits(customers=2000)

    def decide(self, price, memory, window):
        return price, memory


class Unfading(Hold):
    """A class of its own, so that it shares no compilation with one whose derivatives fade."""


def mean_gradient(name, method):
    queue = SCENARIOS[name].queue
    learner = method(joining=queue.joining)
    run = jq.learn(
        queue, KEY, bounds=(1, 60), start=PRICES[name], method=learner, iterations=8, replications=256
    )
    return mean_of(run.gradients[:, 1:].mean(axis=1))


@pytest.mark.slow
def test_where_closing_time_ends_derivatives_fading_is_the_only_bias(monkeypatch):
    monkeypatch.setattr(PeriodGradientState, "lifetime", lambda *_: np.inf)
    assert_within(mean_gradient("shop", Unfading), GRADIENTS["shop"])


@pytest.mark.slow
@pytest.mark.parametrize("name", SCENARIOS)
def test_fading_biases_an_elasticity_by_what_the_manual_says(name):
    """An elasticity is a gradient over the rate at which that price is paid."""
    price, exact = PRICES[name], jq.solve(SCENARIOS[name].queue, PRICES[name])
    starts = [period.start for period in exact.periods]
    flows = np.diff(starts, append=starts[0] + price.cycle) * [period.throughput for period in exact.periods]
    paying = [
        flows[[period.price == p for period in exact.periods]].sum() / price.cycle for p in price.values
    ]
    assert_within(mean_gradient(name, Hold), GRADIENTS[name], slack=0.05 * np.array(paying))


@pytest.mark.slow
def test_the_papers_method_learns_a_flat_price_in_whole_cycles():
    run = jq.learn(SHOP.queue, KEY, bounds=SHOP.bounds, method="paper", start=20, replications=16)
    assert run.final_price.mean == pytest.approx(BEST["shop"][2], rel=0.01)
    np.testing.assert_allclose(np.diff(run.times[0]), 24 * np.ceil(50 * np.log(np.arange(2, 102)) / 24))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    run = jq.learn(SHOP.queue, KEY, iterations=30, **SETTINGS)
    run.save_log(file := tmp_path_factory.mktemp("logs") / "log.csv")
    return run, jq.read_log(file), file


@pytest.mark.slow
def test_advice_on_a_saved_log_is_what_learn_computed(saved):
    run, log, _ = saved
    advice = jq.advise(log, SHOP)
    assert (advice.ready, advice.customers, advice.warnings) == (True, run.customers[0, -1], ())
    np.testing.assert_allclose([advice.price.values, advice.next_price.values], run.prices[0, -2:], rtol=1e-8)
    np.testing.assert_allclose(advice.gradient.value, run.gradients[0, -1], atol=1e-8)


def dated(log):
    """As a till would write it, with the shop shut on two days."""
    hours = log.arrival + 48 * (log.arrival > 24 * 20)
    times = [datetime.datetime(2025, 3, 3) + datetime.timedelta(hours=hour) for hour in hours]
    return pl.DataFrame({"arrival": times, "service_minutes": 60 * log.service, "price": log.price})


def test_clock_times_are_read_in_the_cycles_unit_and_holidays_are_not_balking(saved):
    run, log, _ = saved
    with pytest.warns(jq.QueueWarning, match="Nobody came in 2 whole cycles"):
        advice = jq.advise(dated(log), SHOP)
    np.testing.assert_allclose(advice.next_price.values, run.prices[0, -1], rtol=1e-5)


def test_a_log_on_another_clock_is_refused_until_it_has_an_origin(saved):
    run, log, _ = saved
    shifted = dataclasses.replace(log, arrival=log.arrival + 9)
    with pytest.raises(ValueError, match=r"closed at the arrivals.*--origin"):
        jq.advise(shifted, SHOP)
    np.testing.assert_allclose(
        jq.advise(shifted, SHOP, origin=9).next_price.values, run.prices[0, -1], rtol=1e-8
    )


def test_advice_that_is_ignored_leaves_the_whole_log_behind_the_gradient():
    rng = np.random.default_rng(0)
    services = rng.gamma(2, 1 / 12, 20_000)
    arrivals = np.cumsum(
        np.asarray(jq.replay(SHOP.queue, PRICES["shop"], rng.random(20_000), services).interarrival)
    )
    frame = pl.DataFrame(
        {"arrival": arrivals, "service": services, "price": np.asarray(PRICES["shop"](arrivals))}
    )
    advice = jq.advise(frame, SHOP)
    assert advice.customers > 19_900
    assert advice.price.values.tolist() == [10, 20, 12, 16]
    assert_within(advice.gradient, GRADIENTS["shop"])


@pytest.mark.slow
def test_a_live_service_gets_the_same_prices(saved):
    run, log, _ = saved
    learner = jq.make_learner(SHOP.queue.joining, bounds=SHOP.bounds, arrival_rate=SHOP.queue.arrival_rate)

    def serve(state, row):
        state = learner.update(learner.update(state, row[0] / 3), 2 * row[0] / 3, row[1])
        return state, state.price(row[2])

    state, charged = jax.lax.scan(
        serve, learner.init(SHOP.start), (np.diff(log.arrival, prepend=0), log.service, log.arrival)
    )
    np.testing.assert_allclose(charged, log.price, rtol=1e-8)
    assert state.timeout == pytest.approx(24 - log.arrival[-1] % 24)
    np.testing.assert_allclose(
        learner.update(state, state.timeout).price.values, run.prices[0, -1], rtol=1e-8
    )


def test_the_commands_list_prices_and_periods(saved, tmp_path, capsys):
    SHOP.save(file := tmp_path / "shop.toml")
    found = command_json(capsys, "solve", file, "--price", "10,20,12,16", "--out", tmp_path)
    assert [(x["start"], x["price"]) for x in found["periods"]] == [
        (8, 10),
        (11, 20),
        (14, 12),
        (17, 16),
        (20, 16),
    ]
    assert (found["price"], found["periods"][-1]["mean_wait"]) == ([10, 20, 12, 16], None)
    assert pl.read_csv(tmp_path / "solve.csv")["start"].to_list() == [None, 8, 11, 14, 17, 20]
    assert command_json(capsys, "solve", file, "--price", "16")["price"] == [16] * 4
    assert "--price must be one number, or 4" in run_command(capsys, "solve", file, "--price", "1,2")[2]
    advice = command_json(capsys, "advise", saved[2], "--scenario", file)
    np.testing.assert_allclose(advice["next_price"], saved[0].prices[0, -1], rtol=1e-8)


class OnHost(jq.Learner):
    """Raises the price by 1 for each day of a window."""

    def begin(self, price, key):
        return price, 0.0

    def limits(self, price, memory):
        return jq.Limits(time=40.0, customers=0)

    def on_host(self, price, memory, window):
        return float(window.time) / 24

    def decide(self, price, memory, window):
        return price + memory, memory


def test_any_learners_windows_are_whole_cycles():
    run = jq.learn(SHOP.queue, KEY, bounds=(1, 60), start=10, method=OnHost(), iterations=3, replications=2)
    assert (run.prices[1].tolist(), run.times[1].tolist()) == ([10, 12, 14, 16], [0, 48, 96, 144])
    learner = OnHost(timetable=jq.Timetable(24, [0], [1]))
    assert learner.update(learner.init(10.0), 150.0, service=1.0).price == 16
