import dataclasses

import jax
import numpy as np
import pytest
from reference import BOUNDS, LEARNING, OPTIMA, QUEUES
from scipy.interpolate import CubicSpline
from support import KEY, assert_within

import jaxqueue as jq
from jaxqueue._learners.builtin import model_based


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "replications", "overall", "each"), [("adaptive", 128, 0.35, 0.85), ("model", 16, 0.15, 0.3)]
)
def test_less_regret_and_a_smaller_final_error_than_the_paper(method, replications, overall, each):
    ratios = []
    for name, paper in LEARNING.items():
        options = {"start": paper["start"], "horizon": paper["elapsed"], "replications": replications}
        run, best = jq.learn(QUEUES[name], KEY, bounds=(1, 60), method=method, **options), OPTIMA[name][0]
        ratios.append(run.regret.value / paper["regret"])
        error = np.sqrt(np.mean((run.prices[:, -1] - best) ** 2))
        assert error < np.hypot(paper["final_price_mean"] - best, paper["final_price_sd"])
    assert max(ratios) <= each
    assert np.exp(np.mean(np.log(ratios))) <= overall


def assert_ends_near_the_optimum(queue, bounds, method):
    for start in bounds:
        replications = 16 if method == "adaptive" else 9
        run = jq.learn(queue, KEY, bounds=bounds, start=start, method=method, replications=replications)
        assert run.customers.sum() / replications == pytest.approx(20_000, rel=0.1)
        for price in run.prices[:, -1].min(), run.prices[:, -1].max():
            assert jq.solve(queue, price).profit >= 0.99 * run.optimal_profit


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("linear-deterministic", "adaptive"),
        ("three-servers", "adaptive"),
        ("holding-cost", "adaptive"),
        ("holding-cost", "model"),
    ],
)
def test_both_ends_of_the_range(name, method):
    assert_ends_near_the_optimum(QUEUES[name], BOUNDS[name], method)


@pytest.mark.parametrize("seed", range(8))
def test_random_queues_in_random_units(seed):
    rng = np.random.default_rng(seed)
    time, money, load, patience, shape = 10 ** rng.uniform([-3, -3, -0.5, -1, -0.5], [3, 3, 2, 1, 1])
    family, power = [(jq.ExponentialJoining, 1), (jq.PowerJoining, 2)][seed % 2]
    queue = jq.Queue(
        load / time, jq.Gamma(shape, shape / time), family(money**-power, (patience * time) ** -power)
    )
    assert_ends_near_the_optimum(queue, (money / 30, money * 300), "adaptive" if seed else "model")


@pytest.mark.parametrize("method", ["adaptive", "model"])
def test_units_change_nothing(method):
    def prices(money, time):
        queue = jq.Queue(
            20 / time, jq.Exponential(mean=1.5 * time), jq.ExponentialJoining(0.1 / money, 0.2 / time)
        )
        options = {"start": 90 * money, "horizon": 2000 * time, "replications": 9}
        return jq.learn(queue, KEY, bounds=(money, 100 * money), method=method, **options).prices / money

    np.testing.assert_allclose(prices(100, 1e-3), prices(1, 1), rtol=1e-6 if method == "adaptive" else 1e-3)


@pytest.mark.parametrize("method", ["adaptive", "model"])
def test_recovery_from_a_price_at_which_nobody_joins(method):
    run = jq.learn(QUEUES["paper-3"], KEY, bounds=(0, 1e6), method=method, horizon=5000, replications=9)
    assert np.all(run.customers[:, :20] == 0)
    np.testing.assert_allclose(run.prices[:, -1], OPTIMA["paper-3"][0], rtol=0.03)


def first_price(queue, bounds, service):
    known = {"arrival_rate": queue.arrival_rate, "holding_cost": queue.holding_cost}
    learner = jq.make_learner(queue.joining, bounds=bounds, method="model", **known)
    return float(learner.update(learner.init(5.0), 0.01, service).price)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The best price")
def test_models_first_price_is_the_best_for_about_that_service_whatever_was_asked_before():
    """Each case differs from the first in one thing, which an answer shared between them would miss."""
    queue, bounds = dataclasses.replace(QUEUES["paper-3"], service=jq.Deterministic(1.5)), (1, 90)
    cases = [
        (queue, bounds),
        (queue, (1, 20)),
        (dataclasses.replace(queue, service=jq.Deterministic(0.2)), bounds),
        (dataclasses.replace(queue, arrival_rate=5), bounds),
        (dataclasses.replace(queue, holding_cost=4), bounds),
        (dataclasses.replace(queue, joining=jq.ExponentialJoining(0.2, 0.2)), bounds),
        (dataclasses.replace(queue, joining=lambda p, v: 0.5 ** (p / 3 + v)), bounds),
        (dataclasses.replace(queue, joining=lambda p, v: 0.5 ** (p / 5 + v)), bounds),
    ]
    for queue, bounds in cases:
        service = float(queue.service.mean)
        least, most = (
            jq.solve(dataclasses.replace(queue, service=jq.Deterministic(service * x)), bounds=bounds).price
            for x in (2**-0.125, 2**0.125)  # the rounding of the mean
        )
        assert 0.98 * least <= first_price(queue, bounds, service) <= 1.02 * most  # the search's precision


def test_model_goes_on_after_services_of_next_to_no_length():
    assert first_price(QUEUES["paper-3"], (1, 60), 1e-200) == 5
    queue = dataclasses.replace(QUEUES["paper-3"], service=jq.Gamma(0.01, 0.01))
    run = jq.learn(queue, KEY, bounds=(1, 60), method="model", replications=32)
    assert jq.solve(queue, run.final_price.mean).profit > 0.99 * run.optimal_profit


