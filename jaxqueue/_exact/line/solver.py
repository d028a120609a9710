"""What the chains of the count share: from H to their rates, and from the time at each count to the figures.

Time is in mean service times here. Arrays are indexed [period, count], and a steady state is one period.
"""

import abc
import math
from typing import ClassVar, NamedTuple

import numpy as np

from jaxqueue._exact.basis.load import NEGLIGIBLE_LOAD
from jaxqueue._exact.basis.polynomials import WEIGHTS
from jaxqueue._exact.state import (
    Accuracy,
    EquationSolver,
    ErrorBudget,
    ExactState,
    PeriodState,
    UnsolvableError,
    nobody_joins,
)
from jaxqueue._model.description import Description, description_of
from jaxqueue._model.price import Price, count_knots, describe, entries
from jaxqueue._model.probing import probe
from jaxqueue._model.queue import Queue, profit_rate
from jaxqueue._model.reward import MeanReward, reward_of
from jaxqueue._model.room import likely_longest
from jaxqueue._numerics.bracket import Bracket

_WAIT_CELLS = 8192  # in the distribution of the wait
_REWARD_CELLS = 512  # in the integral of a reward over the wait


class Occupancy(abc.ABC):
    """A solved chain: the share of each period's time at each count, and the wait of those who join there."""

    times: np.ndarray
    longest_wait: float
    """A wait that next to nobody exceeds."""
    error = 0.0
    """The chain's relative error, apart from that of cutting it off."""

    @abc.abstractmethod
    def waited_at_most(self, joiners: np.ndarray, waits: np.ndarray) -> np.ndarray:
        """Returns how many wait at most each of these times, of so many `joiners` at each count."""


class _Rates(NamedTuple):
    """The rates of joining at one price, and what that joining brings. Slopes are in the price charged."""

    charged: np.ndarray
    births: np.ndarray  # which are 0 at the last count
    log_slopes: np.ndarray
    beyond: np.ndarray  # for each period, the rate at the last count that was set to 0
    brought: np.ndarray | None  # by each customer who joins, unless that depends on their wait
    brought_slopes: np.ndarray | None


