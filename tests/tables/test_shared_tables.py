"""One table for all of a run's prices, against quadrature, closed forms and a table for each window."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import QUEUES
from scipy import integrate
from support import KEY

import jaxqueue as jq
from jaxqueue._tables import choice as joinings

PAPER_3, BOUNDS = QUEUES["paper-3"], (1.0, 60.0)
# With each H, the longest wait at which anyone joins.
SMOOTH_UP_TO_THE_END = {
    "sigmoid(1 - 0.13*p - 0.3*v)": lambda p: np.inf,
    "max(0, 1 - p/40 - v/10)": lambda p: 10 - p / 4,
    "exp(-0.1*p) * (p + 2*v <= 40)": lambda p: 20 - p / 2,
}


def ready(formula, bounds=BOUNDS):
    queue = dataclasses.replace(PAPER_3, joining=formula)
    return queue, joinings.prepared(queue, queue.joining, 10.0, bounds, stays_within=True)


@pytest.mark.slow
@pytest.mark.parametrize("formula", SMOOTH_UP_TO_THE_END)
def test_a_surface_gives_the_integral_its_inverse_and_its_slope_in_the_price(formula):
    queue, (joining, cells, _) = ready(formula)
    assert joining.strips
    assert not cells
    chance = jax.jit(queue.joining.__call__)

    def integral(price, wait):
        end = min(wait, SMOOTH_UP_TO_THE_END[formula](price))
        area = integrate.quad(lambda v: float(chance(price, v)), 0, end, epsabs=1e-13, epsrel=1e-13)[0]
        return area / float(chance(price, 0.0))

    @jax.jit
    def read(price, wait):
        level, slope = jax.jvp(lambda p: joining.curve(p, None).cumulative(wait), (price,), (1.0,))
        return level, slope, joining.curve(price, None).inverse(level)

    rng = np.random.default_rng(0)
    for price, wait in zip([1.001, *rng.uniform(1, 39, 15)], rng.exponential(4, 16), strict=True):
        level, slope, back = map(float, read(price, wait))
        assert level == pytest.approx(integral(price, wait), abs=1e-7)
        difference = (integral(price + 1e-4, wait) - integral(price - 1e-4, wait)) / 2e-4
        assert slope == pytest.approx(difference, abs=1e-6)
        assert integral(price, back) == pytest.approx(level, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["sigmoid(1 - 0.13*p - 0.3*v)", "max(0, 1 - p/40 - v/10)"])
def test_learning_on_a_surface_is_learning_on_a_table_for_each_window(formula):
    class Unbounded(jq.Learner):
        """Its own projection might leave the range, so it gets a table for each window."""

        def project(self, price, weights=None):
            return super().project(price, weights)

    def run(base):
        class Ascent(base):
            def limits(self, price, memory):
                return jq.Limits(time=100.0)

            def decide(self, price, memory, window):
                return price + 5 * window.gradient, memory

        learner = Ascent(joining=queue.joining, bounds=BOUNDS)
        return jq.learn(queue, KEY, bounds=BOUNDS, start=20, method=learner, iterations=10, replications=64)

    queue = ready(formula)[0]
    on_surface, by_window = run(jq.Learner), run(Unbounded)
    assert not on_surface._source.cells
    assert by_window._source.cells
    np.testing.assert_allclose(on_surface.prices, by_window.prices, rtol=1e-5)
    np.testing.assert_array_equal(on_surface.customers, by_window.customers)


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula",
    [
        "exp(-0.1*p) * min(1, 2 - v/3 - p/50) * (v/3 + p/50 < 2)",
        "exp(-0.1*p - 0.2*v) * (1 - 0.5*(v > p/4))",
        "sigmoid(1 - 0.13*p) * sigmoid(1000*(p/4 - v))",
    ],
    ids=["kink", "step", "cliff"],
)
def test_a_function_with_no_accurate_surface_gets_a_table_for_each_window(formula):
    queue, found = ready(formula, (1.0, 40.0))
    assert found.cells
    assert type(found.joining) is type(queue.joining)


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["exp(-0.1*p - 0.2*v)", "exp(-0.1*p - 0.2*v + 0*p*v)"])
def test_a_learner_can_simulate_with_its_own_joining_function(formula):
    class Planner(jq.Learner):
        def limits(self, price, memory):
            return jq.Limits(time=5.0)

        def decide(self, price, memory, window):
            return price + slope(self.joining, price), memory

    def slope(joining, price):
        queue = dataclasses.replace(PAPER_3, joining=joining)
        return jax.grad(lambda p: jq.revenue(queue, p, KEY, customers=200))(jnp.asarray(price))

    queue = dataclasses.replace(PAPER_3, joining=formula)
    learner = Planner(joining=queue.joining, bounds=BOUNDS)
    run = jq.learn(queue, KEY, bounds=BOUNDS, start=20, method=learner, iterations=1, replications=2)
    np.testing.assert_allclose(run.prices[:, 1], 20 + slope(PAPER_3.joining, 20.0), rtol=1e-7)
