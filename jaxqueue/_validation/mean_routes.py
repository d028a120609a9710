"""The routes to the gradient of a run that sums compensators, where only means over many paths are compared.

That is any run with a timetable, a horizon, a reward, or a price by the count or by a function.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._errors import warn
from jaxqueue._estimate import mean_of
from jaxqueue._model.case import Case, vetted_case
from jaxqueue._model.description import description_of
from jaxqueue._model.queue import calls_library
from jaxqueue._model.room import MOST_PLACES
from jaxqueue._model.variable import PRICE
from jaxqueue._numerics.host import host_jit
from jaxqueue._numerics.uniforms import key_words
from jaxqueue._parallel.workers import alongside
from jaxqueue._result import fields, maximised
from jaxqueue._simulation.driver import simulated, simulator_for
from jaxqueue._simulation.estimation.summary import summarise, sums_compensators
from jaxqueue._simulation.long_run import long_run
from jaxqueue._simulation.pure import path_figures
from jaxqueue._simulation.runs import Request, Run
from jaxqueue._simulation.sums import RunSums
from jaxqueue._validation.verdicts import Comparison, Route, judged

_BRIEF = 3 * 10**6  # so few customers, over all runs, take less time than optimising a kernel does
_NUDGE = 0.01  # of the variable: long enough that many customers cross the edge of a period or the horizon


def compare_means(case: Case, key: Array, request: Request, claim: Any) -> Comparison:
    """Returns the means of forward mode, reverse mode and finite differences, each with its verdict."""
    queue, price, clock, variable = case.queue, case.price, case.clock, request.variable or PRICE
    if callable(claim):
        raise ValueError(
            "Under a timetable, a horizon, an objective, a price function or a price by the count, "
            "derivative must be the gradient that you claim, not a function."
        )
    words, value = np.asarray(key_words(key)), np.asarray(variable.value(queue, price), float)
    (run,) = simulator_for(case).planned([case], request)
    if run.is_closed:
        raise ValueError("Nobody joins before the horizon, so there is no path to check. Lengthen it.")
    for doubt in case.rise_doubts():
        warn(doubt)
    counted: float = request.replications * request.customers
    if clock.has_horizon:
        counted = request.replications * description_of(queue, price).willing_rate() * float(clock.horizon)
    request = dataclasses.replace(request, is_brief=counted * (1 + 2 * value.size) <= _BRIEF)
    by_reverse_mode = functools.partial(_reverse_mode, case, key, request, run.warmup)
    with alongside(by_reverse_mode, not calls_library(queue)) as reverse_mode:
        (run,) = simulated([run], request, words)
        ours = summarise(run._replace(case=case), request, "paper")[0]
        differences, reverse = _differences(case, run, request, words), reverse_mode()
    assert ours.gradient is not None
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


def _reverse_mode(case: Case, key: Array, request: Request, warmup: int) -> Array:
    """Returns each replication's gradient by reverse mode, through the pure functions."""
    variable, room = request.variable or PRICE, case.room
    places = min(room.places * (1 + 3 * room.may_overflow), MOST_PLACES) if room else None  # it cannot grow
    sizes = (request.customers, None if sums_compensators(case) else warmup, request.workload, None, places)

    def objective(x: Array, key: Array) -> Array:
        return path_figures(*variable.put(case.queue, case.price, x), key, case.clock, *sizes).objective

    keys = jax.random.split(
        jax.random.wrap_key_data(key_words(key), impl="threefry2x32"), request.replications
    )
    value = jnp.asarray(variable.value(case.queue, case.price), float)
    each_key = functools.partial(jax.lax.map, functools.partial(jax.grad(objective), value))
    return host_jit(each_key, brief=request.is_brief).jitted(keys)  # a closure, which no cache may keep


def _differences(case: Case, run: Run, request: Request, words: np.ndarray) -> np.ndarray:
    """Returns each replication's central differences, of runs as long as this one and on its draws.

    They keep the gradient, since running it takes less time than compiling a kernel without it.
    """
    variable = request.variable or PRICE
    value = np.asarray(variable.value(case.queue, case.price), float)
    at_zero = 0.01 * (variable.name != "arrival_rate")  # closed periods stay closed
    steps = _NUDGE * np.where(value == 0, at_zero, np.abs(value))
    sides = [
        value + sign * shift.reshape(value.shape) for shift in np.diag(steps.ravel()) for sign in (1, -1)
    ]
    cases = [
        vetted_case(*variable.put(case.queue, case.price, x), None, case.clock, run.case.room) for x in sides
    ]
    moved = [run._replace(case=side, batches=1) for side in cases]
    sums = [side.sums for side in simulated(moved, request, words) if side.sums]
    profits = np.array([_objective_by_replication(own, case.queue.servers) for own in sums]).T
    return (profits[:, ::2] - profits[:, 1::2]) / np.where(steps > 0, 2 * steps, 1).ravel()


def _objective_by_replication(sums: RunSums, servers: int) -> np.ndarray:
    return long_run(sums.constants, servers, jax.tree.map(lambda x: x / sums.lengths, sums.totals)).objective
