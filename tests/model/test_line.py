"""Customers who see the number in the system."""

import dataclasses
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from line_cases import CASES
from support import KEY, assert_within, command_json, draws

import jaxqueue as jq

FIGURES = ("revenue", "profit", "throughput", "mean_wait", "mean_waiting", "utilization", "gradient")


def case(name):
    scenario, at = jq.load_scenario(CASES[name]["scenario"]), CASES[name]["at"]
    price = jq.Tariff(scenario.counts, at["price"], by="in_system") if scenario.counts else at["price"]
    return scenario, price, at


def each_case(*quick):
    return [name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in CASES]


def finite_room(load, places):
    """The chance of each count in M/M/1/K."""
    return load ** np.arange(places + 1) / np.sum(load ** np.arange(places + 1))


@pytest.mark.parametrize("name", CASES)
def test_solve_gives_the_chains_figures_and_best_price(name):
    scenario, price, at = case(name)
    found = jq.solve(scenario.queue, price)
    for figure in FIGURES:
        np.testing.assert_allclose(getattr(found, figure), at[figure], rtol=1e-6)
    for key, slope in at["parameter_gradients"].items():
        assert jq.solve(scenario.queue, price, wrt=f"joining.{key}").gradient == pytest.approx(
            slope, rel=1e-6
        )
    best, (prices, profit) = (
        jq.solve(scenario.queue, bounds=scenario.bounds, counts=scenario.counts),
        CASES[name]["best"],
    )
    assert best.profit == pytest.approx(profit, rel=1e-6)
    np.testing.assert_allclose(getattr(best.price, "prices", best.price), prices, atol=1e-3)


@pytest.mark.parametrize("name", each_case("four-places", "price-by-count", "gamma-service"))
def test_simulate_agrees_with_the_chains(name):
    scenario, price, at = case(name)
    run, exact = (
        jq.simulate(scenario.queue, price, KEY, within=0.5),
        jq.solve(scenario.queue, price, within=0.5),
    )
    for figure in FIGURES:
        assert_within(getattr(run, figure), at[figure], slack=1e-6 * np.abs(at[figure]))
    assert_within(run.service_level, exact.service_level, slack=1e-5)
    assert_within(run.abandonment, exact.abandonment, slack=1e-7)
    for key, slope in (
        at["parameter_gradients"].items() if scenario.queue.servers != 8 and name != "lunch-rush" else ()
    ):
        assert_within(
            jq.simulate(scenario.queue, price, KEY, within=0.5, wrt=f"joining.{key}").gradient,
            slope,
            slack=1e-6,
        )


def test_a_room_of_only_servers_is_erlang_b_for_any_law():
    queue = jq.Queue(2.5, jq.Lognormal(1, 0.7), "in_system < 3", servers=3)
    lost = 2.5**3 / 6 / sum(2.5**n / math.factorial(n) for n in range(4))
    exact, run = jq.solve(queue, 1.0), jq.simulate(queue, 1.0, KEY, gradient=False)
    assert (exact.abandonment, exact.mean_waiting, run.mean_wait.value) == (
        pytest.approx(lost, rel=1e-9),
        0,
        0,
    )
    assert_within(run.abandonment, lost)


@pytest.mark.parametrize("load", [0.01, 1.0, 40.0])
def test_the_embedded_chain_gives_the_exponential_answers_for_a_law_that_is_nearly_that(load):
    queues = [jq.Queue(load, law, "in_system < 60") for law in (jq.Gamma(1 + 1e-9, 1), jq.Exponential(1))]
    general, exponential = (jq.solve(queue, 1.0) for queue in queues)
    waiting = finite_room(load, 60) @ np.maximum(np.arange(61) - 1, 0)
    assert (general.mean_waiting, exponential.mean_waiting) == pytest.approx((waiting, waiting), rel=1e-7)
    waits = exponential.wait_quantile([0.3, 0.995, 0.9999])
    np.testing.assert_allclose(general.wait_cdf(waits), exponential.wait_cdf(waits), atol=2e-5)


