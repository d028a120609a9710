"""Differentiable simulation and online pricing of queues whose customers balk."""

import functools
import importlib
from typing import TYPE_CHECKING, Any

# These imports are not run here. Each is made when its name is first used, since JAX is slow to load.
if TYPE_CHECKING:
    from jaxqueue._advising.advice import Advice
    from jaxqueue._advising.advise import advise
    from jaxqueue._errors import QueueWarning
    from jaxqueue._estimate import Estimate
    from jaxqueue._exact.solution import Solution
    from jaxqueue._exact.solve import solve
    from jaxqueue._fitting.fit import fit
    from jaxqueue._fitting.fit_result import Fit
    from jaxqueue._learners.contract import Learner
    from jaxqueue._learners.live import LearnerState
    from jaxqueue._learners.methods import make_learner
    from jaxqueue._learners.window import Limits, Window
    from jaxqueue._logs.log import Log
    from jaxqueue._logs.read import read_log
    from jaxqueue._model.joining import CustomJoining, ExponentialJoining, FormulaJoining, PowerJoining
    from jaxqueue._model.law import Service
    from jaxqueue._model.price import Tariff
    from jaxqueue._model.queue import Queue
    from jaxqueue._model.service import (
        Deterministic,
        Empirical,
        Exponential,
        Gamma,
        Hyperexponential,
        Lognormal,
        Normal,
        Pareto,
        Triangular,
        Uniform,
        Weibull,
    )
    from jaxqueue._model.timetable import Timetable
    from jaxqueue._online.learn import learn, study
    from jaxqueue._online.outcome import Learning, Study
    from jaxqueue._optimum.optimum import Optimum
    from jaxqueue._optimum.staff import Staffing, staff
    from jaxqueue._scenario.scenario import Scenario, load_scenario
    from jaxqueue._simulation.pure import figures, profit, replay, revenue
    from jaxqueue._simulation.simulate import simulate, sweep
    from jaxqueue._simulation.simulation import Simulation, Sweep
    from jaxqueue._simulation.step import Path
    from jaxqueue._validation.check import Check, check
else:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'jaxqueue' has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(_modules()[name]), name)
        return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


@functools.cache
def _modules() -> dict[str, str]:
    """The module of each name, read from the imports above."""
    import ast
    import inspect

    nodes = ast.walk(ast.parse(inspect.getsource(importlib.import_module(__name__))))
    imports = (node for node in nodes if isinstance(node, ast.ImportFrom))
    return {alias.name: str(node.module) for node in imports for alias in node.names}


__all__ = [
    "Advice",
    "Check",
    "CustomJoining",
    "Deterministic",
    "Empirical",
    "Estimate",
    "Exponential",
    "ExponentialJoining",
    "Fit",
    "FormulaJoining",
    "Gamma",
    "Hyperexponential",
    "Learner",
    "LearnerState",
    "Learning",
    "Limits",
    "Log",
    "Lognormal",
    "Normal",
    "Optimum",
    "Pareto",
    "Path",
    "PowerJoining",
    "Queue",
    "QueueWarning",
    "Scenario",
    "Service",
    "Simulation",
    "Solution",
    "Staffing",
    "Study",
    "Sweep",
    "Tariff",
    "Timetable",
    "Triangular",
    "Uniform",
    "Weibull",
    "Window",
    "advise",
    "check",
    "figures",
    "fit",
    "learn",
    "load_scenario",
    "make_learner",
    "profit",
    "read_log",
    "replay",
    "revenue",
    "simulate",
    "solve",
    "staff",
    "study",
    "sweep",
]
