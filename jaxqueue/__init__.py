"""Differentiable simulation and online pricing of queues whose customers balk."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

# JAX is slow to load, so each public name is imported from its module when it is first used.
_NAMES_BY_MODULE = {
    "_advising.advice": "Advice",
    "_advising.advise": "advise",
    "_errors": "QueueWarning",
    "_estimate": "Estimate",
    "_exact.solution": "Solution",
    "_fitting.fit": "fit",
    "_fitting.report.result": "Fit",
    "_learners.contract": "Learner",
    "_learners.running.live": "LearnerState",
    "_learners.methods": "make_learner",
    "_learners.window": "Limits Window",
    "_logs.log": "Log",
    "_logs.read": "read_log",
    "_model.joining.families": "CustomJoining ExponentialJoining FormulaJoining PowerJoining",
    "_model.service.law": "Service",
    "_model.price": "Tariff",
    "_model.queue": "Queue",
    "_model.service.families": (
        "Deterministic Empirical Exponential Gamma Hyperexponential Lognormal Normal Pareto Triangular "
        "Uniform Weibull"
    ),
    "_model.timetable": "Timetable",
    "_online.learn": "learn study",
    "_online.report.outcome": "Learning Study",
    "_optimum.optimum": "Optimum",
    "_optimum.solve": "solve",
    "_optimum.staff": "Staffing staff",
    "_scenario.scenario": "Scenario load_scenario",
    "_simulation.pure": "figures profit replay revenue",
    "_simulation.simulate": "simulate sweep",
    "_simulation.simulation": "Simulation Sweep",
    "_simulation.step": "Path",
    "_validation.check": "Check check",
}

# Type checkers, editors and the API reference read the same from here.
if TYPE_CHECKING:
    from jaxqueue._advising.advice import Advice
    from jaxqueue._advising.advise import advise
    from jaxqueue._errors import QueueWarning
    from jaxqueue._estimate import Estimate
    from jaxqueue._exact.solution import Solution
    from jaxqueue._fitting.fit import fit
    from jaxqueue._fitting.report.result import Fit
    from jaxqueue._learners.contract import Learner
    from jaxqueue._learners.methods import make_learner
    from jaxqueue._learners.running.live import LearnerState
    from jaxqueue._learners.window import Limits, Window
    from jaxqueue._logs.log import Log
    from jaxqueue._logs.read import read_log
    from jaxqueue._model.joining.families import (
        CustomJoining,
        ExponentialJoining,
        FormulaJoining,
        PowerJoining,
    )
    from jaxqueue._model.price import Tariff
    from jaxqueue._model.queue import Queue
    from jaxqueue._model.service.families import (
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
    from jaxqueue._model.service.law import Service
    from jaxqueue._model.timetable import Timetable
    from jaxqueue._online.learn import learn, study
    from jaxqueue._online.report.outcome import Learning, Study
    from jaxqueue._optimum.optimum import Optimum
    from jaxqueue._optimum.solve import solve
    from jaxqueue._optimum.staff import Staffing, staff
    from jaxqueue._scenario.scenario import Scenario, load_scenario
    from jaxqueue._simulation.pure import figures, profit, replay, revenue
    from jaxqueue._simulation.simulate import simulate, sweep
    from jaxqueue._simulation.simulation import Simulation, Sweep
    from jaxqueue._simulation.step import Path
    from jaxqueue._validation.check import Check, check
else:

    def __getattr__(name: str) -> Any:
        for module, names in _NAMES_BY_MODULE.items():
            if name in names.split():
                globals()[name] = getattr(importlib.import_module(f"jaxqueue.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module 'jaxqueue' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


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
