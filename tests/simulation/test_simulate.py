import dataclasses

import ciw
import jax
import numpy as np
import pytest
from reference import POINTS, QUEUES
from support import KEY, assert_within, compilations

import jaxqueue as jq
from jaxqueue._estimate import mean_of
from jaxqueue._parallel import lanes
from jaxqueue._simulation import driver

PAPER_3 = QUEUES["paper-3"]
IDS = [f"{name} at {price}" for name, price, _ in POINTS]


@pytest.mark.parametrize(("name", "price", "truth"), POINTS, ids=IDS)
def test_reference_figures(name, price, truth):
    result = jq.simulate(QUEUES[name], price, KEY, customers=10_000)
    assert result.customers * result.replications > 10**6
    for figure, value in truth.items():
        assert_within(getattr(result, figure), value, slack=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "price", "options"),
    [
        ("paper-3", 29.5, {}),
        ("paper-3", 29.5, {"estimator": "paper"}),
        ("paper-3", 29.5, {"replications": 1, "customers": 100_000}),
        ("paper-3", 20.0, {"customers": 20_000}),
        ("paper-3", 10.0, {}),
        ("paper-1", 5.0, {}),
        ("paper-4", 16.5, {}),
    ],
    ids=str,
)
def test_intervals_cover(name, price, options):
    runs, exact = 200, jq.solve(QUEUES[name], price)
    options = {"customers": 2000, "replications": 64} | options
    results = [jq.simulate(QUEUES[name], price, jax.random.key(seed), **options) for seed in range(runs)]
    for figure in ("revenue", "gradient", "mean_wait"):
        estimates = [getattr(result, figure) for result in results]
        covered = np.mean([abs(e.value - getattr(exact, figure)) <= 1.96 * e.stderr for e in estimates])
        assert abs(covered - 0.95) <= 3.3 * np.sqrt(0.95 * 0.05 / runs), figure


def test_without_controls_the_default_estimator_is_conditional_unless_idling_is_rare():
    rows = jq.sweep(PAPER_3, [10, 15], KEY, customers=70).rows  # too few for a regression
    assert [row.estimator for row in rows] == ["paper", "paper"]
    assert jq.simulate(PAPER_3, 35, KEY, customers=70).estimator == "conditional"
    paper, conditional = (jq.simulate(PAPER_3, 29.5, KEY, estimator=x) for x in ("paper", "conditional"))
    assert paper.revenue.stderr > 3 * conditional.revenue.stderr
    with pytest.warns(jq.QueueWarning, match="too rarely idle"):
        jq.simulate(PAPER_3, 10, KEY, estimator="conditional")
    with pytest.raises(ValueError, match="needs one server"):
        jq.simulate(QUEUES["three-servers"], 10, KEY, estimator="conditional")


def test_sweep_shares_its_draws_and_its_compilation():
    size = {"customers": 1000, "warmup": 300, "estimator": "conditional"}
    alone = jq.simulate(PAPER_3, 29.0, KEY, **size)
    queues = [dataclasses.replace(PAPER_3, arrival_rate=rate) for rate in (20, 30)]
    with compilations() as seen:
        rows = jq.sweep(PAPER_3, np.array([28.999, 29.0, 29.001]), KEY, **size).rows
        by_rate = jq.sweep(queues, 29.0, KEY, customers=777, replications=300, estimator="conditional")
    assert not seen
    assert rows[1] == alone
    assert (rows[2].revenue.value - rows[0].revenue.value) / 0.002 == pytest.approx(
        alone.gradient.value, abs=1e-4
    )
    assert_within(by_rate.rows[1].revenue, jq.solve(queues[1], 29.0).revenue)


def test_chunks_and_groups_do_not_change_the_result(monkeypatch):
    whole = jq.simulate(PAPER_3, 29.0, KEY, customers=3000, replications=10)
    monkeypatch.setattr(lanes, "CPU", lanes.CPU._replace(steps=1))
    monkeypatch.setattr(driver, "replication_groups", lambda n, _: np.arange(n, dtype=np.uint32)[:, None])
    cut = jq.simulate(PAPER_3, 29.0, KEY, customers=3000, replications=10)
    assert dataclasses.astuple(cut.gradient) == pytest.approx(dataclasses.astuple(whole.gradient), rel=1e-9)


def test_one_replication_is_the_path_of_revenue():
    options = {"customers": 30, "warmup": 7, "workload": 9.0}
    with pytest.warns(jq.QueueWarning, match="too short"):
        host = jq.simulate(PAPER_3, 29.0, KEY, replications=1, estimator="paper", **options)
    assert host.revenue == jq.Estimate(pytest.approx(float(jq.revenue(PAPER_3, 29.0, KEY, **options))), None)


@pytest.mark.parametrize(
    ("queue", "price"),
    [
        (jq.Queue(1e5, jq.Exponential(1), jq.PowerJoining(1, 1)), 1.0),  # fills for thousands of customers
        (jq.Queue(1e5, jq.Exponential(1), jq.ExponentialJoining(1, 1e-2)), 1.0),
        (jq.Queue(1e-3, jq.Exponential(1), jq.ExponentialJoining(1, 1)), 1.0),
        (jq.Queue(400, jq.Exponential(1), jq.ExponentialJoining(1, 1), servers=200), 0.7),
        (jq.Queue(3, jq.Pareto(2.5, 0.5), jq.PowerJoining(1, 1)), 1.0),
        (jq.Queue(3, jq.Uniform(0, 2), jq.PowerJoining(1, 1)), 1.0),
        (jq.Queue(3, jq.Empirical([0, 0.5, 4]), jq.PowerJoining(1, 1)), 1.0),
    ],
    ids=["overload", "patient", "light", "200 servers", "pareto", "uniform", "empirical"],
)
def test_extremes_match_the_exact_solver(queue, price):
    result, exact = jq.simulate(queue, price, KEY, customers=5000, replications=64), jq.solve(queue, price)
    for figure in ("revenue", "gradient", "mean_wait"):
        assert_within(getattr(result, figure), getattr(exact, figure))


