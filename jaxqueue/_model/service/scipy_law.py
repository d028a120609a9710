"""SciPy's distributions as service laws. Each is tabulated once, so no draw calls SciPy."""

import math
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from jaxqueue._model.parameters import Parameter, is_traced
from jaxqueue._model.service.families import BuiltInService, Exponential
from jaxqueue._model.service.law import Atoms, Sampler, Service, for_a_queue, require_moments, require_valid
from jaxqueue._numerics.distribution import (
    TAIL_STEP,
    MomentErrors,
    TabulatedDistribution,
    discrete,
    sigmoid,
    tabulate,
)
from jaxqueue._numerics.quantiles import SplitQuantileTable, quantiles_of

_MOST_VALUES = 2**20  # of a discrete law


class SciPyLaw(BuiltInService):
    """A distribution as tables, which are leaves so that laws of one shape share a compilation.

    They are no parameters: their gradient is 0, so that an optimizer of the whole queue leaves them alone.
    """

    moments: np.ndarray  # the mean and the variance
    table: TabulatedDistribution
    draws: SplitQuantileTable

    def __repr__(self) -> str:
        return f"SciPyLaw(mean={self.moments[..., 0]}, variance={self.moments[..., 1]})"

    @property
    def mean(self) -> Parameter:
        return (lax.stop_gradient(self.moments) if is_traced(self.moments) else self.moments)[..., 0]

    @property
    def variance(self) -> float:
        return float(self.moments[1])

    @property
    def _uncertainty(self) -> MomentErrors:
        return self.table.uncertainty()

    def sampler(self) -> Sampler:
        return lax.stop_gradient(self.draws) if is_traced(self.draws) else self.draws

    def survival(self, times: np.ndarray) -> np.ndarray:
        return self.table.survival(times)

    def corners(self) -> np.ndarray:
        return self.table.corners()

    def atoms(self) -> Atoms | None:
        return self.table.atoms()


def as_service(service: Any) -> Service:
    """Returns a checked `Service` for a law of jaxqueue's, of the user's own, or of SciPy's."""
    if isinstance(service, Service):
        require_valid(service := for_a_queue(service))
        return service
    if not (hasattr(service, "support") and (hasattr(service, "isf") or hasattr(service, "iccdf"))):
        raise ValueError(
            "service must be a law such as Exponential(mean=2), or a frozen SciPy distribution; "
            f"got {service!r:.80}."
        )
    family = getattr(service, "dist", service)
    name = f"SciPy's {getattr(family, 'name', None) or getattr(service, '__name__', type(family).__name__)}"
    if _is_unfrozen(service):
        raise ValueError(f"{name} is not frozen. Call it with its parameters, as in gamma(2, scale=3).")
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # SciPy's, about the far tails, whose values are checked here
        _require_positive(name, service)
        table = _discrete_table(name, service) if _is_discrete(service) else _continuous_table(name, service)
    require_moments(name, table, False, False, "Cut the tail off, or subclass Service and define its {}.")
    mean, logits = table.moment(1), np.linspace(-10, 20, 61)
    if mean > 0 and np.allclose(table.quantile(logits), mean * np.logaddexp(0, logits), 1e-9, 1e-9 * mean):
        return Exponential(mean=mean)  # which alone has exact answers with several servers
    return SciPyLaw(np.array([mean, table.moment(2, mean)]), table.padded(), quantiles_of(table))


def _is_unfrozen(law: Any) -> bool:
    """Returns whether a SciPy law still needs parameters. A histogram or a list of values needs none."""
    listed = getattr(sys.modules.get("scipy.stats"), str(getattr(law, "name", "")), None)
    return isinstance(law, type) or law is listed or getattr(law, "numargs", 0) > 0


def _is_discrete(law: Any) -> bool:
    kinds = {cls.__name__ for cls in type(getattr(law, "dist", law)).__mro__}
    return not kinds.isdisjoint({"rv_discrete", "DiscreteDistribution"})