class LineSolver(EquationSolver):
    """Solves a chain of the count, cut off where the line hardly ever gets. A subclass says which chain."""

    default_tolerance = 1e-7
    distribution_tolerance = 1e-5
    most_counts: ClassVar[int]

    def __init__(self, queue: Queue, accuracy: Accuracy, like: EquationSolver | None) -> None:
        self.queue, self.accuracy, self.unit = queue, accuracy, float(queue.service.mean)

    @property
    def has_mesh(self) -> bool:
        return True

    def gradient_error(self, state: ExactState) -> float:
        return state.error

    @abc.abstractmethod
    def occupancy(self, births: np.ndarray, lengths: np.ndarray) -> Occupancy:
        """Returns the solved chain for these rates of joining, in periods of these lengths."""

    def longest_chain(self, periods: int) -> int:
        """Returns the highest count that is affordable with so many periods."""
        return self.most_counts

    def solve(self, price: Price, gradient: bool) -> ExactState:
        description = description_of(self.queue, price)
        shares, most = description.periods.shares, self.longest_chain(len(description.periods))
        if description.willing_rates().max() * self.unit <= NEGLIGIBLE_LOAD:
            empty = (PeriodState(0.0, 0.0, 0.0, 1.0, np.zeros(0)),) * _reported_periods(description)
            return nobody_joins(self.queue, price)._replace(periods=empty)
        last = int(min(likely_longest(description, rare=self.accuracy.tolerance * 1e-5), most))
        while True:
            rates = self._rates(description, last)
            chain = self.occupancy(rates.births, description.periods.lengths / self.unit)
            joins = shares @ (rates.births * chain.times)
            cut_off = shares @ (rates.beyond * chain.times[:, -1]) / joins.sum() * joins.size**2
            if not cut_off > self.accuracy.tolerance / 10 or last >= most:
                break
            last = min(2 * last, most)
        if not cut_off < 1e-2:
            raise UnsolvableError(
                f"There is no exact answer at {describe(price)}: the queue is unstable, or its line gets "
                f"longer than {most:,}. Use simulate."
            )
        state = self._state(description, rates, chain, cut_off)
        if np.isnan(rates.log_slopes[chain.times > 0]).any():
            return state._replace(no_slope=0.0)
        return state._replace(gradient=self._gradient(description, rates, chain)) if gradient else state

    def _rates(self, description: Description, last: int) -> _Rates:
        """Returns the rates up to the count `last`, or up to the first at which nobody ever joins."""
        queue, counts = self.queue, np.arange(last + 1)
        # H reads the wait only if there is no waiting room, and then any wait above 0 will do.
        waits = np.where(counts < queue.servers, 0, self.unit)
        charged = description.charged(waits, counts)
        values, slopes, _ = probe(queue.joining, charged, waits, counts)
        births = np.where(description.rates[:, None] > 0, values * description.rates[:, None] * self.unit, 0)
        size = np.flatnonzero(np.append(births[:, :-1].sum(axis=0) == 0, True))[0] + 1
        charged, values, slopes, births = (x[:, :size] for x in (charged, values, slopes, births))
        beyond, births[:, -1] = births[:, -1].copy(), 0
        joins = births > 0
        log_slopes, reward = np.where(joins, slopes / values, 0), reward_of(queue)
        if reward is None:
            return _Rates(charged, births, log_slopes, beyond, charged, np.ones_like(charged))
        if reward.reads_wait(queue.joining) and size > queue.servers + 1:
            return _Rates(charged, births, log_slopes, beyond, None, None)
        mean, mean_slopes, _ = probe(MeanReward(queue.joining, reward), charged, 0.0, counts[:size])
        brought = np.where(joins, mean / values, 0)
        brought_slopes = np.where(joins, mean_slopes / values - brought * log_slopes, 0)
        return _Rates(charged, births, log_slopes, beyond, brought, brought_slopes)

    def _flows(self, description: Description, rates: _Rates, chain: Occupancy) -> tuple[float, ...]:
        """Returns the cycle's rates of joining, of reward and of its size; and the number waiting."""
        shares = description.periods.shares[:, None]
        joins = shares * rates.births * chain.times
        waiting = np.sum(shares * chain.times * np.maximum(np.arange(joins.shape[1]) - self.queue.servers, 0))
        if rates.brought is None:
            return joins.sum(), *self._rewards_by_wait(rates.charged, joins, chain), waiting
        return joins.sum(), np.sum(joins * rates.brought), np.sum(joins * np.abs(rates.brought)), waiting

    def _rewards_by_wait(self, charged: np.ndarray, joins: np.ndarray, chain: Occupancy) -> np.ndarray:
        """Returns the rate of a reward that reads the wait, and that of its absolute value.

        It integrates by the midpoint rule with Richardson's extrapolation, on cells cut where the reward
        jumps.
        """
        queue, total = self.queue, np.zeros(2)
        function = MeanReward(queue.joining, reward_of(queue))  # type: ignore[arg-type]
        for price in np.unique(charged[joins > 0]):
            joiners = np.sum(joins * (charged == price), axis=0)
            count = np.argmax(joiners)  # the reward is the same at all counts, so any with joiners will do

            def at(waits: np.ndarray, price: float = price, count: int = count) -> tuple[np.ndarray, ...]:  # type: ignore[assignment]
                return probe(function, price, waits * self.unit, count)

            edges = _wait_edges(chain, _REWARD_CELLS)
            labels = at(edges)[2]
            broken = np.flatnonzero(labels[1:] != labels[:-1])
            bracket = Bracket(edges[broken], edges[broken + 1])
            for _ in range(40 if broken.size else 0):
                bracket = bracket.halved(at(bracket.middle)[2] == labels[broken])
            edges = np.union1d(edges, bracket.middle)
            quarters = np.append(edges[:-1, None] + np.diff(edges)[:, None] * np.arange(4) / 4, edges[-1])
            rewards = at(quarters)[0] / probe(queue.joining, price, 0.0, count).values
            below = chain.waited_at_most(joiners, quarters[::2])
            for k, values in enumerate((rewards, np.abs(rewards))):
                fine, coarse = values[1::2] @ np.diff(below), values[2::4] @ np.diff(below[::2])
                total[k] += values[0] * below[0] + (4 * fine - coarse) / 3
        return total

    def _profit(self, flows: tuple[float, ...]) -> float:
        joins, brought, _, waiting = flows
        return float(profit_rate(self.queue, joins / self.unit, brought / joins, waiting / joins * self.unit))

    def _gradient(self, description: Description, rates: _Rates, chain: Occupancy) -> np.ndarray:
        """Returns the gradient of profit, by central differences along H's slopes, which skip its jumps."""
        times, counts = description.periods.shares @ chain.times, np.arange(chain.times.shape[1])
        spread = math.sqrt(times @ (counts - times @ counts) ** 2)
        steepest = np.max(
            np.abs(rates.log_slopes) * (rates.births * chain.times > 1e-12 * rates.births.max())
        )
        step = 1e-4 / max(steepest * (1 + spread), 1 / (np.max(rates.charged) or 1))
        lengths = description.periods.lengths / self.unit

        def profit(change: np.ndarray) -> float:
            brought = None if rates.brought is None else rates.brought + change * rates.brought_slopes
            births = rates.births * np.exp(np.clip(change * rates.log_slopes, -1, 1))
            moved = rates._replace(charged=rates.charged + change, births=births, brought=brought)
            return self._profit(self._flows(description, moved, self.occupancy(births, lengths)))

        weights = _entry_weights(description, counts)
        return np.array([(profit(step * own) - profit(-step * own)) / (2 * step) for own in weights])

    def _state(self, description: Description, rates: _Rates, chain: Occupancy, cut_off: float) -> ExactState:
        """Returns the state in the user's units, with no gradient yet."""
        flows, shares = self._flows(description, rates, chain), description.periods.shares
        total, brought, size, waiting = flows
        joins, counts, servers = (
            rates.births * chain.times,
            np.arange(chain.times.shape[1]),
            self.queue.servers,
        )
        edges = _wait_edges(chain, _WAIT_CELLS if self.accuracy.distribution else 1)
        error = cut_off + chain.error + (1e-13 if rates.brought is not None else 1e-7)

        def distribution(joiners: np.ndarray) -> tuple[float, np.ndarray]:
            if not (self.accuracy.distribution and joiners.any()):
                return 1.0, np.zeros(0)
            below = chain.waited_at_most(joiners / joiners.sum(), edges)
            return below[0], np.outer(np.diff(below), WEIGHTS)

        def period_state(own: np.ndarray, times: np.ndarray) -> PeriodState:
            wait = own @ np.maximum(counts - servers + 1, 0) / servers / (own.sum() or 1)
            busy = min(times @ np.minimum(counts, servers) / servers, 1.0)
            return PeriodState(
                float(own.sum() / self.unit), float(wait * self.unit), float(busy), *distribution(own)
            )

        unhindered, joiners = distribution(shares @ joins)
        if joiners.size:  # the distribution is taken as linear on each cell
            error += np.abs(np.diff(joiners.sum(axis=1))).max() / 8
        weights = _entry_weights(description, counts)
        return ExactState(
            throughput=float(total / self.unit),
            payment=float(brought / total),
            wait=float(waiting / total * self.unit),
            profit=self._profit(flows),
            gradient=np.full(len(weights), np.nan),
            shares=np.sum(weights * shares[:, None] * joins, axis=(1, 2)) / total,
            edges=edges * self.unit,
            unhindered=unhindered,
            joiners=joiners,
            errors=ErrorBudget.undivided(error if math.isfinite(error + brought) else math.inf),
            periods=tuple(map(period_state, joins[: _reported_periods(description)], chain.times)),
            reward_size=float(size / total) if reward_of(self.queue) else None,
        )


def _reported_periods(description: Description) -> int:
    return len(description.periods) * description.follows_clock


def _wait_edges(chain: Occupancy, cells: int) -> np.ndarray:
    """Returns edges up to the longest wait, evenly spaced at first and then by ratios."""
    unit = min(chain.longest_wait / 200, 1)
    return unit * np.sinh(np.linspace(0, math.asinh(chain.longest_wait / unit), cells + 1))


def _entry_weights(description: Description, counts: np.ndarray) -> np.ndarray:
    """Returns the weight of each of the price's entries in what is charged, as [entry, period, count]."""
    units = np.eye(np.size(entries(description.price)))
    if points := count_knots(description.price):
        return np.array([np.interp(counts, points, unit) for unit in units])[:, None]
    return units[:, np.array(description.periods.price_index), None] * np.ones(counts.size)
