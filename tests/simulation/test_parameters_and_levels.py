"""Gradients in any parameter, abandonment and service levels, and objectives of one's own."""

import dataclasses
import math

import ciw
import jax
import numpy as np
import pytest
from joining_cases import CASES
from reference import QUEUES
from support import KEY, assert_within, command_json, run_command

import jaxqueue as jq
from jaxqueue._estimate import mean_of

GAMMA = jq.Queue(20, jq.Gamma(0.5, 1 / 3), jq.ExponentialJoining(0.1, 0.2), holding_cost=0.5, server_cost=1)
CHANGES = {
    "arrival_rate": lambda h: {"arrival_rate": 20 + h},
    "service.shape": lambda h: {"service": jq.Gamma(0.5 + h, 1 / 3)},
    "service.mean": lambda h: {"service": jq.Gamma(mean=1.5 + h, sd=math.sqrt(4.5))},
    "joining.theta2": lambda h: {"joining": jq.ExponentialJoining(0.1, 0.2 + h)},
    "costs.holding": lambda h: {"holding_cost": 0.5 + h},
}
ERLANG_A = jq.Queue(10 / 3, jq.Exponential(1 / 3), jq.ExponentialJoining(0, 0.2), servers=14)
CALL_CENTRE = """
arrival_rate = 3.3333333333333333
servers = 14
service = { family = "exponential", mean = 3 }
joining = { formula = "exp(-v/5)" }
target = { within = 0.3333333333333333, service_level = 0.9 }
"""


def difference(wrt, figure="profit", **options):
    above, below = (
        getattr(
            jq.solve(dataclasses.replace(GAMMA, **CHANGES[wrt](h)), 29.0, tolerance=1e-10, **options), figure
        )
        for h in (1e-4, -1e-4)
    )
    return (above - below) / 2e-4


@pytest.mark.slow
@pytest.mark.parametrize("wrt", CHANGES)
def test_gradients_in_parameters_are_the_differences_of_solve(wrt):
    truth = difference(wrt)
    assert jq.solve(GAMMA, 29.0, wrt=wrt).gradient == pytest.approx(truth, rel=1e-5)
    for estimator in ("paper", "conditional"):
        found = jq.simulate(GAMMA, 29.0, KEY, wrt=wrt, estimator=estimator)
        assert_within(found.gradient, truth)
        assert found.gradient.stderr < 0.01 * abs(truth)


@pytest.mark.slow
@pytest.mark.parametrize("wrt", ["arrival_rate", "service.shape"])
def test_check_in_a_parameter(wrt):
    result = jq.check(GAMMA, 29.0, KEY, wrt=wrt, customers=2000)
    assert (result.passed, "likelihood_ratio" in result.gradients) == (True, wrt == "arrival_rate")
    for route in result.gradients.values():
        assert_within(route, difference(wrt), slack=1e-5)
    assert not jq.check(GAMMA, 29.0, KEY, wrt=wrt, customers=2000, derivative=1.1 * difference(wrt)).passed


@pytest.mark.slow
def test_check_in_a_parameter_of_a_comparison():
    case = CASES["fixed-patience"]
    result = jq.check(case.queue(), case.price, KEY, wrt="joining.a")
    assert result.passed
    assert_within(result.gradients["reverse"], case.gradients["a"])


def test_a_gradient_at_a_parameter_of_zero():
    """In an M/M/1 queue, θ₂ costs throughput at the rate λ·E[wait] = λ·ρ / (μ - λ) if few are lost."""
    queue = jq.Queue(0.5, jq.Exponential(1), jq.ExponentialJoining(0, 0))
    assert jq.solve(queue, 2.0, wrt="joining.theta2").gradient == pytest.approx(-2 * 0.5 * 1, rel=1e-5)
    assert jq.solve(queue, 2.0, wrt="costs.holding").gradient == pytest.approx(-1, rel=1e-5)
    assert_within(jq.simulate(queue, 2.0, KEY, wrt="joining.theta2").gradient, -1)


@pytest.mark.parametrize(
    ("wrt", "message"),
    [
        ("theta1", "Did you mean 'joining.theta1'"),
        ("service.shap", "Did you mean 'shape'"),
        ("servers", "must be"),
    ],
)
def test_unknown_variables(wrt, message):
    with pytest.raises(ValueError, match=message):
        jq.solve(GAMMA, 29.0, wrt=wrt)


def test_erlang_a():
    exact, simulated = jq.solve(ERLANG_A, 0, within=1 / 3), jq.simulate(ERLANG_A, 0, KEY, within=1 / 3)
    assert (exact.abandonment, exact.service_level) == pytest.approx((0.013984, 0.916792), abs=1e-6)
    assert_within(simulated.abandonment, 0.013984)
    assert_within(simulated.service_level, 0.916792)
    assert jq.solve(ERLANG_A, 0).service_level is None


def test_staffing_for_a_target(tmp_path, capsys):
    (file := tmp_path / "calls.toml").write_text(CALL_CENTRE)
    found = command_json(capsys, "staff", file, "--servers", "10:16", "--price", 0)
    assert found["best_servers"] == 14
    assert [row["service_level"] for row in found["rows"][3:5]] == pytest.approx(
        [0.858178, 0.916792], abs=1e-6
    )
    assert (
        command_json(capsys, "staff", file, "--servers", "10:16", "--price", 0, "--within", 1)["best_servers"]
        < 14
    )
    status, _, err = run_command(capsys, "staff", file, "--servers", "10:13", "--price", 0)
    assert (status, "The best is 0.858178, with 13" in err) == (2, True)