@pytest.mark.parametrize(
    "law", [jq.Deterministic(1), jq.Lognormal(1, 0.8), jq.Empirical([0, 0.5, 2.5])], ids=repr
)
def test_a_vast_room_gives_pollaczek_and_khinchines_wait(law):
    found = jq.solve(jq.Queue(0.6, law, "in_system < 3000"), 1.0)
    assert found.mean_wait == pytest.approx(0.6 * (1 + law.variance) / 0.8, rel=1e-6)
    np.testing.assert_allclose(
        found.wait_cdf([0.7, 3]), jq.solve(jq.Queue(0.6, law, "1 + 0*v"), 1.0).wait_cdf([0.7, 3]), atol=2e-5
    )


@pytest.mark.slow
def test_an_h_that_ignores_the_count_gives_the_usual_answers():
    usual = jq.Queue(20, jq.Exponential(1), "exp(-0.1*p - 0.2*v)", servers=2)
    idle = dataclasses.replace(
        usual, joining=jq.FormulaJoining("exp(-0.1*p - 0.2*v - b*in_system)", {"b": 0})
    )
    unused = dataclasses.replace(usual, joining=lambda p, v, n: jnp.exp(-0.1 * p - 0.2 * v))
    for queue in (idle, unused):
        assert jq.solve(queue, 20.0).revenue == pytest.approx(jq.solve(usual, 20.0).revenue, rel=1e-9)
    ours, theirs = (jq.replay(queue, 20.0, *draws(50)) for queue in (idle, usual))
    np.testing.assert_allclose(ours.wait, theirs.wait, atol=1e-8)


def test_older_meanings_of_a_third_name_stay():
    for joining in (
        jq.FormulaJoining("exp(-n*p - v)", {"n": 0.5}),
        jq.FormulaJoining("exp(-in_system*p - v)", {"in_system": 0.5}),
        jq.CustomJoining(lambda p, v, a=0.5: jnp.exp(-a * p - v)),
    ):
        assert not joining._reads_count
        assert joining(2.0, 1.0) == pytest.approx(math.exp(-2))


def _by_table(p, v, in_system):
    return jnp.array([1, 0.5, 0.25, 0])[in_system]


def test_the_count_may_index_a_table():
    queue = pickle.loads(pickle.dumps(jq.Queue(2, jq.Exponential(1), _by_table)))
    assert jq.solve(queue, 1.0).utilization == pytest.approx(1 - 1 / (1 + 2 + 2 + 1))


def test_the_best_price_is_on_the_best_of_many_teeth():
    queue = jq.Queue(0.9, jq.Exponential(1), "60 - p - (in_system + 1) >= 0", holding_cost=0.5)
    chances = {k: finite_room(0.9, k) for k in range(1, 59)}
    profits = {60 - k: (60 - k) * (1 - x[0]) - 0.5 * x @ np.arange(k + 1) for k, x in chances.items()}
    best = jq.solve(queue, bounds=(1, 59.5))
    assert (best.price, best.profit) == (max(profits, key=profits.get), pytest.approx(max(profits.values())))


def test_naors_customers_pay_their_whole_value_under_a_price_by_the_count_which_is_then_best_for_all():
    queue = case("naor")[0].queue
    values = 18 - 2.0 * np.arange(9)
    welfare = max(2 * finite_room(2, k)[:-1] @ values[:k] for k in range(1, 10))
    assert jq.solve(queue, bounds=(1, 19), counts=range(6)).profit == pytest.approx(welfare)
    assert jq.solve(queue, bounds=(1, 19), objective="welfare").objective == pytest.approx(welfare)


@pytest.mark.parametrize("law", [jq.Exponential(1), jq.Gamma(1 + 1e-9, 1)], ids=repr)
def test_a_reward_that_reads_the_wait_is_exact(law):
    queue, price = jq.Queue(2, law, "exp(-0.1*p - 0.5*in_system)"), jq.Tariff([0, 2], [5, 3], by="in_system")
    plain = jq.solve(queue, price, within=1.3)
    linear, prompt = (jq.solve(queue, price, objective=reward) for reward in ("p - 2*v", "v <= 1.3"))
    assert linear.objective == pytest.approx(plain.revenue - 2 * plain.mean_waiting, rel=1e-5)
    assert prompt.objective == pytest.approx(plain.service_level * 2 * math.exp(-0.5), rel=1e-5)