@pytest.mark.slow
def test_model_stays_on_the_near_side_of_a_cliff_in_float32(monkeypatch):
    monkeypatch.setattr(model_based, "best_price", lambda *_, **__: model_based.BestPrice(None, 17 - 1e-9))
    with jax.enable_x64(False):
        queue = jq.Queue(2, jq.Exponential(1), lambda p, v: (p < 17) * 0.5**v)
        assert 16.9999 < first_price(queue, (1, 60), 1.0) < 17


def test_model_solves_in_few_of_its_windows(monkeypatch):
    """About once each time that the customers quadruple, and a few times more for slopes and drift."""
    searches, search = [], model_based.best_price
    monkeypatch.setattr(model_based, "best_price", lambda *a, **k: searches.append(a) or search(*a, **k))
    run = jq.learn(QUEUES["paper-3"], KEY, bounds=(1, 60), method="model", replications=32)
    assert 0 < len(searches) < run.customers.size / 3


def test_adaptive_leaves_a_price_of_zero():
    run = jq.learn(QUEUES["paper-3"], KEY, bounds=(0, 60), start=0)
    np.testing.assert_allclose(run.prices[:, -1], OPTIMA["paper-3"][0], rtol=0.03)


@pytest.mark.slow
def test_a_tariff_learned_online_beats_the_best_flat_price():
    queue, waits = QUEUES["paper-1"], [0, 1, 2, 4, 8, 16]
    run = jq.learn(queue, KEY, bounds=(1, 60), start=20, waits=waits, horizon=200_000, replications=2)
    assert np.all(np.diff(run.prices, axis=-1) >= 0)
    assert run.optimal_profit == pytest.approx(17.76037, rel=1e-5)
    for prices in run.prices[:, -1]:
        assert jq.solve(queue, jq.Tariff(waits, prices)).revenue >= 17.6
    assert 0 < run.regret.value < 0.01 * 17.76 * 200_000


@pytest.mark.slow
def test_a_steep_tariff_is_learned_back():
    queue, start = QUEUES["paper-1"], jq.Tariff([0, 1, 2, 4, 8, 16], [3, 3, 40, 60, 60, 60])
    run = jq.learn(queue, KEY, bounds=(1, 60), start=start, horizon=20_000, replications=2)
    for prices in run.prices[:, -1]:
        assert jq.solve(queue, jq.Tariff(start.waits, prices)).revenue > OPTIMA["paper-1"][1]


@pytest.mark.slow
def test_without_an_exact_answer_regret_is_against_a_simulated_curve():
    nearly_exponential = dataclasses.replace(QUEUES["three-servers"], service=jq.Gamma(1.0001, 1.0001 / 1.5))
    options = {"bounds": (1, 60), "start": 5, "horizon": 2000}
    run, exact = (jq.learn(queue, KEY, **options) for queue in (nearly_exponential, QUEUES["three-servers"]))
    assert (run.reference, exact.reference) == ("simulated", "exact")
    assert run.optimal_price == pytest.approx(exact.optimal_price, rel=0.005)
    assert_within(run.regret, exact.regret.value)
    with pytest.raises(ValueError, match="one server"):
        jq.learn(nearly_exponential, KEY, method="model", **options)


def test_staffing_gives_each_number_of_servers_its_own_price():
    queue = dataclasses.replace(QUEUES["paper-3"], server_cost=9)
    staffing = jq.staff(queue, KEY, servers=range(1, 6), bounds=(1, 60))
    for row, name in ((staffing.rows[0], "paper-3"), (staffing.rows[2], "three-servers")):
        assert (row.price, row.profit) == pytest.approx(
            (OPTIMA[name][0], OPTIMA[name][1] - 9 * row.servers), rel=1e-5
        )
    assert staffing.best.servers == 3
    with pytest.warns(jq.QueueWarning, match="servers = 1 is left out"):
        rows = jq.staff(
            jq.Queue(3, jq.Exponential(1), "exp(-p/10)"), KEY, servers=[1, 3], bounds=(1, 60)
        ).rows
    assert [(row.servers, row.price) for row in rows] == [(3, pytest.approx(10))]


@pytest.mark.slow
def test_the_regrets_errors_include_that_of_a_simulated_optimum():
    """Gamma service of shape 1.0001 is not known to be exponential, so its twin tells the true regrets."""
    joining, scores = jq.ExponentialJoining(0.15, 0.4), []
    queue, twin = (
        jq.Queue(20, law, joining, servers=3) for law in (jq.Gamma(1.0001, 1.0001), jq.Exponential(1))
    )
    best, grid = jq.solve(twin, bounds=(1, 40)).profit, np.linspace(1, 40, 157)
    lost = CubicSpline(grid, [best - jq.solve(twin, price).profit for price in grid])
    for key in jax.random.split(KEY, 12):
        run = jq.learn(queue, key, bounds=(1, 40), replications=256, horizon=1000)
        true_regret = np.sum(lost(run.prices[:, :-1]) * np.diff(run.times), axis=1).mean()
        # The same earnings against the true optimum differ only by the error of the simulated one.
        errors = (run.regret.value - true_regret, (run.optimal_profit - best) * run.elapsed)
        scores.append(np.divide(errors, (run.regret.stderr, run.realized_regret.stderr)))
    assert run.reference == "simulated"
    assert np.all(np.sqrt(np.mean(np.square(scores), axis=0)) < 1 + 3.5 / np.sqrt(2 * 12)), scores
