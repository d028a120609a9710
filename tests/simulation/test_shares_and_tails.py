"""Shares lie in [0, 1] and are precise when small, and errors that cannot be trusted come with a warning."""

import warnings

import jax
import numpy as np
import pytest
from reference import QUEUES
from support import KEY, assert_within, run_command

import jaxqueue as jq

SHARES = ("joining_fraction", "utilization", "abandonment", "service_level")


def call_centre(agents, law=None):
    return jq.Queue(10 / 3, law or jq.Lognormal(mean=3, sd=4), "exp(-v/5)", servers=agents)


def test_a_small_abandonment_is_precise():
    found = jq.simulate(call_centre(22), 0, KEY, within=1 / 3, gradient=False)
    assert_within(found.abandonment, 0.000036, slack=5e-7)
    assert found.abandonment.stderr < 0.2 * 0.000036
    assert all(0 < getattr(found, name).value < 1 for name in SHARES)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("queue", "price"),
    [(call_centre(22, jq.Exponential(mean=3)), 0), (QUEUES["paper-3"], 12)],
    ids=["few leave", "hardly ever idle"],
)
def test_intervals_of_shares_near_an_end_cover(queue, price):
    exact, options = jq.solve(queue, price, within=1 / 3), {"within": 1 / 3, "gradient": False}
    runs = [jq.simulate(queue, price, key, customers=4000, **options) for key in jax.random.split(KEY, 60)]
    for name in SHARES:
        values, errors = np.array([(getattr(run, name).value, getattr(run, name).stderr) for run in runs]).T
        assert np.all((values >= 0) & (values <= 1))
        assert np.mean(np.abs(values - getattr(exact, name)) <= 1.96 * errors) > 0.95 - 3.5 * 0.028, name


def test_an_event_that_never_happened_keeps_an_error_unless_it_cannot_happen():
    queue = call_centre(32, jq.Exponential(mean=3))
    found, exact = jq.simulate(queue, 0, KEY, gradient=False), jq.solve(queue, 0)
    assert (found.abandonment.value, found.mean_wait.value) == (0, 0)
    assert_within(found.abandonment, exact.abandonment)
    assert_within(found.mean_wait, exact.mean_wait)
    for rate in (0.7, jq.Timetable(4, [0, 2], [1.2, 0.2])):
        patient = jq.Queue(rate, jq.Exponential(1), jq.ExponentialJoining(0, 0))
        assert jq.simulate(patient, 1, KEY, gradient=False).abandonment == jq.Estimate(0, 0)
        assert jq.solve(patient, 1).abandonment == pytest.approx(0, abs=1e-6)
        assert jq.solve(patient, 1).abandonment >= 0


def test_every_paths_shares_are_shares_and_keep_their_gradient_at_zero():
    def path(theta2, key):
        queue = jq.Queue(0.5, jq.Exponential(1), jq.ExponentialJoining(0, theta2))
        found = jq.figures(queue, 1.0, key, customers=2000, within=1.0)
        return found.abandonment, found

    slopes, paths = jax.jit(jax.vmap(jax.grad(path, has_aux=True), (None, 0)))(0.0, jax.random.split(KEY, 64))
    assert np.all(paths.abandonment == 0)
    assert np.all(paths.joining_fraction == 1)
    # To first order, those put off are θ₂ times the mean wait of M/M/1, which is 1.
    assert slopes.mean() == pytest.approx(1, abs=4 * float(slopes.std()) / 8)


def test_staff_gives_every_simulated_figure_its_error(tmp_path, capsys):
    (row,) = jq.staff(call_centre(14), KEY, servers=[14], price=2, within=1 / 3).rows
    run = jq.simulate(call_centre(14), 2, KEY, within=1 / 3, gradient=False)
    for name in ("revenue", "throughput", "mean_wait", "utilization", "abandonment", "service_level"):
        assert jq.Estimate(getattr(row, name), getattr(row, f"{name}_stderr")) == getattr(run, name)
    scenario = {"arrival_rate": 10 / 3, "joining": {"formula": "exp(-v/5)"}}
    scenario["service"] = {"family": "lognormal", "mean": 3, "sd": 4}
    jq.load_scenario(scenario).save(file := tmp_path / "calls.toml")
    printed = run_command(capsys, "staff", file, "--servers", "14:14", "--price", 2, "--within", 1 / 3)[1]
    assert printed.count("±") == 6


PATIENT, PARETO = jq.ExponentialJoining(0, 0), jq.Pareto(2.2, 1 - 1 / 2.2)
TAILS = {
    "Pareto": (jq.Queue(0.5, PARETO, PATIENT), True),
    "lognormal": (jq.Queue(0.5, jq.Lognormal(1, 10), PATIENT), True),
    "two servers, both needed": (jq.Queue(1.5, PARETO, PATIENT, servers=2), True),
    "under a timetable": (jq.Queue(jq.Timetable(4, [0, 2], [0.8, 0.2]), PARETO, PATIENT), True),
    "but customers balk": (jq.Queue(2, PARETO, jq.ExponentialJoining(0, 0.5)), False),
    "a mild tail": (jq.Queue(0.5, jq.Lognormal(1, 1), PATIENT), False),
    "a call centre": (jq.Queue(10 / 3, jq.Lognormal(3, 4), PATIENT, servers=14), False),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TAILS)
def test_a_tail_that_the_run_cannot_see_is_warned_of(name):
    queue, is_long = TAILS[name]
    with warnings.catch_warnings(action="ignore"):
        found = jq.simulate(queue, 1, KEY, gradient=False)
    assert ["too long a tail" in message for message in found.warnings] == [True] * is_long
    if not is_long and queue.servers == 1:
        assert_within(found.mean_wait, jq.solve(queue, 1).mean_wait)


def test_a_brief_run_without_a_warm_up_is_pointed_out():
    with pytest.warns(jq.QueueWarning, match="warm-up is too short"):
        found = jq.simulate(QUEUES["paper-3"], 45, KEY, customers=10, warmup=0, replications=4096)
    assert found.estimator == "paper"


@pytest.mark.slow
def test_a_run_that_a_backlog_keeps_everybody_out_of_earns_nothing_and_has_no_mean_wait():
    rate = jq.Timetable(4, [0, 2], [1, 2])
    queue = jq.Queue(rate, jq.Exponential(mean=1), "exp(-p) * (v <= 3)")
    with pytest.warns(jq.QueueWarning, match="warmup"):
        found = jq.simulate(queue, 1.0, KEY, customers=4, warmup=0, workload=500.0)
    assert (found.revenue.value, found.throughput.value, found.gradient.value) == (0, 0, 0)
    assert found.utilization.value == pytest.approx(1)
    assert found.mean_wait is None


@pytest.mark.slow
def test_the_gradient_is_right_when_the_queue_remembers_hundreds_of_cycles():
    """Every cycle has a closed period, but the effect of an extra customer is measured in only a few."""
    rate = jq.Timetable(0.1, [0, 0.05], [6, 0])
    queue = jq.Queue(rate, jq.Exponential(mean=1), "exp(-p - v/10)")
    found = jq.simulate(queue, 0.8, KEY, customers=2000, replications=64)
    exact = jq.solve(queue, 0.8)
    assert_within(found.gradient, exact.gradient)
    assert found.gradient.stderr < 0.2 * abs(exact.gradient)
