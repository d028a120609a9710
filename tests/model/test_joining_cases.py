"""Joining functions of the literature, against figures and gradients from closed forms."""

import pytest
from joining_cases import CASES, FIGURES
from support import KEY, assert_within

import jaxqueue as jq

QUICK = {("threshold", "formula"), ("no-waiting-room", "python")}
EVERY = [
    pytest.param(name, form, marks=() if (name, form) in QUICK else pytest.mark.slow)
    for name in CASES
    for form in ("formula", "python")
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", ["formula", "python"])
@pytest.mark.parametrize("name", CASES)
def test_solve(name, form):
    case = CASES[name]
    queue = case.queue(form)
    found, best = jq.solve(queue, case.price), jq.solve(queue, bounds=case.bounds)
    assert [getattr(found, figure) for figure in FIGURES] == pytest.approx(case.figures, rel=1e-5)
    assert (best.price, best.profit) == pytest.approx(case.optimum, rel=1e-6)
    assert abs(best.gradient) < 1e-5
    for key, truth in case.gradients.items():
        assert jq.solve(queue, case.price, wrt=f"joining.{key}").gradient == pytest.approx(truth, rel=1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "form"), EVERY)
def test_simulate(name, form):
    case = CASES[name]
    for estimator in ("paper", "conditional")[: 1 + (case.servers == 1)]:
        found = jq.simulate(case.queue(form), case.price, KEY, estimator=estimator)
        for figure, truth in zip(FIGURES, case.figures, strict=True):
            assert_within(getattr(found, figure), truth, slack=1e-9)
        for key, truth in case.gradients.items():
            found = jq.simulate(case.queue(form), case.price, KEY, estimator=estimator, wrt=f"joining.{key}")
            assert_within(found.gradient, truth)


@pytest.mark.parametrize(("name", "form"), EVERY)
def test_adaptive_ends_within_one_percent(name, form):
    case = CASES[name]
    run = jq.learn(case.queue(form), KEY, bounds=case.bounds, replications=64)
    for price in (run.final_prices.min(), run.final_prices.max()):
        assert jq.solve(case.queue(form), price).profit >= 0.99 * case.optimum[1]


@pytest.mark.parametrize(
    "name", [name if name == "threshold" else pytest.param(name, marks=pytest.mark.slow) for name in CASES]
)
def test_check(name):
    case = CASES[name]
    result = jq.check(case.queue(), case.price, KEY, customers=2000)
    assert result.passed
    assert result.assumptions["continuous_paths"].holds
    assert ("likelihood_ratio" in result.gradients) == (name != "threshold")  # whose support moves
    assert result.gradients["exact"].value == pytest.approx(case.figures[0], rel=1e-5)
