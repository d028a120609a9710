"""SPSA's settings, chosen for each example by its true regret."""

import itertools
import warnings

import jax
import numpy as np

import jaxqueue as jq
from experiments.paper.examples import Example
from experiments.paper.spsa import SPSA
from experiments.paper.study import Size

WINDOWS = (80.0, 40.0, 160.0)
GRID = list(
    itertools.product((1, 2, 4, 8, 16, 32, 64), (0.602, 1.0), (0.5, 1, 2, 4, 8), (0.101, 0.25, 0.4), (3, 10))
)
_FINALISTS, _CLOSER_LOOK = 12, 16  # for each window; and how many times more replications they get


def spsa_for(example: Example, window: float, *settings: float) -> SPSA:
    """With about this window, so that whole iterations fill the time that the paper's algorithm takes."""
    return SPSA(example.elapsed / round(example.elapsed / window / 2) / 2, *map(float, settings))


def tune(example: Example, size: Size) -> SPSA:
    """The learner of least regret: the whole grid is screened, and the best are run again on other draws."""

    def regrets(learners: list[SPSA], replications: int, stage: int) -> list[float]:
        options = {
            "bounds": example.scenario.bounds,
            "start": example.scenario.start,
            "horizon": example.elapsed,
        }
        key = jax.random.fold_in(example.key, stage)
        with warnings.catch_warnings(action="ignore", category=jq.QueueWarning):  # of settings that do badly
            study = jq.study(
                example.queue, key, method=learners, replications=replications, progress=False, **options
            )
        return [row.regret.value for row in study.rows]

    finalists = []
    for window in WINDOWS[: size.variants]:
        grid = [spsa_for(example, window, *settings) for settings in GRID[:: size.tuning_stride]]
        finalists += [grid[i] for i in np.argsort(regrets(grid, size.tuning_replications, 1))[:_FINALISTS]]
    return finalists[np.argmin(regrets(finalists, _CLOSER_LOOK * size.tuning_replications, 2))]
