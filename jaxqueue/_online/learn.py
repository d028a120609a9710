"""`learn` and `study`: online learners against a simulated queue, many times over."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqueue._defaults import REPLICATIONS
from jaxqueue._errors import warn
from jaxqueue._learners.builtin.paper import Schedule
from jaxqueue._learners.contract import Learner
from jaxqueue._model.parameters import price_bounds, whole
from jaxqueue._model.price import Tariff, is_same_kind, one_for_all, starting_price
from jaxqueue._model.queue import Queue, calls_library, require_queue
from jaxqueue._model.support import is_solvable, price_form, refusal
from jaxqueue._model.timetable import Timetable
from jaxqueue._model.vetting import range_prices, vet
from jaxqueue._numerics.uniforms import key_words
from jaxqueue._online.engine.driver import LearnerTrial, compile_ahead, run_trials
from jaxqueue._online.report.outcome import Learning, Study
from jaxqueue._online.report.regret import yardstick_for
from jaxqueue._online.report.summary import summarise
from jaxqueue._online.trials import default_horizon, require_feasible, trial_of, with_room
from jaxqueue._optimum.best_price import best_price
from jaxqueue._parallel.workers import alongside
from jaxqueue._simulation.simulate import MOST_CASES, MOST_REPLICATIONS

if TYPE_CHECKING:
    import optax


def learn(
    queue: Queue,
    key: Array,
    *,
    bounds: tuple[float, float],
    start: ArrayLike | Tariff | Timetable | None = None,
    waits: Sequence[float] | None = None,
    method: str | Learner | None = None,
    iterations: int | None = None,
    horizon: float | None = None,
    step: str | float | Schedule | None = None,
    window: str | float | Schedule | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    replications: int = REPLICATIONS,
    progress: bool = True,
    starts: Sequence[float] | None = None,
    counts: Sequence[float] | None = None,
) -> Learning:
    """Learn the best price online, from an empty queue, seeing only the customers who join.

    Args:
        bounds: The lowest and the highest price.
        start: The first price; by default the middle of the bounds.
        waits: Learn a tariff, with a price at each of these quoted waits.
        starts: Learn a timetable, with a price from each of these times of the arrival rate's cycle. Under
            any timetable the queue opens at the time 0, and windows are whole cycles.
        counts: Learn a tariff with a price at each of these numbers in the system, which is free to fall.
        method: Any `Learner`, or a built-in one's name as for `make_learner`.
        step: As for `make_learner`.
        window: As for `make_learner`.
        optimizer: As for `make_learner`.
        iterations: How many windows to run. By default 100, for the method "paper".
        horizon: How much time to run for, in place of `iterations`. By default, for every method but
            "paper", the time that 20,000 customers take at the best price.
        progress: Whether a long run reports on standard error.
    """
    settings = {"start": start, "method": method, "step": step, "window": window, "optimizer": optimizer}
    return _run(
        queue, key, bounds, (waits, starts, counts), [settings], iterations, horizon, replications, progress
    )[0]


def study(
    queue: Queue,
    key: Array,
    *,
    bounds: tuple[float, float],
    start: Any = None,
    waits: Sequence[float] | None = None,
    method: Any = None,
    iterations: int | None = None,
    horizon: float | None = None,
    step: Any = None,
    window: Any = None,
    optimizer: Any = None,
    replications: int = REPLICATIONS,
    progress: bool = True,
    starts: Sequence[float] | None = None,
    counts: Sequence[float] | None = None,
) -> Study:
    """Run `learn` over a grid of settings, on common random numbers.

    Any of `start`, `method`, `step`, `window` and `optimizer` may be a list, and every combination is run.
    Learners that differ only in their numbers share the lanes and one compilation.
    """
    given = {"start": start, "method": method, "step": step, "window": window, "optimizer": optimizer}
    axes = {name: _listed(values) for name, values in given.items()}
    whole(
        "The number of combinations",
        np.prod([len(values) for values in axes.values()], dtype=float),
        1,
        MOST_CASES,
    )
    grid = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    rows = _run(
        queue, key, bounds, (waits, starts, counts), grid, iterations, horizon, replications, progress
    )
    varied = [name for name, values in axes.items() if len(values) > 1]
    return Study(tuple(rows), tuple({name: settings[name] for name in varied} for settings in grid))


def _listed(values: Any) -> list[Any]:
    """Returns the values along one axis of a study's grid, from a list, an array or a single value."""
    if isinstance(values, np.ndarray | Array) and values.ndim:
        return np.asarray(values).tolist()
    return list(values) if type(values) in (list, tuple, range) else [values]  # an optimizer is a named tuple


