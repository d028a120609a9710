"""Service laws. Each is a pytree of its parameters, and draws by inversion so that they have gradients."""

import abc
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from jaxqueue._model.parameters import Module, Parameter, is_traced, real
from jaxqueue._numerics.elementary import log
from jaxqueue._numerics.quantiles import log_gamma_quantiles, normal_quantiles

Sampler = Callable[[Array], Array]


class Service(Module):
    """The distribution of a service time, the paper's G."""

    if TYPE_CHECKING:

        @property
        def mean(self) -> Parameter: ...

    else:
        mean: eqx.AbstractVar[Parameter]

    @property
    @abc.abstractmethod
    def variance(self) -> float:
        """The variance, possibly infinite. For the host: it cannot be traced."""

    @abc.abstractmethod
    def sampler(self) -> Sampler:
        """The function from a probability to the time exceeded with it. Call this outside the scan."""

    @abc.abstractmethod
    def survival(self, times: np.ndarray) -> np.ndarray:
        """P(S > time) for times of at least 0, in NumPy. With the next two, all that `solve` needs."""

    def corners(self) -> np.ndarray:
        """The times at which `survival` has a kink."""
        return np.empty(0)

    def atoms(self) -> np.ndarray | None:
        """The equally likely times of a discrete law, or None for a law with a density."""
        return None


def _given(**keys: ArrayLike | None) -> set[str]:
    return {name for name, value in keys.items() if value is not None}


class Exponential(Service):
    """Exponential service, from its `rate` or its `mean`."""

    rate: Parameter

    def __init__(self, rate: ArrayLike | None = None, *, mean: ArrayLike | None = None) -> None:
        if len(_given(rate=rate, mean=mean)) != 1:
            raise ValueError("Exponential service needs either rate or mean.")
        self.rate = real("rate", 1 / real("mean", mean, above=0) if rate is None else rate, above=0)

    @property
    def mean(self) -> Parameter:
        return 1 / self.rate

    @property
    def variance(self) -> float:
        return float(self.mean**2)

    def sampler(self) -> Sampler:
        return lambda survival: log(survival) * -self.mean

    def survival(self, times: np.ndarray) -> np.ndarray:
        return np.exp(-self.rate * times)


class Gamma(Service):
    """Gamma service, from `shape` with `rate` or `scale`, or from `mean` and `sd`."""

    shape: Parameter
    rate: Parameter

    def __init__(
        self,
        shape: ArrayLike | None = None,
        rate: ArrayLike | None = None,
        *,
        scale: ArrayLike | None = None,
        mean: ArrayLike | None = None,
        sd: ArrayLike | None = None,
    ) -> None:
        given = _given(shape=shape, rate=rate, scale=scale, mean=mean, sd=sd)
        if given == {"mean", "sd"}:
            centre, spread = real("mean", mean, above=0), real("sd", sd, above=0)
            shape, rate = (centre / spread) ** 2, centre / spread**2
        elif given == {"shape", "scale"}:
            rate = 1 / real("scale", scale, above=0)
        elif given != {"shape", "rate"}:
            raise ValueError("Gamma service needs shape with either rate or scale, or else mean and sd.")
        self.shape, self.rate = real("shape", shape, least=0.001), real("rate", rate, above=0)

    @property
    def mean(self) -> Parameter:
        return self.shape / self.rate

    @property
    def variance(self) -> float:
        return float(self.shape / self.rate**2)

    def sampler(self) -> Sampler:
        table = log_gamma_quantiles(self.shape)
        return lambda survival: self.mean * jnp.exp(table(survival))

    def survival(self, times: np.ndarray) -> np.ndarray:
        from scipy.special import gammaincc  # slow to import

        return gammaincc(self.shape, self.rate * times)