@pytest.mark.slow
def test_welfare_counts_a_line_that_only_higher_prices_would_show():
    queue = jq.Queue(0.8, jq.Exponential(1), "min(1, max(0, (30 - p - 2*min(in_system, 3))/5))")
    welfare = 0.8 * (27.5 - 2 * (0.8 + 0.8**2 + 0.8**3))
    assert jq.solve(queue, 10.0, objective="welfare").objective == pytest.approx(welfare)
    assert_within(jq.simulate(queue, 10.0, KEY, objective="welfare", gradient=False).objective, welfare)


def test_a_line_that_outgrows_its_room_is_run_again_or_refused():
    queue = jq.Queue(0.7, jq.Exponential(1), "exp(-0.01*p*in_system)")
    roomy = float(jq.revenue(queue, 1.0, KEY, customers=200, places=16))
    assert float(jq.revenue(queue, 1.0, KEY, customers=200, places=4)) == pytest.approx(roomy, rel=1e-12)
    with pytest.raises(jax.errors.JaxRuntimeError, match="outgrew the 4 places"):
        jax.block_until_ready(jax.jit(lambda p: jq.revenue(queue, p, KEY, customers=200, places=4))(1.0))


@pytest.mark.slow
def test_simulate_and_learn_make_room_behind_long_services():
    """The room is chosen by the law's mean and variance, which say little of one service in a thousand."""
    queue = jq.Queue(0.3, jq.Empirical([0.9] * 999 + [900.0]), "exp(-0.1*p) / (1 + in_system/1000)")
    assert_within(
        jq.simulate(queue, 12.0, KEY, gradient=False).mean_waiting, jq.solve(queue, 12.0).mean_waiting
    )
    run = jq.learn(queue, KEY, bounds=(9, 30), horizon=30_000, replications=4)
    assert np.isfinite(run.prices).all()


def test_a_path_goes_on_from_its_last_departures():
    queue, (uniforms, services) = case("four-places")[0].queue, draws(12)
    whole, first = (jq.replay(queue, 5.0, uniforms[:n], services[:n]) for n in (12, 6))
    assert np.count_nonzero(first.workload[-1]) > queue.servers
    second = jq.replay(queue, 5.0, uniforms[6:], services[6:], first.workload[-1])
    np.testing.assert_allclose(second.interarrival, whole.interarrival[6:], rtol=1e-12)


@pytest.mark.slow
def test_reverse_mode_reaches_the_parameters_under_jit():
    scenario, price, at = case("logit")
    keys = jax.random.split(KEY, 64)
    slopes = jax.jit(
        jax.vmap(jax.grad(lambda queue, key: jq.revenue(queue, price, key, customers=2000)), (None, 0))
    )(scenario.queue, keys).joining.parameters["b"]
    assert_within(jq.Estimate(slopes.mean(), slopes.std() / 8), at["parameter_gradients"]["b"])


@pytest.mark.slow
def test_a_new_price_that_shuts_out_some_counts_has_the_right_gradient():
    queue = jq.Queue(3, jq.Exponential(1), "exp(-0.02*p) * (20 - p - 2*(in_system + 1) >= 0)")
    price = jq.Timetable(4, [0, 2], [9, 15])
    assert_within(jq.simulate(queue, price, KEY).gradient, jq.solve(queue, price).gradient)


