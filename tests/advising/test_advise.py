import copy

import jax
import numpy as np
import polars as pl
import pytest
from support import KEY, assert_within

import jaxqueue as jq


def scenario_with(**sections):
    table = copy.deepcopy(jq.load_scenario("paper-3").table)
    return jq.load_scenario(table | sections)


def saved_run(scenario, path, iterations):
    settings = scenario.learning | {"iterations": iterations}
    run = jq.learn(
        scenario.queue, KEY, bounds=scenario.bounds, start=scenario.start, replications=9, **settings
    )
    run.save_log(path)
    return run


SCENARIOS = {
    "paper": {},
    "pinned at a bound": {"price": {"min": 1, "max": 15}},
    "after time-outs": {"price": {"min": 1, "max": 200, "start": 200}, "learning": {"method": "adaptive"}},
    "model": {"price": {"min": 1, "max": 90, "start": 90}, "learning": {"method": "model"}},
    "servers, costs and a tariff": {
        "servers": 2,
        "costs": {"holding": 1},
        "price": {"min": 1, "max": 60, "waits": [0, 3]},
    },
}


@pytest.mark.filterwarnings("ignore:The best price")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * ("tariff" in name)) for name in SCENARIOS]
)
def test_advice_on_a_saved_log_is_what_learn_computed(name, tmp_path):
    scenario = scenario_with(**SCENARIOS[name])
    run = saved_run(scenario, tmp_path / "log.csv", iterations=25)
    advice = jq.advise(tmp_path / "log.csv", scenario)
    assert (advice.ready, advice.customers, advice.warnings) == (True, run.customers[0, -1], ())
    prices = [getattr(price, "prices", price) for price in (advice.price, advice.next_price)]
    np.testing.assert_allclose(prices, run.prices[0, -2:], atol=1e-8, rtol=0)
    np.testing.assert_allclose(advice.gradient.value, run.gradients[0, -1], atol=1e-8, rtol=0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*replications end at")
@pytest.mark.parametrize("name", ["paper", "after time-outs", "model"])
def test_a_live_service_gets_the_same_prices(name, tmp_path):
    scenario = scenario_with(**SCENARIOS[name])
    run, method = saved_run(scenario, tmp_path / "log.csv", iterations=18), scenario.learning["method"]
    log = jq.read_log(tmp_path / "log.csv")
    learner = jq.make_learner(scenario.queue.joining, bounds=scenario.bounds, method=method, arrival_rate=20)
    state = learner.init(scenario.start)
    for gap, service, price in zip(np.diff(log.arrival, prepend=0), log.service, log.price, strict=True):
        while gap >= state.timeout:
            state, gap = learner.update(state, state.timeout), gap - state.timeout
        state = learner.update(state, gap / 2)  # a look at the clock, with nobody there
        assert float(state.price) == pytest.approx(price, abs=1e-8)
        state = learner.update(state, gap / 2, service)
    assert float(state.price) == pytest.approx(run.prices[0, -1], abs=1e-8)


def test_update_is_pure_and_goes_on_from_the_price_charged():
    """One customer after 2 idle units: A = 2 and dA/dp = 0.1·A, so the gradient is (1 - 0.1·p) / 2."""
    learner = jq.make_learner(jq.ExponentialJoining(0.1, 0.2), bounds=(1, 60), step=1, window=1)
    states = jax.vmap(lambda p: learner.update(learner.init(5.0), 2.0, 1.0, price=p))(np.array([5.0, 30.0]))
    np.testing.assert_allclose(states.price, [5.25, 29])


@pytest.fixture(scope="module")
def steady():
    """A log at one price, whatever the learner advises."""
    rng, customers = np.random.default_rng(0), 20_000
    services = rng.exponential(1.5, customers)
    path = jq.replay(jq.load_scenario("paper-3").queue, 40.0, rng.random(customers), services)
    return pl.DataFrame(
        {"arrival": np.cumsum(np.asarray(path.interarrival)), "service": services, "price": 40.0}
    )


def test_advice_that_is_ignored_leaves_the_whole_log_behind_the_gradient(steady):
    advice = jq.advise(steady, "paper-3")
    assert (advice.price, advice.customers, advice.ready, advice.next_price) == (40, 20_000, False, 40)
    assert_within(advice.gradient, -0.71692036)
    assert 39 < advice.pending_price < 40  # some 200 windows in, the step is 20 / k**0.75 = 0.4
    assert jq.advise(steady.drop("price"), "paper-3", price=40) == advice


def test_closed_hours_are_not_balking(steady):
    nights = steady.with_columns(pl.col("arrival") + pl.col("arrival") // 5000 * 5000 + 1e9)
    with pytest.warns(jq.QueueWarning, match="12 long gaps were taken for closed hours"):
        advice = jq.advise(nights, "paper-3")
    assert advice.origin == nights["arrival"][0]
    assert_within(advice.gradient, -0.71692036)


def test_logs_that_do_not_fit_the_scenario(steady):
    with pytest.raises(ValueError, match="no prices"):
        jq.advise(steady.drop("price"), "paper-3")
    with pytest.raises(ValueError, match="origin must not be after"):
        jq.advise(steady, "paper-3", origin=1e6)
    with pytest.raises(ValueError, match="tariff_0 to tariff_1"):
        jq.advise(steady, scenario_with(price={"min": 1, "max": 60, "waits": [0, 3]}))
    with pytest.raises(ValueError, match="nobody joins at the price and wait on line"):
        jq.advise(steady.with_columns(pl.col("price") * 100), "paper-3")
    with pytest.warns(jq.QueueWarning, match="recorded waits"):
        jq.advise(steady.with_columns(wait=0.0), "paper-3")
