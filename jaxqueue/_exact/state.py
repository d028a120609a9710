"""The interface that every equation shares: what its solver can be asked, and the state that it returns."""

import abc
import math
from typing import ClassVar, NamedTuple

import numpy as np

from jaxqueue._model.price import Price, entries, price_range
from jaxqueue._model.queue import Queue, profit_rate


class UnsolvableError(ValueError):
    """There is no steady state at this price, or none that the solver can compute."""


class ErrorBudget(NamedTuple):
    """The relative errors of a solution, grouped by what would reduce them."""

    density: np.ndarray  # by cell: there are too few modes for the density
    load: np.ndarray  # by cell: the load is not smooth
    slope: np.ndarray  # by cell: the load's slope in the price is not smooth
    tail: float  # the mesh ends too soon
    rest: float  # rounding, the kernel and the floor, which no finer mesh would mend

    @classmethod
    def undivided(cls, error: float) -> "ErrorBudget":
        """Returns a budget that holds only a total, for an error that nobody will try to reduce."""
        none = np.zeros(0)
        return cls(none, none, none, 0.0, error)

    @property
    def reducible(self) -> float:
        """The part of the error that a finer or longer mesh would reduce."""
        return float((self.density + self.load + self.slope).sum()) + self.tail


class PeriodState(NamedTuple):
    """The long-run means over one period of a cycle, in the user's units."""

    throughput: float
    wait: float  # of those who join in the period
    utilization: float
    unhindered: float  # the share of them who do not wait
    joiners: np.ndarray  # [cell, node]: the share of them that each node of the mesh stands for


class ExactState(NamedTuple):
    """A queue's long-run state at one price, in the user's units. Over a cycle it is the cycle's mean.

    For a queue with a reward, `payment` is the mean reward, and `profit` is the objective.
    """

    throughput: float
    payment: float  # the mean of those who join
    wait: float  # the mean of those who join, which may be infinite
    profit: float
    gradient: np.ndarray  # of profit, in each of the price's entries
    shares: np.ndarray  # of the joiners, by the entry that sets their price
    edges: np.ndarray  # the waits that bound the mesh's cells; none if nobody joins
    unhindered: float  # the share of the joiners who join at the first edge
    joiners: np.ndarray  # [cell, node]: the share of them that each node of the mesh stands for
    errors: ErrorBudget
    no_slope: float = math.nan  # a wait at which H has no slope in the price, so that the gradient is unknown
    periods: tuple[PeriodState, ...] = ()  # the periods that are reported apart; a steady state has none
    reward_size: float | None = None  # the mean absolute reward, if the queue has a reward

    @property
    def error(self) -> float:
        """An estimate of the largest relative error in any figure."""
        return self.errors.reducible + self.errors.rest

    def turnover(self, price: float) -> float:
        """Returns the size of what comes in per unit time at about this price, by which to judge profits."""
        return self.throughput * (price if self.reward_size is None else self.reward_size)


def slope_unit(reward_size: float | None, price: Price) -> float:
    """Returns a typical slope of what a customer brings in the price. It is 1 if that is the price itself."""
    return 1.0 if reward_size is None else (reward_size or 1) / (price_range(price)[1] or 1)


def nobody_joins(queue: Queue, price: Price, error: float = 0.0) -> ExactState:
    """Returns the state when nobody joins an empty queue, which therefore stays empty."""
    zeros, none = np.zeros(np.size(entries(price))), np.zeros(0)
    return ExactState(
        throughput=0.0,
        payment=0.0,
        wait=0.0,
        profit=float(profit_rate(queue, 0.0, 0.0, 0.0)) + 0.0,
        gradient=zeros,
        shares=zeros,
        edges=none,
        unhindered=1.0,
        joiners=none,
        errors=ErrorBudget.undivided(error),
    )


class Accuracy(NamedTuple):
    """How finely an equation is to be solved."""

    tolerance: float  # the relative error to aim for
    kernel_tolerance: float  # the relative error to aim for in approximating the service law
    distribution: bool  # whether the wait's density must be resolved, and not only its integrals


class EquationSolver(abc.ABC):
    """Solves one equation for one queue, at many prices. Each price starts from the mesh of the last."""

    default_tolerance: ClassVar[float]
    distribution_tolerance: ClassVar[float]
    """The tolerance for the distribution of the wait."""
    rough_tolerance: ClassVar[float | None] = None
    """A tolerance at which solving is so much cheaper that a search should begin there, if there is one."""
    slope_caveat: ClassVar[str] = ""
    """What to add to the warning that the gradient disagrees with differences of profit."""

    @abc.abstractmethod
    def __init__(self, queue: Queue, accuracy: Accuracy, like: "EquationSolver | None") -> None:
        """Starts from the mesh of `like`, a solver of a nearby queue, if that is given."""

    @property
    @abc.abstractmethod
    def has_mesh(self) -> bool:
        """Whether a mesh has been chosen, which a solver `like` this one would take over."""

    @abc.abstractmethod
    def solve(self, price: Price, gradient: bool) -> ExactState:
        """Returns the state at this price, or raises UnsolvableError. An unwanted gradient may be NaN."""

    @abc.abstractmethod
    def gradient_error(self, state: ExactState) -> float:
        """Returns the solution's relative error, as far as it bears on the accuracy of the gradient."""