@pytest.mark.slow
def test_ciw_agrees_for_several_lognormal_servers():
    ciw = pytest.importorskip("ciw")
    queue = jq.Queue(6, jq.Lognormal(1, 1), "exp(-0.15*in_system) * (in_system < 7)", servers=3)
    sigma, rows = math.sqrt(math.log(2)), []
    for seed in range(16):
        network = ciw.create_network(
            arrival_distributions=[ciw.dists.Exponential(6)],
            service_distributions=[ciw.dists.Lognormal(-(sigma**2) / 2, sigma)],
            number_of_servers=[3],
            queue_capacities=[4],
            baulking_functions=[lambda n, **_: 1 - math.exp(-0.15 * n)],
        )
        ciw.seed(seed)
        (simulation := ciw.Simulation(network)).simulate_until_max_time(600)
        waits = [
            r.waiting_time for r in simulation.get_all_records(only=["service"]) if 50 < r.arrival_date < 550
        ]
        rows.append((len(waits) / 500, np.mean(waits)))
    run = jq.simulate(queue, 1.0, KEY, gradient=False)
    for theirs, ours in zip(np.transpose(rows), (run.throughput, run.mean_wait), strict=True):
        assert_within(jq.Estimate(theirs.mean(), theirs.std(ddof=1) / 4), ours.value, slack=4 * ours.stderr)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"), [("logit", "adaptive"), ("logit", "blind"), ("price-by-count", "adaptive")]
)
def test_learners_end_near_the_best_profit(name, method):
    scenario = case(name)[0]
    run = jq.learn(
        scenario.queue, KEY, bounds=scenario.bounds, counts=scenario.counts, method=method, replications=8
    )
    final = (
        jq.Tariff(scenario.counts, run.final_price.mean, by="in_system")
        if scenario.counts
        else run.final_price.mean
    )
    assert jq.solve(scenario.queue, final).profit > 0.99 * CASES[name]["best"][1]


@pytest.mark.slow
def test_advise_repeats_what_learn_did_under_a_price_by_the_count(tmp_path):
    scenario = case("price-by-count")[0]
    run = jq.learn(
        scenario.queue, KEY, bounds=scenario.bounds, start=scenario.start, iterations=30, replications=1
    )
    run.save_log(tmp_path / "log.csv")
    np.testing.assert_allclose(
        jq.advise(tmp_path / "log.csv", scenario).next_price.prices, run.prices[0, -1], rtol=1e-6
    )


@pytest.mark.slow
def test_check_has_every_route_and_a_gradient_learner_warns_of_teeth():
    scenario, price, _ = case("naor")
    result = jq.check(case("logit")[0].queue, price, KEY)
    assert result.passed
    assert {"forward", "reverse", "finite_difference", "likelihood_ratio", "exact"} == set(result.gradients)
    with pytest.warns(jq.QueueWarning) as caught:
        jq.learn(scenario.queue, KEY, bounds=scenario.bounds, iterations=5, replications=1)
    assert "H jumps with the price" in str(caught[0].message)


def test_the_command_finds_a_price_for_each_count(capsys, tmp_path):
    case("price-by-count")[0].save(file := tmp_path / "shop.toml")
    found = command_json(capsys, "solve", file, "--out", tmp_path)
    np.testing.assert_allclose(found["price"], CASES["price-by-count"]["best"][0], atol=1e-3)
    assert found["mean_waiting"] == pytest.approx(found["throughput"] * found["mean_wait"])


@pytest.mark.parametrize(
    ("joining", "call", "words"),
    [
        ("0.5 + 0.5 / (1 + in_system)", lambda q: jq.simulate(q, 1.0, KEY), "however many are in the system"),
        ("sigmoid(1 - v - in_system)", lambda q: jq.simulate(q, 1.0, KEY), "both the wait and in_system"),
        ("sigmoid(1 - v - in_system)", lambda q: jq.revenue(q, 1.0, KEY), "both the wait and in_system"),
        ("exp(-v) * (in_system < 4)", lambda q: jq.solve(q, 1.0), "no exact answer if both"),
        ("exp(-v) * (p + min(in_system, 3)/2 < 20)", lambda q: jq.solve(q, 19.0), "no exact answer if both"),
        ("1 - in_system / 5", lambda q: jq.solve(q, 1.0), "with 6 in the system"),
        (
            "exp(-v) * (in_system < 4)",
            lambda q: jq.learn(q, KEY, bounds=(1, 2), method="model"),
            "'model' cannot",
        ),
        ("exp(-v) * (in_system < 4)", lambda q: jq.solve(q, bounds=(1, 2), counts=[0, 1.5]), "whole numbers"),
        (
            "exp(-v) * (in_system < 4)",
            lambda q: jq.solve(q, bounds=(1, 2), counts=[0], waits=[0]),
            "not both",
        ),
    ],
)
def test_what_is_not_supported_is_refused_by_name(joining, call, words):
    with pytest.raises(ValueError, match=words):
        call(jq.Queue(3, jq.Exponential(1), joining))
