import dataclasses

import jax
import numpy as np
import optax
import pytest
from reference import LEARNING, LEARNING_RUNS, OPTIMA, QUEUES
from support import KEY, assert_within, compilations

import jaxqueue as jq
from jaxqueue._validation import by_hand

PAPER_3 = QUEUES["paper-3"]


@pytest.mark.parametrize("name", LEARNING)
def test_runs_match_those_of_the_hand_derived_recursion(name):
    truth, scenario, runs = LEARNING[name], jq.load_scenario(name), 1024
    run = jq.learn(
        scenario.queue,
        KEY,
        bounds=scenario.bounds,
        start=scenario.start,
        replications=runs,
        **scenario.learning,
    )
    assert run.prices.shape == (runs, truth["iterations"] + 1)
    assert np.all(run.prices[:, 0] == truth["start"])
    both, sd = np.sqrt(1 / runs + 1 / LEARNING_RUNS), truth["final_price_sd"]
    assert run.final_price.mean == pytest.approx(truth["final_price_mean"], abs=4 * sd * both)
    assert run.final_price.sd == pytest.approx(sd, abs=4 * sd * both / np.sqrt(2))
    assert run.regret.value == pytest.approx(truth["regret"], abs=4 * truth["regret_sd"] * both)
    assert run.elapsed == pytest.approx(truth["elapsed"], abs=4 * run.times[:, -1].std() * both + 0.5)
    assert run.optimal_price == pytest.approx(OPTIMA[name][0], abs=1e-4)


def test_each_window_follows_the_paper(tmp_path):
    """The algorithm is worked again from the log, with the derivatives of section 3.1."""
    run = jq.learn(PAPER_3, KEY, bounds=(1, 60), start=10, method="paper", iterations=12)
    run.save_log(tmp_path / "log.csv", replication=5)
    log, rows = jq.read_log(tmp_path / "log.csv"), iter(range(10**6))
    price, clock, w, earned = 10.0, 0.0, 0.0, 0.0
    for k in range(1, 13):
        opened, count, slope, dw = clock, 0, 0.0, 0.0
        while clock - opened < 50 * np.log(k + 1):
            i = next(rows)
            assert log.price[i] == pytest.approx(price, abs=1e-8)
            gap, wait = log.arrival[i] - clock, log.wait[i]
            exposure = (np.exp(-0.2 * wait) - np.exp(-0.2 * w)) / 0.2 + max(gap - w, 0)
            is_busy, busy, idle = by_hand._exponential(
                20, 0.1, 0.2, price, -20 * np.exp(-0.1 * price) * exposure, w, dw
            )
            d_gap = (busy if is_busy else idle)[1]
            clock, w, dw = log.arrival[i], wait + log.service[i], (dw - d_gap) * is_busy
            count, slope, earned = count + 1, slope + d_gap, earned + price
        mean = (clock - opened) / count
        price = np.clip(price + 20 / k**0.75 * (1 / mean - price * slope / count / mean**2), 1, 60)
        assert (run.prices[5, k], run.times[5, k]) == pytest.approx((price, clock), abs=1e-8)
    assert next(rows) == log.rows_used
    assert run.realized_regrets[5, -1] == pytest.approx(run.optimal_profit * clock - earned)


def test_any_optimizer_can_be_swapped_in():
    options = {"bounds": (1, 60), "start": 10, "iterations": 200}
    run = jq.learn(PAPER_3, KEY, optimizer=optax.chain(optax.clip(1.0), optax.adam(0.5)), **options)
    assert run.method == "paper"
    np.testing.assert_allclose(run.prices[:, 1], 10.5, atol=1e-6)  # Adam's first step is its learning rate
    assert run.final_price.mean == pytest.approx(OPTIMA["paper-3"][0], abs=0.5)
    with pytest.raises(ValueError, match="optimizer must do with a gradient"):
        jq.learn(PAPER_3, KEY, optimizer=optax.lbfgs(), **options)


