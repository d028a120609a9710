"""The count at one server with any service law, from the chain that is embedded at departures.

Let Ḡ(t) be the chance that a service lasts longer than t, and write qₙ(t)·Ḡ(t) for the density of having n in
the system and a service that has lasted for t. Customers join at the rate λₙ, so qₙ′ = λₙ₋₁·qₙ₋₁ - λₙ·qₙ, and
the time at the count n is ∫ qₙ·Ḡ. Services start at n as often as departures leave n behind, which is as
often as customers join at n. That fixes qₙ(0) from qₙ₋₁, so the counts are solved one after another, with no
subtraction (Cox's supplementary variable, 1955).

Each qₙ is a polynomial on cells that grow with t, by the discontinuous Galerkin method.
"""

import functools
import itertools
import math

import numpy as np

from jaxqueue._exact.basis.kernel import SurvivalKernel, kernel_of
from jaxqueue._exact.line.solver import LineSolver, Occupancy

_MODES = 12
_AT_END = np.sqrt(2 * np.arange(_MODES) + 1)  # the Legendre polynomials at the ends of a cell
_AT_START = _AT_END * (-1.0) ** np.arange(_MODES)
_LOWER = np.tril(np.add.outer(np.arange(_MODES), np.arange(_MODES)) % 2)
_DERIVATIVE = np.outer(_AT_END, _AT_END) * (1 - 2 * _LOWER)  # in weak form, with the value at the end
_RESIDUALS = 1024  # the times at which the rest of a service is tabulated
_LATTICE, _RATIO = 2**14, 8  # the points of a convolution, and how much farther each reaches than the last


class EmbeddedSolver(LineSolver):
    """Solves the steady state of one server with any service law."""

    most_counts = 4096

    def occupancy(self, births: np.ndarray, lengths: np.ndarray) -> Occupancy:
        return _Services(kernel_of(self.queue.service, self.accuracy.kernel_tolerance), births[0])


