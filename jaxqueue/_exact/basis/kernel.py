"""The kernel of both integral equations: the service time's survival function, in units of its mean."""

import abc
import math

import numpy as np

from jaxqueue._exact.basis.polynomials import NODES, POINTS, TO_MODES, TO_POWERS, gauss, horner, roughness
from jaxqueue._model.service.law import Atoms, Service
from jaxqueue._numerics.recent import Recent, by_value

FARTHEST = 2.0**200  # no service time or workload beyond this is looked at
_NODES, _WEIGHTS = gauss(12)
_INWARDS = 1 + 2e-15 * (1 - 2 * NODES)  # so that a jump at a panel's edge stays outside it
# The rates of growth and of decay at which `growth` is tabulated.
_RISES, _FALLS = 2.0 ** np.arange(-12, 50, 2.0), np.geomspace(40, 0.01, 16)


class SurvivalKernel(abc.ABC):
    """A service law's survival function Ḡ(t) = P(S > t·E[S]), with its integrals against polynomials."""

    longest: float  # Ḡ is taken as 0 from here on
    dropped = 0.0  # the true value of Ḡ at `longest`
    error = 1e-13  # about how far the integral of Ḡ times a smooth function may be off

    def __init__(self, service: Service, times: np.ndarray, masses: np.ndarray) -> None:
        """Tabulates `growth` from a rough discrete version of the law, with these `masses` at `times`."""
        self.second_moment = 1 + service.variance / float(service.mean) ** 2
        self.uncertainty = service._uncertainty
        times, masses = times[masses > 1e-17], masses[masses > 1e-17]
        rates = np.append(-_FALLS / times[-1], _RISES)
        loads = -rates * (times @ masses) / (np.expm1(-np.outer(rates, times)) @ masses)
        self._loads, self._rates = np.insert(loads, _FALLS.size, 1), np.insert(rates, _FALLS.size, 0)

    def growth(self, loads: np.ndarray) -> np.ndarray:
        """Returns roughly the exponential rate at which the workload's density grows under each load.

        That rate r solves load·∫exp(-rt)·Ḡ(t) dt = 1. It is negative for a load below 1.
        """
        return np.interp(loads, self._loads, self._rates)

    def modes(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Returns the first POINTS Legendre coefficients of Ḡ on each interval from `left` to `right`."""
        return self._moments(left, np.maximum(right, left * (1 + 1e-15) + 1e-100)).T @ TO_POWERS.T

    @abc.abstractmethod
    def _moments(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Returns the mean of Ḡ·uᵏ as u runs from -1 to 1 across each interval, indexed [k, interval]."""

    @abc.abstractmethod
    def survival(self, times: np.ndarray) -> np.ndarray:
        """Returns Ḡ at these times, accurately enough to place cells but not to compute figures."""


def _concatenated_ranges(first: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lays ranges of indices end to end, each with its `first` index and its length in `counts`.

    Returns the range that each element belongs to, the indices themselves, and where each range begins.
    """
    begins = np.cumsum(counts) - counts
    owners = np.repeat(np.arange(counts.size), counts)
    return owners, np.arange(owners.size) + (first - begins)[owners], begins


class _ContinuousKernel(SurvivalKernel):
    """The survival function of a continuous law, as polynomials on panels that shrink at singularities."""

    def __init__(self, service: Service) -> None:
        mean = float(service.mean)

        def sample(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Returns Ḡ at the nodes of each panel, and whether the panel must be halved."""
            times = left[:, None] + np.outer(right - left, NODES)
            values = service.survival(mean * times * _INWARDS)
            rough = roughness(values)
            return values, (rough * (right - left) > 1e-13) & (rough > 1e-10 * values[:, 0])

        edges = np.union1d(2.0 ** np.arange(-44, math.log2(FARTHEST) + 1), service.corners() / mean)
        edges = edges[edges > 0]
        edges = edges[: np.flatnonzero(service.survival(mean * edges) * (1 + edges) ** 2 > 1e-18)[-1] + 2]
        short = edges[edges <= 1]
        smooth = np.logical_and.accumulate(~sample(0 * short, short)[1])
        edges = np.append(0, edges[max(smooth.sum() - 1, 0) :])
        left, right = edges[:-1], edges[1:]
        panels: list[np.ndarray] = []
        while left.size:
            values, rough = sample(left, right)
            rough &= (right - left > 1e-13 * right) & (left.size < 200 or not panels)  # or it is noise
            panels.append(np.column_stack([left, right, values])[~rough])
            middle = (left + right)[rough] / 2
            left, right = np.append(left[rough], middle), np.append(middle, right[rough])
        table = np.concatenate(panels)
        table = table[np.argsort(table[:, 0])]
        self.longest, self.dropped = table[-1, 1], table[-1, -1]
        self._edges = np.append(table[:, 0], [self.longest, 1e300])
        self._powers = np.vstack([table[:, 2:] @ TO_MODES @ TO_POWERS, np.zeros(POINTS)]).T.copy()
        self._times = (table[:, :1] + np.outer(table[:, 1] - table[:, 0], NODES[::3])).ravel()
        self._values = table[:, 2::3].ravel()
        super().__init__(service, (self._times[1:] + self._times[:-1]) / 2, -np.diff(self._values))

    def survival(self, times: np.ndarray) -> np.ndarray:
        return np.interp(times, self._times, self._values, right=0)

    def _moments(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        first = np.searchsorted(self._edges, left, side="right") - 1
        interval, panel, begins = _concatenated_ranges(first, np.searchsorted(self._edges, right) - first)
        left, right, low, high = left[interval], right[interval], self._edges[panel], self._edges[panel + 1]
        start = np.maximum(left, low)
        length = np.minimum(right, high) - start
        along = np.outer(2 * _NODES, length)
        terms = horner(self._powers[:, panel], (along + 2 * (start - low)) / (high - low) - 1)
        centred = (along + 2 * (start - left)) / (right - left) - 1
        sums = np.empty((POINTS, panel.size))
        for row in sums:
            np.dot(_WEIGHTS, terms, out=row)
            terms *= centred
        return np.add.reduceat(sums * (length / (right - left)), begins, axis=1)


class _DiscreteKernel(SurvivalKernel):
    """The survival function of a discrete law: a staircase, which is integrated exactly."""

    def __init__(self, service: Service, atoms: Atoms, bins: int) -> None:
        likely = atoms[1] > 1e-30
        times, labels = np.unique(atoms[0][likely] / float(service.mean), return_inverse=True)
        masses = np.bincount(labels, atoms[1][likely])
        if times.size > 2 * bins:
            times, masses, moved = _condense(times, masses, bins)
            self.error = max(self.error, moved)
        self._times, self._masses, self.longest = times, masses, times[-1]
        self._beyond = np.append(np.cumsum(masses[::-1])[::-1], 0)
        super().__init__(service, *(_condense(times, masses, 16)[:2] if times.size > 32 else (times, masses)))

    def survival(self, times: np.ndarray) -> np.ndarray:
        return self._beyond[np.searchsorted(self._times, times, side="right")]

    def _moments(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        # An atom at u adds its mass times the integral from -1 to u. All those beyond act as one at u = 1.
        first, last = np.searchsorted(self._times, left, side="right"), np.searchsorted(self._times, right)
        counts = last - first + 1
        interval, atom, begins = _concatenated_ranges(first, counts)
        reach = (self._times.take(atom, mode="clip") - left[interval]) / (right - left)[interval]
        masses = self._masses.take(atom, mode="clip")
        reach[begins + counts - 1], masses[begins + counts - 1] = 1, self._beyond[last]
        centred, step = 2 * reach - 1, masses * reach
        terms, sums = step.copy(), np.empty((POINTS, left.size))
        for k, row in enumerate(sums):  # terms = mass·(uᵏ⁺¹ - (-1)ᵏ⁺¹) / 2, without cancellation
            np.add.reduceat(terms, begins, out=row)
            terms *= centred
            (np.add if k % 2 else np.subtract)(terms, step, out=terms)
        return sums / np.arange(1, POINTS + 1)[:, None]


def _condense(times: np.ndarray, masses: np.ndarray, bins: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Replaces the atoms in each of `bins` bins by two that keep the bin's first three moments.

    Returns the new times and masses, and a bound on the error in the mean of a function with a kink in one
    bin.
    """
    position = np.cumsum(masses) - masses / 2 + np.log1p(times) / np.log1p(times[-1])
    _, begins, label = np.unique((position * bins / 2).astype(int), return_index=True, return_inverse=True)
    mass = np.add.reduceat(masses, begins)
    mean = np.add.reduceat(masses * times, begins) / mass
    offsets = times - mean[label]
    variance = np.add.reduceat(masses * offsets**2, begins) / mass + 1e-60
    shift = np.add.reduceat(masses * offsets**2 * offsets, begins) / mass / variance / 2
    radius = np.sqrt(variance + shift**2)
    pairs = np.column_stack([mean + shift - radius, mean + shift + radius]).ravel()
    shares = np.column_stack([radius + shift, radius - shift]) * (mass / radius / 2)[:, None]
    return np.maximum.accumulate(pairs.clip(0)), shares.ravel(), float(np.max(mass * np.sqrt(variance))) / 4


_kernels: Recent[SurvivalKernel] = Recent(8)


def kernel_of(service: Service, tolerance: float) -> SurvivalKernel:
    """Returns the kernel of a service law. The last few are kept, as a learner asks for them repeatedly."""
    if (atoms := service.atoms()) is None:
        return _kernels.get(by_value(service), lambda: _ContinuousKernel(service))
    bins = min(math.ceil(3 / math.sqrt(tolerance)), atoms[0].size)
    return _kernels.get(by_value((service, bins)), lambda: _DiscreteKernel(service, atoms, bins))