@pytest.mark.slow
def test_a_queue_that_fills_slowly_is_warmed_up_or_says_so():
    queue = jq.Queue(2, jq.Exponential(1), jq.ExponentialJoining(0.1, 1e-5))
    result, exact = jq.simulate(queue, 5, KEY, replications=64), jq.solve(queue, 5)
    for figure in ("revenue", "gradient", "mean_wait"):
        assert_within(getattr(result, figure), getattr(exact, figure))
    with pytest.warns(jq.QueueWarning, match="still filling"):
        jq.simulate(queue, 5, KEY, replications=64, warmup=1000)


@pytest.mark.filterwarnings("error")
def test_a_backlog_is_drained_by_the_warm_up_or_pointed_out():
    queue = jq.Queue(0.95, jq.Exponential(1), jq.ExponentialJoining(0, 0))
    assert_within(jq.simulate(queue, 1, KEY, workload=5000).mean_wait, 19)
    for size in ({}, {"replications": 1, "customers": 120_000}):
        with pytest.warns(jq.QueueWarning, match="still draining"):
            jq.simulate(queue, 1, KEY, workload=5000, warmup=50_000 * (not size), **size)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("replications", [1, 8, 64])
def test_a_settled_queue_is_not_said_to_drift(replications):
    queue = jq.Queue(0.9, jq.Exponential(1), jq.ExponentialJoining(0, 0))
    for seed in range(40):
        size = {"replications": replications, "customers": 200_000 // replications}
        assert not jq.simulate(queue, 1, jax.random.key(seed), **size).warnings


def test_erlang_a():
    queue = jq.Queue(10 / 3, jq.Exponential(1 / 3), jq.ExponentialJoining(0, 0.2), servers=14)
    result = jq.simulate(queue, 0, KEY, customers=10_000)
    assert_within(result.joining_fraction, 0.986016)
    assert_within(result.utilization, 0.704297)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "prices", "revenue"),
    [
        ("paper-1", [5.85, 9.05, 10.75, 14.03, 19.76, 24.98], 17.76037),
        ("paper-3", [24.13, 29.74, 31.89, 34.47, 36.38, 37.26], 18.27692),
    ],
)
def test_reference_tariffs(name, prices, revenue):
    tariff = jq.Tariff([0, 1, 2, 4, 8, 16], prices)
    result = jq.simulate(QUEUES[name], tariff, KEY, customers=8000)
    assert_within(result.revenue, revenue)
    assert_within(result.gradient, jq.solve(QUEUES[name], tariff).gradient, slack=1e-6)


def test_gamma_service_on_three_servers_agrees_with_ciw():
    """Customers who renege after an exponential patience are those who would have balked."""
    price, horizon, warmup, served, waits = 20.0, 2500, 100, [], []
    for seed in range(12):
        ciw.seed(seed)
        network = ciw.create_network(
            arrival_distributions=[ciw.dists.Exponential(20 * np.exp(-0.1 * price))],
            service_distributions=[ciw.dists.Gamma(0.5, 3)],
            number_of_servers=[3],
            reneging_time_distributions=[ciw.dists.Exponential(0.2)],
        )
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_time(horizon + 2 * warmup)
        records = simulation.get_all_records(only=["service"])
        kept = [r.waiting_time for r in records if warmup < r.arrival_date <= warmup + horizon]
        served.append(len(kept) / horizon)
        waits.append(np.mean(kept))
    result = jq.simulate(dataclasses.replace(QUEUES["paper-2"], servers=3), price, KEY)
    for ours, theirs in ((result.throughput, served), (result.mean_wait, waits)):
        assert_within(mean_of(np.array(theirs)), ours.value, slack=4 * ours.stderr)


def test_nobody_joins():
    queue = dataclasses.replace(PAPER_3, server_cost=2)
    closed, open_ = jq.sweep(queue, [1e4, 30], KEY, customers=1000).rows
    assert (closed.revenue.value, closed.profit.value, closed.gradient.value, closed.mean_wait) == (
        0,
        -2,
        0,
        None,
    )
    assert_within(open_.profit, jq.solve(queue, 30).profit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"customers": 10**12}, "customers must be"),
        ({"customers": 10**9, "replications": 10**6}, "limit is 1e\\+13"),
        ({"replications": 0}, "replications must be"),
        ({"estimator": "papr"}, "Did you mean 'paper'"),
        ({"warmup": -1}, "warmup must be"),
        ({"workload": -1}, "workload must be at least 0"),
    ],
)
def test_bad_requests_are_refused_at_once(options, message):
    with pytest.raises(ValueError, match=message):
        jq.simulate(PAPER_3, 29.0, KEY, **options)


def test_infinite_variance_is_pointed_out():
    with pytest.warns(jq.QueueWarning, match="infinite variance"):
        jq.simulate(jq.Queue(3, jq.Pareto(1.5, 0.5), jq.PowerJoining(1, 1)), 1, KEY, customers=100)
