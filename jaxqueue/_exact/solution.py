"""`Solution`, which holds the figures that users see, and how one is made from a state and checked."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from jaxqueue._errors import warn
from jaxqueue._exact.basis.load import NEGLIGIBLE_LOAD
from jaxqueue._exact.differences import Differences, DifferenceSolver, agrees_with_differences
from jaxqueue._exact.profit_curve import profit_line
from jaxqueue._exact.solver import Solver, default_tolerance
from jaxqueue._exact.state import ExactState
from jaxqueue._exact.waits import ExactWaits, WaitDistribution, exact_service_level
from jaxqueue._model.case import refuse
from jaxqueue._model.description import Description, description_of
from jaxqueue._model.joining.families import ExponentialJoining, PowerJoining
from jaxqueue._model.joining.faults import no_slope_in
from jaxqueue._model.price import Price, as_price_or_function, describe, entries, for_users, is_function
from jaxqueue._model.queue import Queue, mean_rate, profit_rate
from jaxqueue._model.reward import objective_name, reward_of, without_objective
from jaxqueue._model.variable import PRICE, Variable, closed_rate_doubt, variable_of
from jaxqueue._model.vetting import vet
from jaxqueue._result import (
    LATER_FIGURES,
    MAIN_FIGURES,
    Period,
    Result,
    Row,
    fields,
    if_asked,
    maximised,
    period_rows,
)

_SHARES = (0.5, 0.9, 0.95, 0.99)  # the quantiles of the wait that a summary gives
_ROUNDING = 1e-14


# Given a solver, returns the price to report, and the best flat price if the first is to be compared with it.
PriceChoice = Callable[[Solver], tuple[Price, float | None]]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution(Result):
    """A queue's long-run figures at one price.

    Attributes:
        price: The price that was given, or else the best one.
        revenue: Payments per unit time.
        profit: Revenue less holding and server costs.
        gradient: Of profit, or of the `objective`, in `wrt`. It has an entry for each number of a tariff or a
            timetable, and for each weight of a function.
        throughput: Customers who join per unit time.
        joining_fraction: The share of potential customers who join.
        mean_wait: Of those who join. None if nobody does, or if it is infinite.
        utilization: The share of the time that a server is busy.
        error: An estimate, meant to err high, of the largest relative error in revenue, throughput,
            joining fraction, mean wait and utilization.
        on_bound: "min" or "max" if the best price, or one of the best prices, lies on that bound.
        flat: For a best tariff or timetable, the solution at the best flat price.
        gain: For a best tariff or timetable, its profit or objective less that of `flat`.
        warnings: The messages of the warnings that were raised.
        abandonment: Of those who would join at this price with no wait, the share whom the wait puts off.
        service_level: Of the same customers, the share who join and wait at most `within`.
        periods: Under a timetable, each period's `start`, `arrival_rate`, `price` and figures.
        objective: What the argument `objective` names, per unit time.
        mean_waiting: The mean number waiting, over time. None if it is infinite.
    """

    price: Any
    revenue: float
    profit: float
    gradient: float | np.ndarray
    throughput: float
    joining_fraction: float
    mean_wait: float | None
    utilization: float
    error: float
    on_bound: str | None
    flat: "Solution | None"
    gain: float | None
    warnings: tuple[str, ...]
    _queue: Queue = dataclasses.field(repr=False)
    abandonment: float | None = None
    service_level: float | None = None
    within: float | None = None
    wrt: str = "price"
    periods: tuple[Period, ...] | None = None
    objective: float | None = None
    mean_waiting: float | None = None

    _headline: ClassVar = ("price", "profit", "objective", "gradient", "mean_wait", "service_level")

    def wait_cdf(self, wait: ArrayLike) -> np.ndarray:
        """Returns the share of those who join that wait at most this long, to 1e-5 or with a warning."""
        waits = np.asarray(wait, float)
        if np.isnan(waits).any():
            raise ValueError("wait must be a number; got NaN.")
        return self._waits.cdf(waits)[()]

    def wait_quantile(self, share: ArrayLike) -> np.ndarray:
        """Returns the shortest wait that this share of those who join do not exceed."""
        shares = np.asarray(share, float)
        if not np.all((shares >= 0) & (shares < 1)):
            raise ValueError(f"share must be at least 0 and below 1; got {share!r:.80}.")
        return self._waits.quantile(shares)[()]

    @functools.cached_property
    def _waits(self) -> WaitDistribution:
        """The distribution of the wait, which needs a finer solution and so is found only when asked for."""
        waits = ExactWaits(self._queue, as_price_or_function(self.price))
        if not waits.is_accurate:
            warn(f"The distribution of the wait is only good to about {waits.error:.1g}.")
        return waits.overall

    def _rows(self) -> Iterator[Row]:
        return period_rows(self, self._summary())

    def _summary(self) -> Row:
        gain = self.flat and {
            "flat_price": self.flat.price,
            "flat_profit": self.flat.profit,
            **({} if self.objective is None else {"flat_objective": self.flat.objective}),
            "gain": self.gain,
        }
        waits = {f"{q:g}": float(self.wait_quantile(q)) for q in _SHARES} if self.throughput else None
        first = fields(self, "price", *MAIN_FIGURES, "error")
        return (
            first
            | (gain or {})
            | {"wait_quantiles": waits}
            | fields(self, *LATER_FIGURES)
            | if_asked(self, "objective")
        )

    def _draw(self) -> Any:
        from jaxqueue._plots.cycle import over_the_cycle
        from jaxqueue._plots.figures import solution

        if self.periods:
            cycle = description_of(self._queue, self.price).periods.cycle
            return over_the_cycle(self, cycle, self.flat.price if self.flat else None)
        line = profit_line(self._queue, self._context) if self._context and not self.flat else None
        return solution(self, objective_name(self._queue), line, float(self._queue.service.mean))


def solution_at(
    queue: Queue,
    price: Any,
    within: float | None = None,
    tolerance: float | None = None,
    wrt: str | None = None,
) -> Solution:
    """Returns the `checked_solution` at a given price, after refusing a price that the queue cannot have."""
    given = as_price_or_function(price)
    vet(queue, [given])
    return checked_solution(queue, lambda _: (given, None), given, None, within, tolerance, wrt)


def checked_solution(
    queue: Queue,
    choose: PriceChoice,
    given: Price,
    bounds: tuple[float, float] | None,
    within: float | None,
    tolerance: float | None,
    wrt: str | None,
) -> Solution:
    """Returns the solution at the price that `choose` picks. Its warnings are listed in it, and not raised.

    If H is the user's own and its slopes disagree with differences of profit, the price is chosen again with
    a solver that takes differences.

    Args:
        given: The price, if it is known beforehand. With the queue it decides the default tolerance.
        bounds: Those of the search, if `choose` searches.
        within: The wait that the service level is about.
        wrt: The variable of the gradient. If None, the gradient in the price is unchecked and may be NaN.
    """
    variable = variable_of(wrt, queue) if wrt else None
    default = default_tolerance(queue, given)  # which refuses a queue that has no equation
    tolerance = default if tolerance is None else tolerance
    is_own = type(queue.joining) not in (ExponentialJoining, PowerJoining) or reward_of(queue) is not None
    solver = Solver(queue, tolerance)
    price, flat = choose(solver)
    state = solver(price)
    if (
        is_own
        and not is_function(price)  # whose gradient is from differences anyway
        and (wrt or queue.joining.is_tabulated(0.0))
        and not agrees_with_differences(solver, price, state)
    ):
        solver = DifferenceSolver(queue, tolerance)
        price, flat = choose(solver)
        state = solver(price)
    if variable:
        state = state._replace(gradient=_gradient(solver, price, state, variable))
    base = None if flat is None else _solution(solver, flat, solver(flat), within, bounds)
    return _solution(solver, price, state, within, bounds, base, variable or PRICE)


def _gradient(solver: Solver, price: Price, state: ExactState, variable: Variable) -> np.ndarray:
    """Returns the gradient of profit in the variable, or raises ValueError if it cannot be computed."""
    if variable == PRICE and not is_function(price):
        refuse(price, [(state.no_slope, no_slope_in(0))])
        if np.all(np.isfinite(state.gradient)):
            return state.gradient
    else:
        slopes = Differences(solver, price, variable).gradient()
        if all(slope.doubt <= 1e-3 * (abs(slope.value) + slope.scale) for slope in slopes):
            return np.array([slope.value for slope in slopes])
    raise ValueError(f"At {describe(price)}, profit has no slope in {variable.name} that can be computed.")


def _solution(
    solver: Solver,
    price: Price,
    state: ExactState,
    within: float | None,
    bounds: tuple[float, float] | None,
    flat: Solution | None = None,
    variable: Variable = PRICE,
) -> Solution:
    """Turns a state into a `Solution`, with a warning for each thing about it that a user should know."""
    queue, prices, doubts, objective = solver.queue, np.atleast_1d(entries(price)), [], None
    if reward_of(
        queue
    ):  # the state's profit is then the objective, so the other figures need a state of their own
        objective, plain = (
            state.profit,
            Solver(without_objective(queue), solver.tolerance)(price, gradient=False),
        )
        state = plain._replace(
            gradient=state.gradient, errors=max(state, plain, key=lambda x: x.error).errors
        )
    if state.wait == math.inf:
        endless = (
            f"The mean wait is infinite at {describe(price)}: the service time has infinite variance, and "
            "joining falls too slowly with the wait."
        )
        if queue.holding_cost > 0:
            raise ValueError(f"{endless} So is the holding cost: drop it, or make joining fall faster.")
        doubts.append(endless)
    if state.error > 1.5 * solver.tolerance:
        doubts.append(
            f"The solver's error estimate is {state.error:.1e}, above the tolerance of {solver.tolerance:g}."
        )
    if isinstance(solver, DifferenceSolver):
        doubts.append(
            "The slopes of joining disagree with differences of profit, so the gradient is from differences. "
            "Look for a wrong custom derivative, or a jump that no comparison shows."
            + solver.equation_at(price).slope_caveat
        )
    doubts += closed_rate_doubt(variable, queue)
    on_bound = None
    if bounds is not None:
        on_bound = "min" if prices.min() == bounds[0] else "max" if prices.max() == bounds[1] else None
        if state.throughput == 0:
            doubts.append("No price in this range earns more than one at which nobody joins.")
        elif on_bound:
            doubts.append(
                f"The best {describe(price)} lies on the {on_bound} of the range: a wider one may earn more."
            )
    description = description_of(without_objective(queue), price)
    figures = _figures(
        description.queue,
        mean_rate(queue),
        description.willing_rate(),
        state.throughput,
        state.payment,
        state.wait,
        state.error,
    )
    return Solution(
        price=for_users(price),
        **figures,
        gradient=state.gradient if np.ndim(variable.value(queue, price)) else float(state.gradient[0]),
        error=state.error,
        on_bound=on_bound,
        flat=flat,
        gain=None
        if flat is None
        else max((state.profit if objective is None else objective) - maximised(flat), 0.0),
        warnings=tuple(doubts),
        _queue=queue,
        service_level=None if within is None else exact_service_level(queue, price, within),
        within=within,
        wrt=variable.name,
        periods=tuple(_period_figures(description, price, state, within)) or None,
        objective=objective,
        mean_waiting=state.throughput * state.wait if state.wait < math.inf else None,
    )._with_context(bounds)


def _figures(
    queue: Queue, rate: float, willing: float, throughput: float, payment: float, wait: float, error: float
) -> dict[str, Any]:
    """Returns the figures that follow from the rates of those who come, are `willing`, and join.

    The willing are those who would join with no wait. `error` is the throughput's relative error: a share
    that strays outside [0, 1] by no more than that is put back.
    """
    abandonment = 1.0 if rate and willing > NEGLIGIBLE_LOAD else None
    if throughput > 0:
        abandonment = 1 - throughput / willing
        abandonment = 0.0 if -error - _ROUNDING <= abandonment <= _ROUNDING else abandonment
    return {
        "revenue": throughput * payment,
        "profit": float(profit_rate(queue, throughput, payment, wait if queue.holding_cost else 0)) + 0.0,
        "throughput": throughput,
        "joining_fraction": min(throughput / rate, 1.0) if rate else None,
        "mean_wait": wait if throughput > 0 and wait < math.inf else None,
        "utilization": min(throughput * float(queue.service.mean) / queue.servers, 1.0),
        "abandonment": abandonment,
    }


def _period_figures(
    description: Description, price: Price, state: ExactState, within: float | None
) -> Iterator[Period]:
    """Yields the figures of each period that the state reports apart, which a steady state does not."""
    queue, willing, prices = description.queue, description.willing_rates(), description.charged(0.0)
    waits = ExactWaits(queue, price) if state.periods and state.throughput and within is not None else None
    for k, period in enumerate(state.periods):
        rate, charged, flow = float(description.rates[k]), float(prices[k]), period.throughput
        figures = _figures(queue, rate, float(willing[k]), flow, charged, period.wait, state.error)
        figures["utilization"] = period.utilization
        level = None
        if waits and figures["abandonment"] is not None:
            level = flow and float(waits.in_period(k).cdf(np.asarray(within))) * (1 - figures["abandonment"])
        yield Period(description.periods.starts[k], rate, charged, **figures, service_level=level)