def test_a_horizon_ends_every_replication_on_time_with_no_new_compilation():
    longer = jq.learn(PAPER_3, KEY, bounds=(1, 60), method="paper", iterations=150)
    with compilations() as seen:
        run = jq.learn(
            dataclasses.replace(PAPER_3), KEY, bounds=(1, 60), method="paper", horizon=1000, replications=70
        )
    assert not seen
    np.testing.assert_allclose(run.times[:, -1], 1000)
    np.testing.assert_array_equal(run.prices[:, :8], longer.prices[:70, :8])
    assert np.all(run.prices[:, -1] == run.prices[:, -2])


@pytest.mark.slow
def test_the_gradient_with_costs_and_servers_is_unbiased_in_long_windows():
    queue = dataclasses.replace(QUEUES["three-servers"], holding_cost=2, server_cost=5)
    run = jq.learn(
        queue, KEY, bounds=(1, 60), start=22, step=0, window=600_000, iterations=2, replications=16
    )
    slopes, exact = run.gradients[:, 1], jq.solve(queue, 22.0)
    assert_within(jq.Estimate(slopes.mean(), slopes.std(ddof=1) / 4), exact.gradient)
    assert run.regret.value == pytest.approx((run.optimal_profit - exact.profit) * run.elapsed, rel=1e-3)
    assert_within(run.realized_regret, run.regret.value)


def test_it_says_so_when_nobody_joins_or_profit_is_flat():
    with pytest.raises(ValueError, match="Nobody joins at the start"):
        jq.learn(PAPER_3, KEY, bounds=(1, 1e5), method="paper")
    with pytest.warns(jq.QueueWarning, match="128 of 128 replications wait for ever"):
        run = jq.learn(PAPER_3, KEY, bounds=(1, 1e5), start=10, step=1e5)
    assert (run.elapsed, run.regret, run.final_price.mean) == (
        None,
        None,
        pytest.approx(run.prices[:, 1].mean()),
    )
    with pytest.warns(jq.QueueWarning, match="128 of 128 .* flat"):
        jq.learn(PAPER_3, KEY, bounds=(1, 300), start=200, method="paper")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (5, 1)}, "larger max"),
        ({"start": 61}, "start must lie between"),
        ({"method": "adaptiv"}, "Did you mean 'adaptive'"),
        ({"iterations": 5, "horizon": 5}, "not both"),
        ({"horizon": -1}, "horizon must be above 0"),
        ({"step": "1 / (k - 3)**2"}, "step is inf at k = 3"),
        ({"window": "10 - k"}, "window is -1 at k = 11"),
        ({"window": "sqrt(k - 2)"}, "window is nan at k = 1"),
        ({"window": "n"}, "uses 'n'"),
        ({"window": "exp(k)"}, "limit is"),
        ({"horizon": 1e30}, "limit is"),
        ({"iterations": 10**7, "replications": 1000}, "limit is"),
        ({"method": "model", "optimizer": optax.sgd(1)}, "takes no optimizer"),
    ],
)
def test_bad_requests_are_refused_at_once(options, message):
    with pytest.raises(ValueError, match=message):
        jq.learn(PAPER_3, KEY, **{"bounds": (1, 60)} | options)


def test_a_range_with_an_unstable_part_is_refused():
    with pytest.raises(ValueError, match=r"lowest stable price is just above 10\.986"):
        jq.learn(jq.Queue(3, jq.Exponential(1), "exp(-p/10)"), KEY, bounds=(1, 60))


def test_float32():
    with jax.enable_x64(False):
        single = jq.learn(PAPER_3, KEY, bounds=(1, 60), start=10, method="paper")
    truth = LEARNING["paper-3"]
    assert single.final_price.mean == pytest.approx(
        truth["final_price_mean"], abs=4 * truth["final_price_sd"] / np.sqrt(128)
    )