@functools.lru_cache(maxsize=8)
def _cells(kernel: SurvivalKernel, first: int, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns edges from 2^`first` on, with so many `parts` in each doubling, and the integrals of Ḡ·mode."""
    last = max(math.ceil(math.log2(kernel.longest)), first)
    edges = np.append(0, 2.0 ** (np.arange(first * parts, last * parts + 1) / parts))
    return edges, _integrals(kernel, edges, 0.0)


def _integrals(kernel: SurvivalKernel, edges: np.ndarray, shift: float) -> np.ndarray:
    """Returns the integral of Ḡ(t + shift) times each mode over each cell."""
    return kernel.modes(edges[:-1] + shift, edges[1:] + shift)[:, :_MODES] * np.diff(edges)[:, None]


@functools.lru_cache(maxsize=2)
def _shifted_integrals(kernel: SurvivalKernel, first: int, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns some times up to the longest service, and the `_integrals` for each as its shift."""
    edges, longest = _cells(kernel, first, parts)[0], min(kernel.longest, 1e12)
    shifts = np.sinh(np.linspace(0, math.asinh(4 * longest), _RESIDUALS)) / 4
    return shifts, np.array([_integrals(kernel, edges, shift) for shift in shifts])


class _Services(Occupancy):
    """The functions qₙ, and the steady state and the waits that follow from them."""

    def __init__(self, kernel: SurvivalKernel, births: np.ndarray) -> None:
        self._kernel = kernel
        self._mesh = (
            math.floor(-math.log2(max(births[1:].max(), 1))),
            2 * math.ceil(math.sqrt(births.size / 64)),
        )
        edges, survival = _cells(kernel, *self._mesh)
        widths = np.diff(edges)[:, None]

        @functools.lru_cache(maxsize=1)
        def operators(rate: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            """Returns each cell's inverse, its solution from a start at 1, and what is left of that."""
            inverses = np.linalg.inv(_DERIVATIVE + rate * widths[..., None] * np.eye(_MODES))
            decays = inverses @ _AT_START
            return inverses, decays, decays @ _AT_END

        def solved(rate: float, source: np.ndarray, start: float) -> np.ndarray:
            """Returns the modes of q on each cell, where q′ = source - rate·q and q(0) = start."""
            inverses, decays, left = operators(rate)
            own = np.einsum("cij,cj->ci", inverses, widths * source)
            steps = zip(left[:-1].tolist(), (own @ _AT_END).tolist(), strict=False)
            starts = list(itertools.accumulate(steps, lambda x, step: x * step[0] + step[1], initial=start))
            return own + np.array(starts)[:, None] * decays

        # Each count has a scale of its own, since in overload their times differ by more than floats can.
        logs, log, services, source = [0.0], math.log(births[0]), [0 * survival], 0 * survival
        for count, rate in enumerate(births[1:].tolist(), start=1):
            arrived, fresh = solved(rate, source, 0.0), solved(rate, 0 * source, 1.0)
            undisturbed = max(
                1 - rate * np.vdot(fresh, survival), 1e-15
            )  # that nobody joins during a service
            own = arrived + fresh * ((1 if count == 1 else rate * np.vdot(arrived, survival)) / undisturbed)
            time = max(np.vdot(own, survival), 1e-300)
            logs.append(log := log + math.log(time))
            services.append(own / time)
            source = rate * services[-1]
        times = np.exp(np.array(logs) - max(logs))
        self.times, self._services = times[None] / times.sum(), np.array(services)
        busy, joins = self.times[0, 1:].sum(), self.times[0] @ births  # which must be equal
        self.error = 10 * abs(joins / busy - 1) + kernel.error + kernel.uncertainty.mean * births.size
        rare = 2.0 ** np.arange(0, 40, 0.25)
        long = rare[np.argmax(np.append(kernel.survival(rare[:-1]) * rare[:-1], 0) < 1e-12)]
        self.longest_wait = (
            births.size + 8 * math.sqrt(births.size * min(kernel.second_moment - 1, 100)) + 2 * long
        )

    def waited_at_most(self, joiners: np.ndarray, waits: np.ndarray) -> np.ndarray:
        """Adds to the rest of the service under way the whole services of those who wait, on lattices."""
        shifts, integrals = _shifted_integrals(self._kernel, *self._mesh)
        last = np.flatnonzero(joiners > 1e-14 * joiners.max()).max()
        remaining = np.tensordot(
            self._services[: last + 1], integrals, ((1, 2), (1, 2))
        )  # P(the rest > shift)
        below, reach, covered = np.full(waits.shape, joiners[0]), float(waits.max()), np.inf
        while last and reach > 0 and covered > 0:
            covered = reach / _RATIO if reach > 2 * _RATIO else 0.0
            if (own := (waits > covered) & (waits <= reach)).any():
                below[own] += self._on_lattice(joiners[: last + 1], shifts, remaining, waits[own], reach)
            reach = covered
        return below

    def _on_lattice(
        self, joiners: np.ndarray, shifts: np.ndarray, remaining: np.ndarray, waits: np.ndarray, reach: float
    ) -> np.ndarray:
        """Returns how many of those who find the server busy wait at most these times, up to `reach`."""
        from scipy.interpolate import PchipInterpolator  # slow to import

        points = np.linspace(0, reach, _LATTICE)
        edges = np.append(points, reach + points[1])
        # Each service is shared between its two nearest points, which keeps its mean.
        masses = -np.diff(np.append(1, self._kernel.modes(edges[:-1], edges[1:])[:, 0]))
        damping = np.exp(-8 * points / reach)  # so that what wraps around in the transform has died out
        service, total = np.fft.rfft(masses * damping, 4 * _LATTICE), np.zeros(2 * _LATTICE + 1, complex)
        for count in range(joiners.size - 1, 0, -1):
            total *= service
            if joiners[count]:
                rest = 1 - PchipInterpolator(shifts, remaining[count])(np.minimum(points, shifts[-1]))
                total += joiners[count] * np.fft.rfft(rest * damping, 4 * _LATTICE)
        return np.interp(waits, points, np.fft.irfft(total)[:_LATTICE] / damping)
