import dataclasses

import jax
import numpy as np
import polars as pl
import pytest
from reference import OPTIMA, QUEUES
from support import KEY, assert_within, command_json, run_command
from timetable_cases import BEST, SCENARIOS

import jaxqueue as jq
from experiments import shopkeeper
from experiments.clock_logs import daily
from jaxqueue._estimate import mean_of
from jaxqueue._learners.builtin.blind import cliff_demand, price_history, rough_queue, wait_bins

PAPER_3, (BEST_PRICE, BEST_REVENUE, _) = QUEUES["paper-3"], OPTIMA["paper-3"]
HORIZON = 18_577  # that the paper's algorithm takes, with a regret of 776 against tuned SPSA's 10,000


def losses(queue, prices, best):
    return np.array([1 - jq.solve(queue, price, tolerance=1e-3).profit / best for price in prices])


@pytest.fixture(scope="module")
def run():
    return jq.learn(PAPER_3, KEY, bounds=(1, 60), start=10, method="blind", horizon=HORIZON, replications=64)


@pytest.mark.slow
def test_it_has_a_fraction_of_spsas_regret_and_reports_its_best_price(run):
    assert run.regret.value + 4 * run.regret.stderr < 0.25 * 10_000
    assert_within(mean_of(run.final_prices), BEST_PRICE)
    trials = np.abs(np.diff(np.log(run.prices), axis=1))
    assert 0 < np.median(trials[:, 80:90]) < np.median(trials[:, 10:20]) / 2
    assert not np.any(run.final_prices == run.prices[:, -1])


@pytest.mark.slow
def test_it_recovers_where_nobody_joins_and_where_the_queue_floods():
    for start in (0, 5000):
        found = jq.learn(PAPER_3, KEY, bounds=(0, 5000), start=start, method="blind", replications=64)
        assert losses(PAPER_3, found.final_prices, BEST_REVENUE).max() < 0.01


@pytest.mark.slow
def test_no_unit_of_time_or_money_is_built_in(run):
    time, money = 2.0**-17, 2.0**11
    queue = jq.Queue(
        20 / time, jq.Exponential(mean=1.5 * time), jq.ExponentialJoining(0.1 / money, 0.2 / time)
    )
    options = {"start": 10 * money, "method": "blind", "horizon": HORIZON * time, "replications": 64}
    scaled = jq.learn(queue, KEY, bounds=(money, 60 * money), **options)
    np.testing.assert_allclose(scaled.final_prices, money * run.final_prices, rtol=1e-5)


@pytest.mark.slow
def test_an_independent_simulator_gets_the_same_regret_through_update(run):
    learner, random = jq.make_learner(None, bounds=(1, 60), method="blind"), np.random.default_rng(0)

    def come(carry, draw):  # a potential customer, who joins by thinning
        state, wait = carry
        gap, uniform, service = draw
        wait = jax.numpy.maximum(wait - gap, 0)
        joins = uniform < jax.numpy.exp(-0.1 * state.price - 0.2 * wait)
        new = jax.lax.cond(
            joins, lambda: learner.update(state, gap, service), lambda: learner.update(state, gap)
        )
        return (new, wait + joins * service), state.price

    charged = jax.jit(lambda draws: jax.lax.scan(come, (learner.init(10.0), 0.0), draws)[1])
    grid, regrets = np.geomspace(1, 60, 100), []
    lost = BEST_REVENUE - np.array([jq.solve(PAPER_3, price).profit for price in grid])
    for _ in range(16):
        gaps, services = random.exponential([[1 / 20], [1.5]], (2, 20 * 2000))
        regrets.append(np.interp(charged((gaps, random.random(gaps.size), services)), grid, lost) @ gaps)
    ours = mean_of(np.array([np.interp(2000, *path) for path in zip(run.times, run.regrets, strict=True)]))
    assert_within(mean_of(np.array(regrets)), ours.value, slack=4 * ours.stderr)


@pytest.mark.parametrize("servers", [1, 4])
def test_its_rough_queue_is_close_to_the_exact_one(servers):
    law = jq.Exponential(1 / servers) if servers > 1 else jq.Empirical([0.2, 0.4, 2.4])
    times = np.asarray(law.quantile((np.arange(3000) + 0.5) / 3000)) / servers
    exact = jq.solve(jq.Queue(1.3, law, jq.ExponentialJoining(0, 0.2), servers=servers), 1)
    edges = np.asarray(rough_queue.wait_grid(20.0))
    waits = np.append(0, (edges[1:] + edges[:-1]) / 2)
    found = rough_queue.steady_figures(
        1.3 * jax.numpy.exp(-0.2 * waits), edges, times, np.full(3000, 1 / 3000), 1.0, servers
    )
    np.testing.assert_allclose(found, [exact.throughput, exact.mean_wait], rtol=0.01)


