"""The routes to the gradient that apply under a timetable, where only means over many paths can agree."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._estimate import mean_of
from jaxqueue._model.price import Price
from jaxqueue._model.queue import Queue
from jaxqueue._model.variable import Variable
from jaxqueue._model.vetting import vetted_case
from jaxqueue._numerics.uniforms import key_words
from jaxqueue._result import fields
from jaxqueue._simulation.driver import run_cases, simulated
from jaxqueue._simulation.estimation.summary import summarise
from jaxqueue._simulation.long_run import long_run
from jaxqueue._simulation.pure import profit
from jaxqueue._simulation.runs import Request
from jaxqueue._validation.verdicts import Comparison, Route, judged

_NUDGE = 0.01  # of the variable: long enough that many customers cross the edge of a period


def compare_over_cycles(
    queue: Queue, price: Price, key: Array, variable: Variable, claim: Any, customers: int, replications: int
) -> Comparison:
    """Returns the means of forward mode, reverse mode and finite differences, each with its verdict."""
    if callable(claim):
        raise ValueError("Under a timetable, derivative must be the gradient that you claim, not a function.")
    words, request = np.asarray(key_words(key)), Request(customers, replications, variable=variable)
    case, value = vetted_case(queue, price, variable), np.asarray(variable.value(queue, price), float)
    (run,) = run_cases([case], request, words)
    ours = summarise(run._replace(case=case), request)
    assert ours.gradient is not None

    def by_reverse_mode(key: Array) -> Array:
        return jax.grad(lambda x: profit(*variable.put(queue, price, x), key, customers=customers))(
            jnp.asarray(value)
        )

    reverse = jax.lax.map(
        by_reverse_mode,
        jax.random.split(jax.random.wrap_key_data(key_words(key), impl="threefry2x32"), replications),
    )

    # Both sides run the same cycles on the same draws. Closed periods stay closed.
    steps = _NUDGE * np.where(value == 0, 0.01 * (variable.name != "arrival_rate"), np.abs(value))
    sides = [
        value + sign * shift.reshape(value.shape) for shift in np.diag(steps.ravel()) for sign in (1, -1)
    ]
    moved = [run._replace(case=vetted_case(*variable.put(queue, price, x), None), batches=1) for x in sides]
    sums = [
        side.sums
        for side in simulated(moved, dataclasses.replace(request, variable=None), words)
        if side.sums
    ]
    profits = np.array([long_run(own.constants, queue.servers, own.totals).profit for own in sums]).T
    differences = (profits[:, ::2] - profits[:, 1::2]) / np.where(steps > 0, 2 * steps, 1).ravel()

    routes = {
        "forward": Route(ours.gradient, agrees=True),
        "reverse": Route(mean_of(np.asarray(reverse))),
        "finite_difference": Route(mean_of(differences.reshape(-1, *value.shape))),
    }
    gradients = judged(queue, price, variable, fields(ours), routes, claim, replications * ours.customers)
    return Comparison(gradients, ours.customers, ours.warmup)
