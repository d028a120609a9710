"""The count as a birth and death chain, which it is with exponential service.

With no waiting room the steady state is the same for every service law, as in Erlang's loss formula.
"""

import functools
import math

import numpy as np

from jaxqueue._exact.line.solver import LineSolver, Occupancy
from jaxqueue._exact.periodic.exponential import exponential, one_blas_thread
from jaxqueue._exact.state import Accuracy, EquationSolver
from jaxqueue._model.queue import Queue
from jaxqueue._numerics.recent import Recent

_MOST_WORK = 1e10  # under a timetable, the periods times the cube of the counts


class _ErlangWaits(Occupancy):
    """Whoever finds k waiting waits for k + 1 departures, which come at the rate of all the servers."""

    def __init__(self, times: np.ndarray, servers: int) -> None:
        self.times, self._servers = times, servers
        most = max(times.shape[1] - servers, 1)
        self.longest_wait = (most + 8 * math.sqrt(most) + 30) / servers

    def waited_at_most(self, joiners: np.ndarray, waits: np.ndarray) -> np.ndarray:
        from scipy.special import gammainc  # slow to import

        ahead = np.flatnonzero(joiners[self._servers :] > 1e-14 * joiners.max())
        parts = (joiners[self._servers + k] * gammainc(k + 1, self._servers * waits) for k in ahead)
        return sum(parts, np.full(waits.shape, joiners[: self._servers].sum()))


class BirthDeathSolver(LineSolver):
    """Solves the chain by detailed balance, or under a timetable by the exponential of its generator."""

    most_counts = 2**17

    def __init__(self, queue: Queue, accuracy: Accuracy, like: EquationSolver | None) -> None:
        super().__init__(queue, accuracy, like)
        self._periods: Recent[tuple[np.ndarray, np.ndarray]] = Recent(1024)  # a difference moves few of them

    def longest_chain(self, periods: int) -> int:
        return self.most_counts if periods == 1 else int((_MOST_WORK / periods) ** (1 / 3))

    def occupancy(self, births: np.ndarray, lengths: np.ndarray) -> Occupancy:
        servers = self.queue.servers
        deaths = np.minimum(np.arange(births.shape[1]), servers)
        if len(births) == 1:
            logs = np.append(0, np.cumsum(np.log(births[0, :-1] / deaths[1:])))
            times = np.exp(logs - logs.max())
            return _ErlangWaits(times[None] / times.sum(), servers)
        with one_blas_thread():
            if births.size * births.shape[1] > 2e7:
                self._periods = Recent(1)  # too large to keep
            steps = [
                self._periods.get((own.tobytes(), length), lambda x=own, t=length: _over_period(x, deaths, t))  # type: ignore[misc]
                for own, length in zip(births, lengths, strict=True)
            ]
            state, times = _stationary(functools.reduce(np.matmul, [end for end, _ in steps])), []
        for end, mean in steps:
            times.append(state @ mean)
            state = state @ end
        return _ErlangWaits(np.maximum(times, 0), servers)


def _over_period(births: np.ndarray, deaths: np.ndarray, length: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns the chances of going from each count to each other: by a period's end, and on average."""
    generator = length * (np.diag(births[:-1], 1) + np.diag(deaths[1:], -1) - np.diag(births + deaths))
    halvings = max(math.frexp(np.abs(generator).max())[1] + 1, 0)
    # Over a short time the mean is a block of a larger exponential (Van Loan, 1978). That is then doubled.
    zero, identity = 0 * generator, np.eye(len(generator))
    both = exponential(np.block([[generator / 2**halvings, identity], [zero, zero]])[None])[0]
    end, mean = np.hsplit(both[: len(generator)], 2)
    for _ in range(halvings):
        end, mean = end @ end, (mean + end @ mean) / 2
        end, mean = (x / x.sum(axis=1, keepdims=True) for x in (end, mean))
    return end, mean


def _stationary(moves: np.ndarray) -> np.ndarray:
    """Returns a Markov chain's stationary distribution."""
    equations = moves.T - np.eye(len(moves))
    equations[0] = 1
    return np.linalg.solve(equations, np.eye(len(moves))[0])
