import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqueue as jq

RATE = jq.Timetable(24, [0, 12], [1, 3])
CASES = {"constant": (None, 10.0), "timetable": (RATE, jq.Timetable(24, [0, 12], [10.0, 10.0]))}


def prices_after(case, gradients):
    """The first entry of the price after each of some windows that differ only in their gradients."""
    rate, start = CASES[case]
    learner = jq.make_learner(jq.ExponentialJoining(0.1, 0.2), bounds=(1, 60), arrival_rate=rate)
    ones = jnp.ones_like(jax.tree.leaves(start)[0])
    by_price = None if rate is None else 5 * ones

    def decide(carry, gradient):
        window = jq.Window(24.0, 10, 100.0, 1.0, 5.0, 4.0, gradient * ones, by_price, None, False, by_price)
        price, memory = learner.decide(*carry, window)
        return (price, memory), jax.tree.leaves(price)[0].ravel()[0]

    state = learner.init(start)
    return np.asarray(jax.lax.scan(decide, (state.price, state.memory), jnp.array(gradients))[1])


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("gradient", [np.nan, np.inf])
def test_a_gradient_that_is_never_finite_makes_the_price_nan_before_it_creeps_far(case, gradient):
    prices = prices_after(case, [gradient] * 60)
    assert 10 < prices[0] < np.nanmax(prices) < 10.07
    assert np.isnan(prices[-1])


@pytest.mark.parametrize("case", CASES)
def test_a_gradient_that_is_missing_now_and_then_is_stepped_over(case):
    assert np.isfinite(prices_after(case, [np.nan, 0.01] * 30)).all()
