"""Control variates, a tolerance, and quantiles of the wait."""

import numpy as np
import pytest
from support import KEY, assert_within, command_json

import jaxqueue as jq
from experiments import coverage
from jaxqueue._simulation.controls import service_moments
from jaxqueue._simulation.estimation.controlled import _Regression

PAPER_3 = jq.load_scenario("paper-3").queue
THREE = jq.Queue(20, jq.Exponential(1), jq.ExponentialJoining(0.1, 0.5), servers=3)
FIGURES = ("revenue", "gradient", "mean_wait", "mean_waiting", "utilization", "abandonment")


@pytest.mark.parametrize(("queue", "price"), [(PAPER_3, 29.5), (THREE, 17.0)], ids=["one server", "three"])
def test_controls_cut_the_variance_tenfold_and_stay_right(queue, price):
    run, plain = (jq.simulate(queue, price, KEY, estimator=name) for name in (None, "paper"))
    exact = jq.solve(queue, price)
    assert (run.estimator, plain.estimator) == ("controlled", "paper")
    for name in FIGURES:
        assert_within(getattr(run, name), getattr(exact, name))
    for name in FIGURES[:3]:
        assert getattr(plain, name).stderr ** 2 > 10 * getattr(run, name).stderr ** 2


def test_leaving_a_row_out_is_the_same_as_fitting_without_it():
    rng = np.random.default_rng(0)
    lengths, controls = rng.integers(99, 102, 40).astype(float), rng.normal(size=(40, 3))
    total = 2 * lengths + controls @ [1, -2, 3] + rng.normal(size=40)

    def fitted(rows):
        slopes = np.linalg.lstsq(np.column_stack([lengths, controls])[rows], total[rows])[0][1:]
        return np.sum(total[rows] - controls[rows] @ slopes)

    rows = _Regression(lengths, list(controls.T)).adjusted(total)
    without = np.array([fitted(np.arange(40) != i) for i in range(40)])
    assert rows.sum() == pytest.approx(fitted(np.arange(40)))
    np.testing.assert_allclose(rows.mean() - rows, without - without.mean(), atol=1e-9)


def test_a_control_whose_mean_is_not_zero_or_that_rests_on_one_row_is_left_out():
    rng = np.random.default_rng(0)
    total, biased, rare = rng.normal(size=64), rng.normal(2, 1, 64), np.eye(64)[5]
    np.testing.assert_allclose(_Regression(np.ones(64), [biased, rare]).adjusted(total), total)


@pytest.mark.parametrize("law", [jq.Exponential(2), jq.Lognormal(3, 4), jq.Empirical([0, 1, 7])], ids=repr)
def test_the_capped_square_has_the_mean_of_what_is_drawn(law):
    moments, draws = service_moments(law), np.asarray(law.sampler()((np.arange(2**16) + 0.5) / 2**16))
    assert np.mean(np.minimum(draws, moments.cap) ** 2) == pytest.approx(moments.square, rel=1e-4)


def test_controls_are_not_used_where_their_errors_would_be_wrong():
    with pytest.warns(jq.QueueWarning, match="could not be trusted"):
        assert jq.simulate(PAPER_3, 29.5, KEY, customers=20, estimator="controlled").estimator == "paper"
    assert jq.simulate(PAPER_3, 29.5, KEY, warmup=0).estimator != "controlled"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Light load", "Rare idling", "A threshold that few reach"])
def test_intervals_cover(name):
    shares, used = coverage.covered(*coverage.QUEUES[name], runs=100, customers=1000, replications=64)
    assert used > 0.9
    assert np.all(shares > 0.95 - 4 * np.sqrt(0.95 * 0.05 / 100))


def test_a_tolerance_is_met_in_every_row_or_a_warning_says_why_not():
    rows = jq.sweep(PAPER_3, [29.5, 40], KEY, customers=500, tolerance=2e-5).rows
    assert all(row.profit.stderr <= 2e-5 * row.profit.value and row.customers > 500 for row in rows)
    assert_within(rows[0].profit, jq.solve(PAPER_3, 29.5).profit)
    free = jq.simulate(PAPER_3, 0, KEY, customers=500, tolerance=1e-4)
    assert free.mean_wait.stderr <= 1e-4 * free.mean_wait.value
    with pytest.warns(jq.QueueWarning, match="beyond the limit"):
        jq.simulate(PAPER_3, 29.5, KEY, tolerance=1e-9)


def test_quantiles_are_those_of_the_exact_distribution():
    shares = [0.01, 0.5, 0.95, 0.999]
    found = jq.simulate(THREE, 17.0, KEY, quantiles=shares).wait_quantiles
    assert found["0.01"] == jq.Estimate(0.0, 0.0)
    for estimate, exact in zip(found.values(), jq.solve(THREE, 17.0).wait_quantile(shares), strict=True):
        assert_within(estimate, exact)
        assert estimate.stderr <= 0.01 * exact


@pytest.mark.slow
def test_both_work_up_to_a_horizon_by_which_few_have_come():
    run = jq.simulate(
        PAPER_3, 29.5, KEY, horizon=0.3, workload=1.0, quantiles=0.5, tolerance=1e-4, gradient=False
    )
    assert run.revenue.stderr <= 1e-4 * run.revenue.value
    assert run.replications > 128
    assert 0.7 < run.wait_quantiles["0.5"].value < 1  # most are first in line, and the workload has drained


def test_the_command_takes_both(capsys):
    flags = ("--price", 29.5, "--quantiles", "0.5,0.95", "--tolerance", 1e-3)
    found = command_json(capsys, "simulate", "paper-3", *flags)["wait_quantiles"]
    assert_within(jq.Estimate(**found["0.95"]), jq.solve(PAPER_3, 29.5).wait_quantile(0.95))


@pytest.mark.parametrize(
    "options",
    [{"tolerance": 0}, {"tolerance": np.nan}, {"quantiles": 95}, {"quantiles": []}, {"quantiles": "a"}],
)
def test_bad_requests_are_refused_by_name(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        jq.simulate(PAPER_3, 29.5, KEY, **options)
