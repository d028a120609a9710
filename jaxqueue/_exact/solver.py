"""`Solver`: a queue's exact state at any price, by whichever equation `_model/support.py` picks for it."""

import math
from collections.abc import Hashable

import numpy as np

from jaxqueue._exact.line.birth_death import BirthDeathSolver
from jaxqueue._exact.line.embedded import EmbeddedSolver
from jaxqueue._exact.line.solver import LineSolver
from jaxqueue._exact.periodic.solver import PeriodicSolver
from jaxqueue._exact.state import Accuracy, EquationSolver, ExactState, UnsolvableError, nobody_joins
from jaxqueue._exact.steady.solver import LossSolver, SteadySolver
from jaxqueue._model.price import Price, describe, entries, follows_count, follows_wait, with_entries
from jaxqueue._model.queue import Queue, mean_rate
from jaxqueue._model.reward import reward_of
from jaxqueue._model.support import Equation, equation_for, regime_of, require_count_in_vain, require_equation

_SOLVERS: dict[Equation, type[EquationSolver]] = {
    Equation.LEVEL_CROSSING: SteadySolver,
    Equation.ERLANG_LOSS: LossSolver,
    Equation.FORWARD: PeriodicSolver,
    Equation.BIRTH_DEATH: BirthDeathSolver,
    Equation.EMBEDDED_CHAIN: EmbeddedSolver,
}
_UNRELIABLE = 0.01  # with a larger error the estimate of the error is itself in doubt


def solver_type(queue: Queue, price: Price = None) -> type[EquationSolver]:
    """Returns the class that solves the queue at prices of this kind. Refuses a queue with no equation."""
    return _SOLVERS[require_equation(queue, price)]


def default_tolerance(queue: Queue, price: Price = None) -> float:
    """Returns the relative error to aim for at prices of this kind, if the user names none."""
    return solver_type(queue, price).default_tolerance


class Solver:
    """The exact long-run states of one queue. Call it with a price.

    Keep one solver for many prices: each first tries the mesh of the last, which saves most of the work.

    Args:
        tolerance: The relative error to aim for.
        lenient: Give a price that has no answer a profit of -inf, instead of raising UnsolvableError.
        distribution: Resolve the wait's density itself, which takes more cells than its integrals do.
        like: The solver of a nearby queue. This one starts from its mesh and approximates the service law as
            it does, so that their answers can be subtracted.
    """

    def __init__(
        self,
        queue: Queue,
        tolerance: float,
        *,
        lenient: bool = False,
        distribution: bool = False,
        like: "Solver | None" = None,
    ) -> None:
        _require_sane_units(queue)
        self.queue, self.tolerance, self.lenient = queue, tolerance, lenient
        kernel_tolerance = like._accuracy.kernel_tolerance if like else tolerance
        self._accuracy: Accuracy = Accuracy(tolerance, kernel_tolerance, distribution)
        # The kind of price can change the equation, as a timetable does at a constant rate.
        self._by_kind: dict[Hashable, EquationSolver] = {}
        self._like: dict[Hashable, EquationSolver] = dict(like._by_kind) if like else {}

    def __call__(self, price: Price, *, gradient: bool = True) -> ExactState:
        """Returns the state at this price. Without `gradient`, the state's gradient is NaN."""
        return (self.attempt if self.lenient else self._reliable_state)(price, gradient=gradient)

    def attempt(self, price: Price, *, gradient: bool = True) -> ExactState:
        """Returns the state at this price, or one with a profit of -inf if the price has no exact answer."""
        try:
            return self._reliable_state(price, gradient=gradient)
        except (UnsolvableError, np.linalg.LinAlgError):
            return nobody_joins(self.queue, price)._replace(profit=-np.inf)

    def equation_at(self, price: Price) -> EquationSolver:
        """Returns the solver of the equation that holds at prices of this kind, making it on first use."""
        kind = (regime_of(self.queue.arrival_rate, price), follows_wait(price), follows_count(price))
        if kind not in self._by_kind:
            like = self._like.get(kind)
            if not isinstance(like, LossSolver) or equation_for(self.queue, price):
                chosen = solver_type(self.queue, price)
            else:
                # A finite difference has stepped from a loss system to one in which a few wait very briefly.
                # To first order their waits depend only on the mean service time, as if it were exponential.
                chosen = SteadySolver
            self._by_kind[kind] = chosen(self.queue, self._accuracy, like)
        return self._by_kind[kind]

    def _reliable_state(self, price: Price, *, gradient: bool) -> ExactState:
        """Returns the state at this price, or raises UnsolvableError if its error is too large to trust."""
        if not isinstance(self.equation_at(price), LineSolver):
            require_count_in_vain(self.queue, price)
        with np.errstate(all="ignore"):  # what overflows is refused, as its error is not finite
            state = self.equation_at(price).solve(price, gradient)
        if not state.error < _UNRELIABLE:
            also = "; or the reward grows too fast for the tail of the wait" if reward_of(self.queue) else ""
            raise UnsolvableError(
                f"There is no reliable exact answer at {describe(price)}: the load is too close to capacity, "
                "or joining is too rough, falls too slowly, or rises again at waits that are hardly ever "
                f"reached{also}. Estimate the figures with simulate or sweep."
            )
        return state._replace(gradient=self._gradient(price, state)) if gradient else state

    def _gradient(self, price: Price, state: ExactState) -> np.ndarray:
        """Returns the state's gradient, or the gradient at a slightly higher price if H has no slope here."""
        if math.isnan(state.no_slope):
            return state.gradient
        higher = with_entries(price, entries(price) * (1 + 1e-9) + 1e-30)
        with np.errstate(all="ignore"):
            return self.equation_at(higher).solve(higher, True).gradient


def _require_sane_units(queue: Queue) -> None:
    """Refuses units of time so extreme that a variance would overflow, or a load would be taken for none."""
    mean = float(queue.service.mean)
    if not (1e-120 < mean < 1e120 and mean_rate(queue) * mean > 1e-120):
        raise UnsolvableError(
            f"The mean service time {mean:g} or the arrival rate {mean_rate(queue):g} is too extreme for an "
            "exact answer. Check them and their unit of time."
        )
