"""The families of service laws. Each has its moments and its survival function in closed form."""

import abc
import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc, gammaln
from jax.typing import ArrayLike

from jaxqueue._model.parameters import Parameter, is_traced, real
from jaxqueue._model.service.law import Atoms, Sampler, Service, is_customised
from jaxqueue._numerics.elementary import log
from jaxqueue._numerics.quantiles import log_gamma_quantiles, normal_quantiles


class BuiltInService(Service):
    """A law that overrides all that `Service` would compute, and whose quantiles come from its sampler."""

    _is_numerical: ClassVar[bool] = False

    @abc.abstractmethod
    def sampler(self) -> Sampler: ...

    def quantile(self, q: Array) -> Array:
        return self.sampler()(1 - jnp.asarray(q, float))

    @property
    def _has_short_tail(self) -> bool:
        is_short = isinstance(self, Exponential | Gamma | Uniform | Triangular | Normal | Deterministic)
        return is_short and self.variance <= 4 * float(self.mean) ** 2

    def corners(self) -> np.ndarray:
        return np.empty(0)

    def atoms(self) -> Atoms | None:
        return None


def _given(**keys: ArrayLike | None) -> set[str]:
    """Returns the names of the arguments that are not None."""
    return {name for name, value in keys.items() if value is not None}


class Exponential(BuiltInService):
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


class Gamma(BuiltInService):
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


class Lognormal(BuiltInService):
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


class Weibull(BuiltInService):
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


class Pareto(BuiltInService):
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


class Uniform(BuiltInService):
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


class Triangular(BuiltInService):
    """Service whose density rises in a line from `low` to `mode`, and falls in a line to `high`."""

    low: Parameter
    mode: Parameter
    high: Parameter

    def __init__(self, low: ArrayLike, mode: ArrayLike, high: ArrayLike) -> None:
        self.low, self.mode, self.high = real("low", low, least=0), real("mode", mode), real("high", high)
        if not is_traced(low, mode, high) and not (self.low <= self.mode <= self.high > self.low):
            raise ValueError(
                f"high must be above low, and mode between them; got low = {low}, mode = {mode} "
                f"and high = {high}."
            )

    @property
    def mean(self) -> Parameter:
        return (self.low + self.mode + self.high) / 3

    @property
    def variance(self) -> float:
        rise, fall = self.mode - self.low, self.high - self.mode
        return float((rise**2 + rise * fall + fall**2) / 18)

    def sampler(self) -> Sampler:
        rise, fall, width = self.mode - self.low, self.high - self.mode, self.high - self.low

        def sample(survival: Array) -> Array:
            # Judged from the nearer end, so that rounding never picks a side of no width.
            rising = jnp.where(survival < 0.5, survival * width > fall, (1 - survival) * width < rise)
            distance = jnp.sqrt(width * jnp.where(rising, (1 - survival) * rise, survival * fall))
            return jnp.where(rising, self.low + distance, jnp.maximum(self.high - distance, self.mode))

        return sample

    def survival(self, times: np.ndarray) -> np.ndarray:
        times, width = np.clip(times, self.low, self.high), self.high - self.low
        before = 1 - (times - self.low) ** 2 / (width * (self.mode - self.low) or 1)
        after = (self.high - times) ** 2 / (width * (self.high - self.mode) or 1)
        return np.where(times < self.mode, before, after)

    def corners(self) -> np.ndarray:
        return np.array([self.low, self.mode, self.high])


