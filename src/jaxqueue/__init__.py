"""Differentiable simulation and online pricing of queues whose customers balk."""

from jaxqueue._errors import QueueWarning
from jaxqueue._model.joining import CustomJoining, ExponentialJoining, FormulaJoining, PowerJoining
from jaxqueue._model.price import Tariff
from jaxqueue._model.queue import Queue
from jaxqueue._model.service import (
    Deterministic,
    Empirical,
    Exponential,
    Gamma,
    Lognormal,
    Pareto,
    Uniform,
    Weibull,
)

__all__ = [
    "CustomJoining",
    "Deterministic",
    "Empirical",
    "Exponential",
    "ExponentialJoining",
    "FormulaJoining",
    "Gamma",
    "Lognormal",
    "Pareto",
    "PowerJoining",
    "Queue",
    "QueueWarning",
    "Tariff",
    "Uniform",
    "Weibull",
]