def test_commands_that_do_not_honour_a_target_say_so(tmp_path, capsys):
    table = jq.load_scenario("paper-3").table | {"target": {"within": 1, "service_level": 0.6}}
    jq.load_scenario(table).save(file := tmp_path / "s.toml")
    log = tmp_path / "log.csv"
    for command in (
        ("learn", file, "--iterations", 3, "--save-log", log),
        ("sweep", file, "--prices", "28:32:2", "--customers", 100),
        ("advise", log, "--scenario", file),
    ):
        assert "does not honour [target]" in run_command(capsys, *command)[2]
    assert "is missed at price 20" in run_command(capsys, "solve", file, "--price", 20)[2]
    assert command_json(capsys, "solve", file)["service_level"] == pytest.approx(0.6)


@pytest.mark.parametrize(
    ("queue", "bounds", "within", "level"),
    [
        (QUEUES["paper-3"], (1, 60), 1.0, 0.8),
        (QUEUES["paper-3"], (1, 60), 1.0, 0.1),
        # Those who pay more are less patient, so here the service level peaks within the range.
        (jq.Queue(0.8, jq.Exponential(1), "max(0, 1 - p/60) * (p + 2*v <= 20)"), (1, 19.9), 4.0, 0.93),
    ],
    ids=["binding", "slack", "not monotone"],
)
def test_the_best_price_that_meets_a_target_beats_a_grid(queue, bounds, within, level):
    best = jq.solve(queue, bounds=bounds, within=within, service_level=level)
    grid = [jq.solve(queue, price, within=within) for price in np.linspace(*bounds, 60)]
    rival = max((x for x in grid if x.service_level >= level), key=lambda x: x.profit)
    assert best.service_level >= level
    assert best.profit >= rival.profit
    assert best.price == pytest.approx(rival.price, abs=np.ptp(bounds) / 59)


def test_an_unreachable_target_is_refused_with_the_best_that_can_be_had():
    level = jq.solve(QUEUES["paper-3"], 40.0, within=0.1).service_level
    with pytest.raises(ValueError, match=f"The best is price 40, where it is {level:.6g}"):
        jq.solve(QUEUES["paper-3"], bounds=(1, 40), within=0.1, service_level=0.99)


def test_a_tariff_under_a_target():
    options = {"bounds": (1, 60), "within": 1.0, "service_level": 0.6}
    tariff = jq.solve(QUEUES["paper-3"], waits=[0, 2], **options)
    assert tariff.service_level >= 0.6
    rival = jq.solve(QUEUES["paper-3"], jq.Tariff([0, 2], [37.32, 39.32]), within=1.0)
    assert rival.service_level >= 0.6
    assert tariff.profit >= rival.profit > jq.solve(QUEUES["paper-3"], **options).profit


def test_staffing_by_simulation_meets_the_target_at_about_the_exact_price():
    options = {"servers": [3], "bounds": (1, 60), "within": 0.5, "service_level": 0.85}
    exact = jq.staff(QUEUES["three-servers"], KEY, **options).best
    nearly = dataclasses.replace(QUEUES["three-servers"], service=jq.Gamma(1.0001, 1.0001 / 1.5))
    simulated = jq.staff(nearly, KEY, **options).best
    assert exact.service_level == pytest.approx(0.85)
    assert simulated.service_level >= 0.85
    assert simulated.price == pytest.approx(exact.price, rel=0.01)


@pytest.mark.slow
def test_the_service_level_of_lognormal_servers_agrees_with_ciw():
    levels, lost, sigma = [], [], math.sqrt(math.log(1 + 1.5**2))
    for seed in range(12):
        ciw.seed(seed)
        network = ciw.create_network(
            arrival_distributions=[ciw.dists.Exponential(4.0)],
            service_distributions=[ciw.dists.Lognormal(-(sigma**2) / 2, sigma)],
            number_of_servers=[4],
            reneging_time_distributions=[ciw.dists.Uniform(0, 3)],
        )
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_time(1700)
        records = [r for r in simulation.get_all_records() if 100 < r.arrival_date <= 1500]
        levels.append(np.mean([r.record_type == "service" and r.waiting_time <= 0.25 for r in records]))
        lost.append(np.mean([r.record_type == "renege" for r in records]))
    ours = jq.simulate(jq.Queue(4, jq.Lognormal(1, 1.5), "max(0, 1 - v/3)", servers=4), 0, KEY, within=0.25)
    for estimate, theirs in ((ours.service_level, levels), (ours.abandonment, lost)):
        assert_within(mean_of(np.array(theirs)), estimate.value, slack=4 * estimate.stderr)


def test_every_figure_of_a_path_has_an_unbiased_gradient():
    def path(rate, key):
        return jq.figures(dataclasses.replace(GAMMA, arrival_rate=rate), 29.0, key, within=2.0)

    both = jax.vmap(lambda key: jax.jvp(lambda rate: path(rate, key), (20.0,), (1.0,)))
    values, slopes = jax.jit(both)(jax.random.split(KEY, 128))
    exact = jq.solve(GAMMA, 29.0, within=2.0)
    for name in values._fields:
        assert_within(mean_of(np.asarray(getattr(values, name))), getattr(exact, name))
        assert_within(
            mean_of(np.asarray(getattr(slopes, name))), difference("arrival_rate", name, within=2.0)
        )