def _has_own_projection(method: Any) -> bool:
    """Returns whether the method is a learner that overrides `project`, and so may leave the bounds."""
    return isinstance(method, Learner) and type(method).project is not Learner.project


def _searched(queue: Queue, trial: LearnerTrial) -> Queue:
    """Returns the queue whose best price is sought. A simulated search reuses a gradient learner's table."""
    true, believed = trial.joinings
    is_shared = true is None and not is_solvable(queue, trial.start) and one_for_all(trial.start) is not None
    return dataclasses.replace(queue, joining=believed) if is_shared else queue


def _run(
    queue: Queue,
    key: Array,
    bounds: tuple[float, float],
    kind: tuple[Any, Any, Any],  # the waits, the starts and the counts
    grid: list[dict[str, Any]],
    iterations: int | None,
    horizon: float | None,
    replications: int,
    progress: bool,
) -> list[Learning]:
    """Checks and runs each combination of settings in the grid, and returns a result for each."""
    bounds, words = price_bounds(bounds), np.asarray(key_words(key))
    replications = whole("replications", replications, 1, MOST_REPLICATIONS)
    require_queue(queue)
    form = price_form(queue.arrival_rate, *kind)
    grid = [settings | {"start": starting_price(settings["start"], form, bounds)} for settings in grid]
    first = grid[0]["start"]
    if any(not is_same_kind(settings["start"], first) for settings in grid):
        raise ValueError("The starts must be all numbers, or all tariffs or timetables of one kind.")
    vet(queue, [*(settings["start"] for settings in grid), *range_prices(bounds, first)])
    stays_within = not any(_has_own_projection(settings["method"]) for settings in grid)
    trials = [trial_of(queue, bounds, stays_within, iterations, horizon, **settings) for settings in grid]

    trials = with_room(queue, trials, bounds)
    is_known = not refusal("search by simulation", queue.arrival_rate, first) or is_solvable(queue, first)
    searched = _searched(queue, trials[0])
    # A search by simulation or over a cycle takes seconds, in which the learners can be compiled.
    is_slow = is_known and (not is_solvable(queue, first) or trials[0].learner._shortest_window(first) > 0)
    is_own_code = not (calls_library(queue) or any(trial.learner._runs_foreign_code() for trial in trials))
    with alongside(
        functools.partial(compile_ahead, queue, trials, words, replications), is_slow and is_own_code
    ):
        found = (
            best_price(searched, bounds, first, key=key, progress=progress, remember=True)
            if is_known
            else None
        )
        best, curve = (found.optimum(), found.curve()) if found else (None, None)
    usual = default_horizon(queue, best, first)
    trials = [t if t.iterations or t.horizon else t._replace(horizon=usual) for t in trials]
    require_feasible(queue, trials, replications)
    records = run_trials(queue, trials, words, replications, progress)
    customers = max(own["customers"].sum(dtype=float) for own in records)
    yardstick = yardstick_for(searched, key, best, curve, customers) if best and curve else None
    rows = [
        summarise(queue, trial, words, own, yardstick) for trial, own in zip(trials, records, strict=True)
    ]
    if len(doubted := [row for row in rows if row.warnings]) > 1:
        warn(f"{len(doubted)} of the {len(rows)} rows have warnings. The first: {doubted[0].warnings[0]}")
    for message in doubted[0].warnings if len(doubted) == 1 else ():
        warn(message)
    return rows
