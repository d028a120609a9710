import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import POINTS, QUEUES
from support import KEY, assert_within

import jaxqueue as jq
from jaxqueue._model.joining.curves import ExponentialCurve
from jaxqueue._validation import by_hand

PAPER_3 = QUEUES["paper-3"]
TRUTH = {(name, price): truth["gradient"] for name, price, truth in POINTS}


def failures(result):
    return {name for name, assumption in result.assumptions.items() if assumption.holds is False}


def disagreeing(result):
    return {name for name, gradient in result.gradients.items() if not gradient.agrees}


@pytest.mark.parametrize(
    ("name", "price"), [("paper-1", 9.3), ("holding-cost", 29.5), ("three-servers", 30.0)]
)
def test_right_models_pass_and_every_route_finds_the_reference_gradient(name, price):
    result = jq.check(QUEUES[name], price, KEY, bounds=(1, 60))
    assert result.passed
    assert not failures(result)
    assert ("hand_derived" in result.gradients) == (name != "three-servers")
    assert result.closed_form_error < 1e-10
    for gradient in result.gradients.values():
        assert_within(gradient, TRUTH[name, price], slack=1e-5)
    assert result.gradients["likelihood_ratio"].variance > 2 * result.gradients["forward"].variance


@pytest.mark.slow
def test_the_likelihood_ratio_is_unbiased_where_busy_periods_are_long():
    result = jq.check(PAPER_3, 22.2, KEY, customers=4000, replications=1024)
    assert_within(result.gradients["likelihood_ratio"], jq.solve(PAPER_3, 22.2).gradient)


@pytest.mark.parametrize("price", [0.0, 10.0, 15.0, 300.0])
def test_a_server_that_is_never_idle_or_never_busy_passes(price):
    assert jq.check(PAPER_3, price, KEY).passed


@pytest.mark.slow
def test_a_tariff():
    queue, tariff = QUEUES["holding-cost"], jq.Tariff([0, 3], [25, 35])
    result = jq.check(queue, tariff, KEY, customers=2000)
    assert result.passed
    assert result.assumptions["single_peak"].holds is None
    for gradient in result.gradients.values():
        assert_within(gradient, jq.solve(queue, tariff).gradient, slack=1e-5)


class WrongCurve(ExponentialCurve):
    def inverse(self, level):
        return 0.999 * super().inverse(level)


class WrongInverse(jq.ExponentialJoining):
    def closed_form(self, price):
        return WrongCurve(**vars(super().closed_form(price)))


@jax.custom_jvp
def miswritten_exp(x):
    return jnp.exp(x)


miswritten_exp.defjvps(lambda dx, y, x: 1.02 * y * dx)


class Planted(eqx.Module):
    """One of these joining functions, under one compilation."""

    index: np.ndarray

    def __call__(self, p, v):
        faults = [
            jnp.exp(-0.1 * p - 0.2 * v),
            miswritten_exp(-0.1 * p - 0.2 * v),
            jnp.exp(-0.1 * jax.lax.stop_gradient(p) - 0.2 * v),
            jnp.where(abs(v - 1.5) < 1, 0, jnp.exp(-0.1 * p - 0.2 * v)),
        ]
        return jnp.stack(faults)[self.index]


def check_planted(index):
    return jq.check(jq.Queue(20, PAPER_3.service, Planted(np.array(index))), 29.5, KEY, customers=2000)


def test_a_wrong_closed_form_inverse_fails():
    result = jq.check(jq.Queue(20, PAPER_3.service, WrongInverse(0.1, 0.2)), 29.5, KEY, customers=300)
    assert not result.passed
    assert result.closed_form_error > 1e-4


@pytest.mark.parametrize("fault", range(3), ids=["none", "custom_jvp", "stopped gradient"])
def test_wrong_derivatives_fail(fault):
    result = check_planted(fault)
    assert (result.passed, result.gradients["finite_difference"].agrees) == (not fault, not fault)
    assert result.gradients["exact"].value == pytest.approx(TRUTH["paper-3", 29.5], abs=1e-5)


def test_a_derivative_of_ones_own():
    def right(price, uniforms, services):
        return by_hand.recursion(PAPER_3, price, uniforms, services)[1]

    def forgets_the_workload(price, uniforms, services):
        return -0.1 * np.exp(0.1 * price) / 20 * np.log1p(-uniforms)

    for derivative, passes in ((right, True), (forgets_the_workload, False), (0.010814, True), (0.02, False)):
        result = jq.check(PAPER_3, 29.5, KEY, derivative=derivative, customers=300, replications=16)
        assert disagreeing(result) == (set() if passes else {"yours"})
    with pytest.raises(ValueError, match="one number for each customer"):
        jq.check(PAPER_3, 29.5, KEY, derivative=lambda *_: [1.0], customers=300, replications=16)


@pytest.mark.slow
def test_assumptions_that_fail_are_named():
    def failing(price, **changes):
        formula = "(exp(-p/2) + bump*exp(-(p - 12)^2)) * (1 + lure*v) * exp(-theta*v) / 4"
        joining = jq.FormulaJoining(formula, {"bump": 0, "lure": 0, "theta": 1} | changes)
        result = jq.check(jq.Queue(5, jq.Exponential(1), joining), price, KEY, bounds=(1, 20), customers=2000)
        assert result.passed
        return failures(result)

    assert failing(2.0) == set()
    assert failing(2.0, bump=0.5) == {"falls_in_price", "single_peak"}
    assert failing(2.0, theta=0) == {"falls_in_wait", "workload_derivative_bounded"}
    assert failing(2.0, lure=3) >= {"falls_in_wait", "coupling_contracts"}


@pytest.mark.slow
def test_a_gap_fails():
    result = check_planted(3)
    assert "exact" in disagreeing(result)
    assert "continuous_paths" in failures(result)
