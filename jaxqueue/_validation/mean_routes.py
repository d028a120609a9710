"""The routes to the gradient of a run that sums compensators, where only means over many paths are compared.

That is any run with a timetable, a horizon, a reward, or a price by the count or by a function.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._errors import warn
from jaxqueue._estimate import mean_of
from jaxqueue._model.case import Case, vetted_case
from jaxqueue._model.room import MOST_PLACES
from jaxqueue._model.variable import PRICE
from jaxqueue._numerics.uniforms import key_words
from jaxqueue._result import fields, maximised
from jaxqueue._simulation.driver import run_cases, simulated
from jaxqueue._simulation.estimation.summary import summarise, sums_compensators
from jaxqueue._simulation.long_run import long_run
from jaxqueue._simulation.pure import path_figures
from jaxqueue._simulation.runs import Request
from jaxqueue._simulation.sums import RunSums
from jaxqueue._validation.verdicts import Comparison, Route, judged

_NUDGE = 0.01  # of the variable: long enough that many customers cross the edge of a period or the horizon


def compare_means(case: Case, key: Array, request: Request, claim: Any) -> Comparison:
    """Returns the means of forward mode, reverse mode and finite differences, each with its verdict."""
    queue, price, clock, variable = case.queue, case.price, case.clock, request.variable or PRICE
    if callable(claim):
        raise ValueError(
            "Under a timetable, a horizon, an objective, a price function or a price by the count, derivative must be the gradient "
            "that you claim, not a function."
        )
    words, value = np.asarray(key_words(key)), np.asarray(variable.value(queue, price), float)
    (run,) = run_cases([case], request, words)
    if run.is_closed:
        raise ValueError("Nobody joins before the horizon, so there is no path to check. Lengthen it.")
    ours = summarise(run._replace(case=case), request, "paper")[0]
    assert ours.gradient is not None
    for doubt in case.rise_doubts():
        warn(doubt)

    room = run.case.room  # which the run did not outgrow, though others on new draws might
    places = room and min(room.places * (1 + room.may_overflow), MOST_PLACES)

    def by_reverse_mode(key: Array) -> Array:
        warmup = None if sums_compensators(case) else run.warmup

        def objective(x: Array) -> Array:
            moved, charged = variable.put(queue, price, x)
            found = path_figures(
                moved, charged, key, clock, request.customers, warmup, request.workload, None, places
            )
            return found.objective

        return jax.grad(objective)(jnp.asarray(value))

    keys = jax.random.split(
        jax.random.wrap_key_data(key_words(key), impl="threefry2x32"), request.replications
    )
    reverse = jax.lax.map(by_reverse_mode, keys)

    # Both sides run equally long on the same draws. Closed periods stay closed. They keep the gradient,
    # since running it takes less time than compiling a kernel without it.
    steps = _NUDGE * np.where(value == 0, 0.01 * (variable.name != "arrival_rate"), np.abs(value))
    sides = [
        value + sign * shift.reshape(value.shape) for shift in np.diag(steps.ravel()) for sign in (1, -1)
    ]
    moved = [
        run._replace(case=vetted_case(*variable.put(queue, price, x), None, clock, room), batches=1)
        for x in sides
    ]
    sums = [side.sums for side in simulated(moved, request, words) if side.sums]
    profits = np.array([_objective_by_replication(own, queue.servers) for own in sums]).T
    differences = (profits[:, ::2] - profits[:, 1::2]) / np.where(steps > 0, 2 * steps, 1).ravel()

    routes = {
        "forward": Route(ours.gradient, agrees=True),
        "reverse": Route(mean_of(np.asarray(reverse))),
        "finite_difference": Route(mean_of(differences.reshape(-1, *value.shape))),
    }
    figures, counted = (
        fields(ours) | {"profit": maximised(ours)},
        request.replications * max(ours.customers, 1),
    )
    gradients = judged(
        queue, price, variable, figures, routes, claim, counted, has_exact=not clock.has_horizon
    )
    return Comparison(gradients, ours.customers, ours.warmup)


def _objective_by_replication(sums: RunSums, servers: int) -> np.ndarray:
    return long_run(sums.constants, servers, jax.tree.map(lambda x: x / sums.lengths, sums.totals)).objective