CASES = {
    "a threshold": (jq.Queue(3, jq.Exponential(1), "p + 2*v <= 20"), (1, 19.9)),
    "no waiting room": (jq.Queue(6, jq.Lognormal(0.5, 0.6), "exp(-0.1*p) * (v <= 0)", servers=2), (1, 40)),
    "a holding cost and three servers": (dataclasses.replace(QUEUES["holding-cost"], servers=3), (1, 60)),
    "nobody above a price": (QUEUES["linear-deterministic"], (1, 60)),
    "the best is the highest": (PAPER_3, (1, 22)),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The best price")
@pytest.mark.parametrize("name", CASES)
def test_it_ends_within_a_hundredth_from_either_end(name):
    queue, bounds = CASES[name]
    for row in jq.study(queue, KEY, bounds=bounds, start=list(bounds), method="blind", replications=32).rows:
        assert losses(queue, row.final_prices, row.optimal_profit).mean() < 0.01


def one_value(rate=1.0, time=1.0, money=1.0):
    """Customers who all join if and only if the price and twice the wait come to at most 20."""
    joining = jq.FormulaJoining("value - p - cost*v >= 0", {"value": 20 * money, "cost": 2 * money / time})
    return jq.Queue(rate / time, jq.Exponential(mean=time), joining)


def one_value_revenue(price, rate=1.0):
    """The revenue of `one_value`, in closed form: an M/M/1 queue whose customers balk beyond a fixed wait."""
    longest = np.maximum(20 - price, 0) / 2
    below = longest if rate == 1 else np.expm1((rate - 1) * longest) / (rate - 1)
    busy = rate * (below + np.exp((rate - 1) * longest))  # for each unit of idle time
    return np.where(price <= 20, price * busy / (1 + busy), 0)


def one_value_losses(prices, rate=1.0):
    return 1 - one_value_revenue(prices, rate) / one_value_revenue(np.linspace(1, 20, 19_001), rate).max()


def from_either_end(queue, bounds, **options):
    return jq.study(
        queue, KEY, bounds=bounds, start=list(bounds), method="blind", replications=32, **options
    ).rows


def assert_below(samples, most):
    estimate = mean_of(samples)
    assert estimate.value + 4 * estimate.stderr < most


@pytest.mark.slow
def test_it_finds_the_best_price_of_customers_who_all_have_one_value():
    for row in from_either_end(one_value(), (1, 40)):
        assert_below(one_value_losses(row.final_prices), 0.005)
        assert_within(mean_of(row.final_prices), 10 + 50**0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The best price")
@pytest.mark.parametrize(("rate", "time", "money"), [(0.1, 1e-3, 1e3), (10.0, 60.0, 0.01)])
def test_it_finds_a_cliff_at_any_load_in_any_units_from_far_above(rate, time, money):
    for row in from_either_end(one_value(rate, time, money), (money, 1000 * money)):
        assert_below(one_value_losses(row.final_prices / money, rate), 0.015)


@pytest.mark.slow
def test_beside_a_cliff_its_loss_and_the_rate_of_its_regret_keep_falling():
    found = []
    for horizon in (20_000, 200_000):
        rows = from_either_end(one_value(), (1, 40), horizon=horizon)
        paths = [path for row in rows for path in zip(row.times, row.regrets, strict=True)]
        late = np.array([regrets[-1] - np.interp(horizon / 2, times, regrets) for times, regrets in paths])
        finals = np.concatenate([row.final_prices for row in rows])
        found.append((mean_of(one_value_losses(finals)), mean_of(late / horizon)))
    for short, long in zip(*found, strict=True):
        assert short.value - long.value > 2 * np.hypot(short.stderr, long.stderr)


@pytest.mark.slow
def test_it_finds_a_steep_slope_with_several_servers():
    queue = jq.Queue(5, jq.Exponential(1), "sigmoid(3*(20 - p - 4*v))", servers=5)
    for row in from_either_end(queue, (1, 40)):
        assert_below(losses(queue, row.final_prices, row.optimal_profit), 0.005)


@pytest.mark.slow
def test_it_finds_a_steep_slope_under_a_timetable():
    rate = jq.Timetable(24, [6, 16], [3, 1])
    queue = jq.Queue(rate, jq.Exponential(2), "sigmoid(3*(20 - p - 4*v))")
    options = {"starts": rate.starts, "method": "blind", "horizon": 300 * 24, "replications": 8}
    for row in jq.study(queue, KEY, bounds=(1, 40), start=[1, 40], **options).rows:
        prices = [jq.Timetable(24, rate.starts, values) for values in row.final_prices]
        assert_below(losses(queue, prices, row.optimal_profit), 0.015)


def test_the_cliffs_derivatives_are_those_of_its_rates():
    def rates_and_slopes(parameters):
        return cliff_demand.shape_and_slopes(parameters, 0.004, np.log([15, 19, 21]), wait_bins.EDGES[:20])

    parameters = np.append(np.log([20, 0.1, 0.01, 1.2]), [-0.3, 0.1, -5])
    expected = jax.jit(jax.jacfwd(lambda x: jax.numpy.log(rates_and_slopes(x)[0])))(parameters)
    found = jax.jit(rates_and_slopes)(parameters)[1]
    np.testing.assert_allclose(np.moveaxis(found, 0, -1), expected, rtol=1e-4, atol=1e-5)


def test_pooling_the_history_keeps_its_customers_and_the_moments_of_its_prices():
    random, add = np.random.default_rng(0), jax.jit(price_history.PriceHistory.with_window)
    logs, exposures = random.normal(size=50), random.random((50, wait_bins.BINS))
    history = jax.tree.map(lambda x: x[0], price_history.empty_history(1))
    for log, times in zip(logs, exposures, strict=True):
        history = add(history, log, 2 * times, times)
    np.testing.assert_allclose(history.counts.sum(axis=0), 2 * exposures.sum(axis=0))
    moments = np.array([history.logs, history.logs**2 + history.variances]) @ history.exposures.sum(axis=1)
    np.testing.assert_allclose(moments, [logs, logs**2] @ exposures.sum(axis=1))


@pytest.mark.slow
@pytest.mark.parametrize("name", SCENARIOS)
def test_it_learns_a_timetable_told_only_the_cycle(name):
    scenario = SCENARIOS[name]
    options = {"starts": scenario.starts, "method": "blind", "horizon": 365 * 24, "replications": 16}
    for row in jq.study(scenario.queue, KEY, bounds=(1, 60), start=[1, 60], **options).rows:
        prices = [jq.Timetable(24, scenario.starts, values) for values in row.final_prices]
        assert losses(scenario.queue, prices, BEST[name][1]).mean() < 0.01


def test_it_calls_no_library_that_could_deadlock_between_threads():
    learner = jq.make_learner(None, bounds=(1, 60), method="blind", cycle=24)
    assert (
        "lapack"
        not in jax.jit(lambda state: learner.update(state, 1.0, 1.0)).lower(learner.init(10.0)).as_text()
    )


def test_what_it_cannot_do_is_refused():
    with pytest.raises(ValueError, match="cannot learn a tariff"):
        jq.make_learner(None, bounds=(1, 60), method="blind").init(jq.Tariff([0, 1], [5, 6]))
    with pytest.raises(ValueError, match="'adaptive' needs the joining function"):
        jq.make_learner(None, bounds=(1, 60))
    with pytest.raises(ValueError, match="cycle is for the method 'blind'"):
        jq.make_learner(PAPER_3.joining, bounds=(1, 60), cycle=24)


@pytest.mark.slow
def test_advice_on_a_saved_log_is_what_learn_computed(run, tmp_path):
    run.save_log(tmp_path / "log.csv")
    advice = jq.advise(tmp_path / "log.csv", method="blind", bounds=(1, 60), servers=1)
    assert advice.best_price == pytest.approx(run.final_prices[0], rel=0.02)
    told = jq.advise(tmp_path / "log.csv", "paper-3", method="blind")
    assert (told.best_price, told.next_price) == pytest.approx(
        (run.final_prices[0], run.prices[0, -1]), rel=1e-6
    )


@pytest.mark.slow
def test_an_operator_who_rounds_and_sometimes_ignores_the_advice():
    advices = [shopkeeper.keep_shop(habit, 120, seed)[1] for seed, habit in enumerate((4, 40))]
    finals, best = (
        [advice.best_price for advice in advices],
        jq.solve(shopkeeper.queue_of(shopkeeper.SHOP), bounds=(1, 60)).price,
    )
    early = shopkeeper.keep_shop(12, 14, 0)[1].best_price_range
    for low, high in (advice.best_price_range for advice in advices):
        assert low < best < high < low * early[1] / early[0]
    assert losses(SCENARIOS["shop"].queue, finals, BEST["shop"][3]).mean() < 0.01


@pytest.mark.slow
def test_a_trial_is_not_lost_to_rounding():
    log = dataclasses.replace(shopkeeper.SHOP, days=10, price=daily(3)).log(0)
    assert jq.advise(log, method="blind", bounds=(1, 60)).next_price == 4
    assert jq.advise(log, method="blind", bounds=(1, 3)).next_price < 2.5


def test_one_price_so_far_gives_a_modest_trial_and_no_best_price(tmp_path, capsys):
    log = dataclasses.replace(shopkeeper.SHOP, days=30, price=daily(12)).log(0)
    log.write_csv(file := tmp_path / "log.csv")
    found = command_json(capsys, "advise", file, "--method", "blind", "--bounds", "1:60")
    assert (found["price"], found["best_price"], found["best_price_range"]) == (12, None, None)
    assert 0.05 < abs(np.log(found["next_price"] / 12)) < 0.3
    assert "--bounds LOW:HIGH" in run_command(capsys, "advise", file, "--method", "blind")[2]
    assert (
        "needs a scenario" in run_command(capsys, "advise", file, "--method", "paper", "--bounds", "1:9")[2]
    )
    bills = log.with_columns(price=pl.Series(np.random.default_rng(0).lognormal(2, 0.5, len(log)).round(2)))
    with pytest.raises(ValueError, match="each customer's bill"):
        jq.advise(bills, method="blind", bounds=(1, 60))
