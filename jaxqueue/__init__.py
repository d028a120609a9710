"""Differentiable simulation and online pricing of queues whose customers balk."""

import functools
import importlib
from typing import TYPE_CHECKING, Any

# These imports are not run here. Each is made when its name is first used, since JAX is slow to load.
if TYPE_CHECKING:
    from jaxqueue._advising.advise import Advice, advise
    from jaxqueue._errors import QueueWarning
    from jaxqueue._exact.solve import Solution, solve
    from jaxqueue._fitting.fit import fit
    from jaxqueue._fitting.fit_result import Fit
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
    from jaxqueue._pricing.learn import learn
    from jaxqueue._pricing.learner import Learner, LearnerState
    from jaxqueue._pricing.learning import Learning
    from jaxqueue._pricing.methods import make_learner
    from jaxqueue._pricing.optimum import Optimum, Staffing, staff
    from jaxqueue._scenario.scenario import Scenario, load_scenario
    from jaxqueue._simulation.estimators import Estimate
    from jaxqueue._simulation.pure import profit, replay, revenue
    from jaxqueue._simulation.simulate import Simulation, Sweep, simulate, sweep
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
    "Sweep",
    "Tariff",
    "Triangular",
    "Uniform",
    "Weibull",
    "advise",
    "check",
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
    "sweep",
]
