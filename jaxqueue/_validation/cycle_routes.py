"""The routes to the gradient that apply under a timetable, where only means over many paths can agree."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._estimate import Estimate, mean_of
from jaxqueue._model.price import Price
from jaxqueue._model.queue import Queue
from jaxqueue._model.variable import Variable
from jaxqueue._model.vetting import vetted_case
from jaxqueue._numerics.uniforms import key_words
from jaxqueue._result import fields
from jaxqueue._simulation.estimation.summary import summarise
from jaxqueue._simulation.long_run import long_run
from jaxqueue._simulation.periodic.kernel import cycle_sums, pace_on_host
from jaxqueue._simulation.pure import profit
from jaxqueue._simulation.runs import run_cycles
from jaxqueue._simulation.simulation import Simulation
from jaxqueue._simulation.sums import Design
from jaxqueue._validation.routes import Gradient, judged

_NUDGE = 0.01  # of the variable: long enough that many customers cross the edge of a period


def compare_over_cycles(
    queue: Queue, price: Price, key: Array, variable: Variable, claim: Any, customers: int, replications: int
) -> tuple[dict[str, Gradient], Simulation]:
    """With the run that forward mode made."""
    if callable(claim):
        raise ValueError("Under a timetable, derivative must be the gradient that you claim, not a function.")
    case, words = vetted_case(queue, price, variable), np.asarray(key_words(key))
    (run,) = run_cycles(
        [case], words, Design(customers, replications, 0, 1, 0.0, False, variable, None), None, False
    )
    ours, value = summarise(case, run, None, 0), np.asarray(variable.value(queue, price), float)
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
    cases = [vetted_case(*variable.put(queue, price, x), None) for x in sides]
    design = dataclasses.replace(run.design, variable=None, batches=1)
    sums = cycle_sums(cases, [pace_on_host(case)] * len(cases), words, [design] * len(cases), False)
    profits = np.array([long_run(own.constants, queue.servers, own.totals).profit for own in sums]).T
    differences = (profits[:, ::2] - profits[:, 1::2]) / np.where(steps > 0, 2 * steps, 1).ravel()

    found: dict[str, tuple[Estimate, bool | None]] = {
        "forward": (ours.gradient, True),
        "reverse": (mean_of(np.asarray(reverse)), None),
        "finite_difference": (mean_of(differences.reshape(-1, *value.shape)), None),
    }
    return judged(queue, price, variable, fields(ours), found, claim, replications * ours.customers), ours
