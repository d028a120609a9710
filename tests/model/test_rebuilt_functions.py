"""A user's code means what it computed when the queue or the run was made, and no cache confuses two."""

import copy
import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, assert_within

import jaxqueue as jq

GRID, HELPERS = np.linspace(0, 1, 3), {}


def by_jit(values):
    return jax.jit(lambda x: jnp.interp(x, GRID, values))


def by_branch(values):
    return jax.jit(lambda x: jax.lax.cond(x >= 0, by_jit(values), jnp.zeros_like, x))


def by_callback(values):
    def call(x):
        return np.interp(x, GRID, values)

    def helper(x):
        shape = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(call, shape, jax.lax.stop_gradient(x), vmap_method="expand_dims")

    return helper


def joining(p, v):
    return HELPERS["share"](p / 100)


def mm1_wait(rate, mean):
    return rate * mean**2 / (1 - rate * mean)


@pytest.mark.parametrize("wrap", [by_jit, by_branch, by_callback])
def test_a_joining_function_whose_helper_was_rebuilt(wrap):
    queues = {}
    for share in (0.25, 0.5):
        HELPERS["share"] = wrap(np.full(3, share))
        queues[share] = jq.Queue(1, jq.Exponential(1), joining)
        assert jq.solve(queues[share], 1).mean_wait == pytest.approx(mm1_wait(share, 1))
    assert jq.solve(queues[0.25], 1).mean_wait == pytest.approx(mm1_wait(0.25, 1))


def test_a_derivative_rule_that_was_mended():
    def slope(factor):
        HELPERS["share"] = jax.custom_jvp(lambda x: jnp.exp(-x))
        HELPERS["share"].defjvps(lambda dx, y, x: -factor * y * dx)
        function = jq.CustomJoining(joining)
        return jax.jit(jax.grad(lambda p, h: h(p, 0.0)))(0.0, function), function

    (wrong, first), (right, second) = slope(2), slope(1)
    assert (wrong, right) == pytest.approx((-0.02, -0.01))
    assert jax.tree.structure(first) != jax.tree.structure(second)


class Stretched(jq.Service):
    def quantile(self, q):
        return -jnp.log1p(-q) * HELPERS["mean"](q)


def test_a_service_law_whose_helper_was_rebuilt():
    HELPERS["mean"], queues = by_jit(np.full(3, 0.25)), {}
    law = Stretched()
    for mean, given in ((0.25, Stretched), (0.5, Stretched), (0.75, lambda: law)):
        HELPERS["mean"] = by_jit(np.full(3, mean))
        queues[mean] = jq.Queue(1, given(), jq.ExponentialJoining(0, 0))
    for mean, queue in queues.items():  # each is first used after all were made
        again = dataclasses.replace(copy.deepcopy(queue), holding_cost=1)
        assert jq.solve(again, 1).mean_wait == pytest.approx(mm1_wait(1, mean))
    assert_within(jq.simulate(queues[0.5], 1, KEY, gradient=False).mean_wait, mm1_wait(1, 0.5))
    assert pickle.loads(pickle.dumps(queues[0.75])).service.mean == pytest.approx(0.75)


class Stepper(jq.Learner):
    def limits(self, price, memory):
        return jq.Limits()

    def decide(self, price, memory, window):
        return price + HELPERS["step"](0.5), memory


def test_a_learner_whose_helper_was_rebuilt():
    queue = jq.load_scenario("paper-3").queue
    for step in (1.0, 2.0):
        HELPERS["step"] = by_jit(np.full(3, step))
        with pytest.warns(jq.QueueWarning, match="below the best profit"):
            run = jq.learn(
                queue, KEY, bounds=(1, 60), start=1, method=Stepper(), iterations=3, replications=1
            )
        assert run.final_price.mean == 1 + 3 * step


class Halved(jq.ExponentialJoining):
    def __call__(self, price, wait):
        return super().__call__(price, wait) / 2


class Doubled(jq.PowerJoining):
    def __call__(self, price, wait):
        return super().__call__(price, wait) * 2


def test_a_subclass_that_overrides_the_call_is_followed_and_vetted():
    queue, twin = (
        jq.Queue(rate, jq.Exponential(2), family(0.1, 0.5))
        for rate, family in ((8, Halved), (4, jq.ExponentialJoining))
    )
    exact = jq.solve(twin, 10, wrt="joining.theta2")
    found = jq.simulate(queue, 10, KEY, wrt="joining.theta2")
    assert_within(found.revenue, exact.revenue)
    assert_within(found.gradient, exact.gradient)
    assert queue.joining.theta2 == 0.5
    with pytest.raises(ValueError, match="probability from 0 to 1"):
        jq.solve(jq.Queue(8, jq.Exponential(2), Doubled(0.1, 0.5)), 1)


class Slow(jq.Exponential):
    def sampler(self):
        return lambda survival: 2 * super(Slow, self).sampler()(survival)


class Fixed(jq.Exponential):
    variance = 0.0

    def sampler(self):
        return lambda survival: self.mean + 0 * survival

    def survival(self, times):
        return np.where(times < self.mean, 1.0, 0.0)


class Flat(jq.Tariff):
    def __call__(self, wait):
        return 0 * wait


def test_other_subclasses_are_not_taken_for_their_parents():
    with pytest.raises(ValueError, match="its quantile function has the mean 2"):
        jq.Queue(0.1, Slow(1), "1")
    with pytest.raises(ValueError, match="no exact answer for 2 servers"):
        jq.solve(jq.Queue(1, Fixed(1), "1", servers=2), 1)
    with pytest.raises(ValueError, match="Flat overrides __call__"):
        Flat([0, 1], [1, 2])