class Lognormal(Service):
    """Lognormal service, from the `mean` and `sd` of the service time itself."""

    mean: Parameter
    sd: Parameter

    def __init__(self, mean: ArrayLike, sd: ArrayLike) -> None:
        self.mean, self.sd = real("mean", mean, above=0), real("sd", sd, above=0)

    @property
    def variance(self) -> float:
        return float(self.sd**2)

    def sampler(self) -> Sampler:
        table, sigma = normal_quantiles(), jnp.sqrt(jnp.log1p((self.sd / self.mean) ** 2))
        return lambda survival: self.mean * jnp.exp(sigma * (table(survival) - sigma / 2))

    def survival(self, times: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr  # slow to import

        sigma = np.sqrt(np.log1p((self.sd / self.mean) ** 2))
        with np.errstate(divide="ignore"):
            return ndtr(-np.log(times / self.mean) / sigma - sigma / 2)


class Weibull(Service):
    """Weibull service: P(S > x) = exp(-(x / scale) ** shape)."""

    shape: Parameter
    scale: Parameter

    def __init__(self, shape: ArrayLike, scale: ArrayLike) -> None:
        self.shape, self.scale = real("shape", shape, least=0.1), real("scale", scale, above=0)

    @property
    def mean(self) -> Parameter:
        if is_traced(self.shape):
            return self.scale * jnp.exp(gammaln(1 + 1 / self.shape))
        return self.scale * math.gamma(1 + 1 / float(self.shape))

    @property
    def variance(self) -> float:
        return float(self.scale**2 * math.gamma(1 + 2 / float(self.shape)) - self.mean**2)

    def sampler(self) -> Sampler:
        return lambda survival: self.scale * jnp.exp(log(-log(survival)) / self.shape)

    def survival(self, times: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(-((times / self.scale) ** self.shape))


class Pareto(Service):
    """Pareto service: P(S > x) = (scale / x) ** shape from x = scale on."""

    shape: Parameter
    scale: Parameter

    def __init__(self, shape: ArrayLike, scale: ArrayLike) -> None:
        self.shape, self.scale = real("shape", shape), real("scale", scale, above=0)
        if not is_traced(self.shape) and self.shape <= 1:
            raise ValueError(f"shape must be above 1, or the mean service time is infinite; got {shape}.")

    @property
    def mean(self) -> Parameter:
        return self.scale * self.shape / (self.shape - 1)

    @property
    def variance(self) -> float:
        return float(self.mean**2 / (self.shape * (self.shape - 2))) if self.shape > 2 else math.inf

    def sampler(self) -> Sampler:
        return lambda survival: self.scale * jnp.exp(log(survival) / -self.shape)

    def survival(self, times: np.ndarray) -> np.ndarray:
        return (self.scale / np.maximum(times, self.scale)) ** self.shape

    def corners(self) -> np.ndarray:
        return np.array([self.scale])


class Uniform(Service):
    """Service uniform between `low` and `high`."""

    low: Parameter
    high: Parameter

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self.low, self.high = real("low", low, least=0), real("high", high)
        if not is_traced(self.low, self.high) and self.high <= self.low:
            raise ValueError(f"high must be above low; got low = {low} and high = {high}.")

    @property
    def mean(self) -> Parameter:
        return (self.low + self.high) / 2

    @property
    def variance(self) -> float:
        return float((self.high - self.low) ** 2 / 12)

    def sampler(self) -> Sampler:
        return lambda survival: self.high - (self.high - self.low) * survival

    def survival(self, times: np.ndarray) -> np.ndarray:
        return np.clip((self.high - times) / (self.high - self.low), 0, 1)

    def corners(self) -> np.ndarray:
        return np.array([self.low, self.high])


class Deterministic(Service):
    """Every service takes `value`."""

    value: Parameter

    def __init__(self, value: ArrayLike) -> None:
        self.value = real("value", value, above=0)

    @property
    def mean(self) -> Parameter:
        return self.value

    @property
    def variance(self) -> float:
        return 0.0

    def sampler(self) -> Sampler:
        return lambda survival: jnp.broadcast_to(self.value, survival.shape)

    def survival(self, times: np.ndarray) -> np.ndarray:
        return np.where(times < self.value, 1.0, 0.0)

    def atoms(self) -> np.ndarray:
        return np.array([self.value])


class Empirical(Service):
    """Each service is one of `samples`, all equally likely."""

    samples: Parameter

    def __init__(self, samples: ArrayLike | list[float]) -> None:
        self.samples = real("samples", samples, least=0, ndim=1)
        if not is_traced(self.samples) and not np.any(self.samples):
            raise ValueError("samples must hold a service time above 0.")

    @property
    def mean(self) -> Parameter:
        return self.samples.mean()

    @property
    def variance(self) -> float:
        return float(np.var(self.samples))

    def sampler(self) -> Sampler:
        samples = jnp.asarray(self.samples)
        return lambda survival: samples.at[(survival * samples.size).astype(jnp.int32)].get(mode="clip")

    def survival(self, times: np.ndarray) -> np.ndarray:
        return 1 - np.searchsorted(np.sort(self.samples), times, side="right") / self.samples.size

    def atoms(self) -> np.ndarray:
        return np.asarray(self.samples)


FAMILIES: dict[str, type[Service]] = {
    law.__name__.lower(): law
    for law in (Exponential, Gamma, Lognormal, Weibull, Pareto, Uniform, Deterministic, Empirical)
}