def _require_positive(name: str, law: Any) -> None:
    low = law.support()[0]
    if np.ndim(low):
        raise ValueError(f"{name} has arrays for parameters. Give each law a queue of its own.")
    if math.isnan(low):
        raise ValueError(f"{name} has parameters outside their range. Correct them.")
    median = law.ppf(0.5) if hasattr(law, "ppf") else law.median()
    if low < -1e-12 * abs(median):  # a cut at 0 may come out just below it, by rounding
        raise ValueError(
            f"{name} reaches down to {low:g}, but a service time cannot be negative. Cut it off at 0, as "
            "jaxqueue.Normal and scipy.stats.truncate do."
        )


def _continuous_table(name: str, law: Any) -> TabulatedDistribution:
    """Tabulates a continuous SciPy law from its quantiles, as far into the tail as they are reliable."""
    lower, upper, survival = (
        (law.ppf, law.isf, law.sf) if hasattr(law, "isf") else (law.icdf, law.iccdf, law.ccdf)
    )

    def quantile(logits: np.ndarray) -> np.ndarray:
        values, high = np.empty(logits.shape), logits > 0
        for side, inverse in ((~high, lower), (high, upper)):
            if side.any():
                values[side] = inverse(sigmoid(-np.abs(logits[side])))
        return values

    depth = 44 if math.isfinite(law.support()[1]) else _reliable_depth(upper, survival)
    try:
        return tabulate(quantile, depth, noise=1e-9)
    except (ValueError, ArithmeticError, RuntimeError) as error:
        raise ValueError(f"The quantile function of {name} {error}") from None


def _reliable_depth(inverse: Callable[[float], float], survival: Callable[[float], float]) -> int:
    """Returns how many halvings into the tail SciPy's survival function and its inverse still agree."""
    for depth in range(20, 120, TAIL_STEP):
        probability = 0.7 * 2.0 ** -(depth + TAIL_STEP)  # no power of two, which would survive 1 - (1 - p)
        try:
            if not abs(survival(inverse(probability)) / probability - 1) < 1e-4:
                break
        except (ValueError, ArithmeticError, RuntimeError):  # SciPy's root finder has given up
            break
    return depth


def _discrete_table(name: str, law: Any) -> TabulatedDistribution:
    """Tabulates a discrete SciPy law from its probabilities, with a power law for any tail that is left."""
    family = getattr(law, "dist", law)
    if hasattr(family, "xk"):  # a list of values
        return discrete(family.xk + (law.support()[0] - family.xk[0]), family.pk)
    unshifted = law
    if family is not law:  # a fractional `loc` would put the values off the lattice by rounding
        unshifted = family(*law.args[: family.numargs], **{k: x for k, x in law.kwds.items() if k != "loc"})
    low, high = unshifted.support()
    shift, count = law.support()[0] - low, 256
    while count <= _MOST_VALUES:
        values = low + np.arange(min(count, high - low + 1), dtype=float)
        masses = unshifted.pmf(values)
        last, beyond, indices = values[-1], 0.0, (0.0, 0.0)
        if last < high and masses[-1] > 0:
            # The probabilities are taken to fall as a power of the value from here. That power is judged
            # at the end and once more well before it, to tell whether it has settled.
            powers = [_power(values, masses, end) for end in (count - 1, count // 4)]
            indices = (_tail_index(powers[0]), _tail_index(powers[1] if powers[1] > 1 else powers[0]))
            beyond = masses[-1] * (last + 0.5) * indices[0] * (last / (last + 0.5)) ** powers[0]
        if abs(masses.sum() + beyond - 1) < 1e-8 and (beyond * last**2 < 1e-14 or count >= 2**16):
            return discrete(values + shift, masses / (masses.sum() + beyond), beyond, indices)
        count *= 4
    raise ValueError(
        f"{name} is spread over more than {_MOST_VALUES:,} values. Give a continuous law in its place."
    )


def _power(values: np.ndarray, masses: np.ndarray, end: int) -> float:
    """Returns the power of the value with which the probabilities fall, over the half before `end`."""
    middle = (end + 1) // 2
    return np.log(masses[middle] / masses[end]) / np.log(values[end] / values[middle])


def _tail_index(power: float) -> float:
    return 1 / (power - 1) if power > 1 else math.inf