class Normal(BuiltInService):
    """Normal service, cut off at 0: a normal time with this `mean` and `sd`, given that it is positive.

    Both describe the normal before the cut, whose mean is kept as `mu`. The attribute `mean` is that of the
    service time itself: larger by 0.15% if `mu` is 3 `sd`, and by 29% if they are equal.
    """

    mu: Parameter
    sd: Parameter

    def __init__(
        self, mean: ArrayLike | None = None, sd: ArrayLike | None = None, *, mu: ArrayLike | None = None
    ) -> None:
        if _given(mean=mean, sd=sd, mu=mu) not in ({"mean", "sd"}, {"mu", "sd"}):
            raise ValueError("Normal service needs mean and sd.")
        self.mu, self.sd = real("mean", mean if mu is None else mu, least=0), real("sd", sd, above=0)

    @property
    def _kept(self) -> Parameter:
        """The probability that the normal is positive."""
        return (erfc if is_traced(self) else math.erfc)(-self.mu / self.sd / math.sqrt(2)) / 2

    @property
    def mean(self) -> Parameter:
        density = (jnp if is_traced(self) else np).exp(-((self.mu / self.sd) ** 2) / 2) / math.sqrt(2 * np.pi)
        return self.mu + self.sd * density / self._kept

    @property
    def variance(self) -> float:
        return float(self.sd**2 - self.mean * (self.mean - self.mu))

    def sampler(self) -> Sampler:
        table, kept = normal_quantiles(), self._kept
        return lambda survival: jnp.maximum(self.mu + self.sd * table(survival * kept), 0)

    def survival(self, times: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr  # slow to import

        return ndtr((self.mu - times) / self.sd) / self._kept


class Hyperexponential(BuiltInService):
    """Service that is exponential with one of several `rates` (or `means`), chosen with `probabilities`.

    A gradient in one probability is that with all of them then rescaled to add up to 1.
    """

    probabilities: Parameter
    rates: Parameter

    def __init__(
        self,
        probabilities: ArrayLike | list[float],
        rates: ArrayLike | list[float] | None = None,
        *,
        means: ArrayLike | list[float] | None = None,
    ) -> None:
        if (rates is None) == (means is None):
            raise ValueError("Hyperexponential service needs probabilities with either rates or means.")
        self.probabilities = real("probabilities", probabilities, above=0, ndim=1)
        rates = 1 / real("means", means, above=0, ndim=1) if rates is None else rates
        self.rates = real("rates", rates, above=0, ndim=1)
        if self.rates.shape != self.probabilities.shape:
            raise ValueError(
                f"Give a rate or a mean for each of the {self.probabilities.size} probabilities; "
                f"got {self.rates.size}."
            )
        if not is_traced(self.probabilities) and abs(self.probabilities.sum() - 1) > 1e-5:
            raise ValueError(f"probabilities must add up to 1; got {self.probabilities.sum():g}.")

    @property
    def _shares(self) -> Parameter:
        return self.probabilities / self.probabilities.sum()

    @property
    def mean(self) -> Parameter:
        return (self._shares / self.rates).sum()

    @property
    def variance(self) -> float:
        return float(2 * (self._shares / self.rates**2).sum() - self.mean**2)

    def sampler(self) -> Sampler:
        # The whole mixture is inverted, as choosing a phase first would hide the probabilities' gradient.
        phases = list(zip(jnp.asarray(self._shares, float), jnp.asarray(self.rates, float), strict=True))
        fixed = lax.stop_gradient(phases)
        return lambda survival: _invert_mixture(phases, fixed, log(jnp.asarray(survival, float)))

    def survival(self, times: np.ndarray) -> np.ndarray:
        return np.exp(-np.multiply.outer(times, self.rates)) @ self._shares


def _invert_mixture(phases: list, fixed: list, target: Array) -> Array:
    """Returns the time at which log P(S > time) is `target`, for a mixture of exponential phases.

    That function is convex, so Newton's steps rise to the root. `fixed` is `phases` without derivatives.
    """

    def newton(phases: list, time: Array, target: Array) -> tuple[Array, Array]:
        terms = [(share * jnp.exp(-rate * time), rate) for share, rate in phases]
        survival, density = sum(term for term, _ in terms), sum(term * rate for term, rate in terms)
        excess = log(jnp.asarray(survival)) - target
        return time + excess * lax.stop_gradient(survival / density), excess

    goal = lax.stop_gradient(target)
    start = -goal / sum(share * rate for share, rate in fixed)
    for share, rate in fixed:  # each phase alone gives a lower bound too
        start = jnp.maximum(start, (jnp.log(share) - goal) / rate)
    time, _ = lax.while_loop(
        lambda state: jnp.any(state[1] > 3e-5),  # above float32's rounding; two more steps follow
        lambda state: newton(fixed, state[0], goal),
        (start, 1 - goal),
    )
    return jnp.maximum(newton(phases, time, target)[0], 0)  # the last step carries the derivatives


class Deterministic(BuiltInService):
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

    def atoms(self) -> Atoms:
        return np.array([self.value]), np.ones(1)


class Empirical(BuiltInService):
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

    def quantile(self, q: Array) -> Array:
        rank = jnp.ceil(jnp.asarray(q, float) * self.samples.size).astype(jnp.int32)
        return jnp.sort(jnp.asarray(self.samples, float))[jnp.maximum(rank - 1, 0)]

    def sampler(self) -> Sampler:
        samples = jnp.asarray(self.samples)
        return lambda survival: samples.at[(survival * samples.size).astype(jnp.int32)].get(mode="clip")

    def survival(self, times: np.ndarray) -> np.ndarray:
        return 1 - np.searchsorted(np.sort(self.samples), times, side="right") / self.samples.size

    def atoms(self) -> Atoms:
        return np.asarray(self.samples), np.full(self.samples.size, 1 / self.samples.size)


def is_exponential(law: Service) -> bool:
    """Returns whether the law is known to be exponential, under that name or another."""
    has_shape_one = isinstance(law, Gamma | Weibull) and law.shape == 1
    return bool(isinstance(law, Exponential) or has_shape_one) and not is_customised(law)


FAMILIES: dict[str, type[Service]] = {
    law.__name__.lower(): law
    for law in (
        Exponential,
        Gamma,
        Lognormal,
        Weibull,
        Pareto,
        Uniform,
        Triangular,
        Normal,
        Hyperexponential,
        Deterministic,
        Empirical,
    )
}
