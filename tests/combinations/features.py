"""The features that can be combined, each described twice: for jaxqueue, and in NumPy for the reference.

A new feature is a new entry here, and a row in the manual's table if anything refuses it.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
import scipy.stats
from combinations.thinning import World

import jaxqueue as jq


class Law(NamedTuple):
    """A service law in which the number `x`, named by `key`, is a time. Its mean is about x."""

    key: str
    build: Callable  # from x and the unit of time, which is what x is unless it has been moved
    draw: Callable  # from a generator, a count, x and the unit
    mean: Callable = lambda x, unit: x


class LogLogistic(jq.Service):
    scale: float

    def quantile(self, q):
        return self.scale * (q / (1 - q)) ** (1 / 6)


def _lognormal(rng, n, x, unit):
    sigma = math.sqrt(math.log1p((unit / x) ** 2))
    return x * np.exp(sigma * rng.standard_normal(n) - sigma**2 / 2)


def _cut_normal(rng, n, x, unit):
    return x - unit / 2 * scipy.special.ndtri(rng.random(n) * scipy.special.ndtr(2 * x / unit))


_SAMPLES = np.array([0, 0.3, 0.5, 0.5, 1, 3.7])

# A kind of law has one or more families, from which a case draws one.
LAWS = {
    "exponential": [Law("mean", lambda x, _: jq.Exponential(mean=x), lambda r, n, x, _: r.exponential(x, n))],
    "continuous": [
        Law(
            "scale",
            lambda x, _: jq.Gamma(1.4, scale=x),
            lambda r, n, x, _: r.gamma(1.4, x, n),
            lambda x, _: 1.4 * x,
        ),
        Law("mean", jq.Lognormal, _lognormal),
        Law(
            "scale",
            lambda x, _: jq.Weibull(1.5, x),
            lambda r, n, x, _: x * r.weibull(1.5, n),
            lambda x, _: x * math.gamma(5 / 3),
        ),
        Law(
            "means.0",
            lambda x, u: jq.Hyperexponential([0.7, 0.3], means=[x, u / 4]),
            lambda r, n, x, u: np.where(r.random(n) < 0.7, x, u / 4) * r.exponential(1, n),
            lambda x, u: 0.7 * x + 0.3 * u / 4,
        ),
        Law(
            "mean",
            lambda x, u: jq.Normal(x, u / 2),
            _cut_normal,
            lambda x, u: scipy.stats.truncnorm.mean(-2 * x / u, np.inf, x, u / 2),
        ),
    ],
    "bounded": [
        Law("value", lambda x, _: jq.Deterministic(x), lambda r, n, x, _: np.full(n, x)),
        Law(
            "low",
            lambda x, u: jq.Uniform(x, 1.5 * u),
            lambda r, n, x, u: r.uniform(x, 1.5 * u, n),
            lambda x, u: (x + 1.5 * u) / 2,
        ),
        Law(
            "mode",
            lambda x, u: jq.Triangular(0, x, 2 * u),
            lambda r, n, x, u: r.triangular(0, x, 2 * u, n),
            lambda x, u: (x + 2 * u) / 3,
        ),
    ],
    "empirical": [
        Law(
            "samples.4",
            lambda x, u: jq.Empirical(u * _SAMPLES + (x - u) * (_SAMPLES == 1)),
            lambda r, n, x, u: r.choice(u * _SAMPLES + (x - u) * (_SAMPLES == 1), n),
            lambda x, u: u + (x - u) / 6,
        )
    ],
    "long tail": [
        Law(
            "scale",
            lambda x, _: jq.Pareto(2.7, x),
            lambda r, n, x, _: x * (1 + r.pareto(2.7, n)),
            lambda x, _: x * 2.7 / 1.7,
        )
    ],
    "SciPy": [
        Law("scale", lambda x, _: scipy.stats.invgauss(1, scale=x), lambda r, n, x, _: r.wald(x, x, n))
    ],
    "own": [
        Law(
            "scale",
            lambda x, _: LogLogistic(x),
            lambda r, n, x, _: x * np.exp(r.logistic(0, 1 / 6, n)),
            lambda x, _: x * math.pi / 3,
        )
    ],
}


class Patience(eqx.Module):
    a: jax.Array
    b: jax.Array

    def __call__(self, p, v):
        return jnp.exp(-self.a * p) * (1 - jnp.tanh(self.b * v))


class Crowded(Patience):
    servers: int = eqx.field(static=True)

    def __call__(self, p, v, in_system):
        return jnp.where(in_system < 2 * self.servers, super().__call__(p, v), 0)


class Choosy(jq.ExponentialJoining):
    def __call__(self, price, wait):
        return super().__call__(price, wait) * (0.4 + 0.4 * jnp.exp(-3 * self.theta2 * wait))


def _formula(text, plain, key="b"):
    names = [name for name in "ab" if f"{name}*" in text]
    return key, lambda a, b: jq.FormulaJoining(text, {n: {"a": a, "b": b}[n] for n in names}), plain


# The key of a gradient; H from a and b, the inverses of a price and of a wait; and H of x = a·p and y = b·v.
JOININGS = {
    "exponential": ("theta2", jq.ExponentialJoining, lambda x, y: np.exp(-x - y)),
    "power": ("theta2", lambda a, b: jq.PowerJoining(a**2, b**2), lambda x, y: 1 / (1 + x**2 + y**2)),
    "separable": _formula("exp(-a*p) / (1 + (b*v)**3)", lambda x, y: np.exp(-x) / (1 + y**3)),
    "logit": _formula("sigmoid(2 - 2*a*p - b*v)", lambda x, y: 1 / (1 + np.exp(2 * x + y - 2))),
    "kink": _formula("max(0, 1 - a*p/3 - b*v/3)", lambda x, y: np.maximum(1 - x / 3 - y / 3, 0)),
    "threshold": _formula("exp(-a*p) * (a*p + b*v <= 3)", lambda x, y: np.exp(-x) * (x + y <= 3)),
    "no waiting room": _formula("exp(-a*p) * (v <= 0)", lambda x, y: np.exp(-x) * (y <= 0), "a"),
    "no balking": _formula("exp(-a*p)", lambda x, y: np.exp(-x), "a"),
    "module": (
        "b",
        lambda a, b: Patience(jnp.asarray(a), jnp.asarray(b)),
        lambda x, y: np.exp(-x) * (1 - np.tanh(y)),
    ),
    "subclass": ("theta2", Choosy, lambda x, y: np.exp(-x - y) * (0.4 + 0.4 * np.exp(-3 * y))),
}

# Those that read the count n also take the number of servers c: in the second as an argument, and in the
# third through z = (n + 1) / c.
LINES = {
    "line": (
        "a",
        lambda a, b, c: jq.FormulaJoining(f"sigmoid(2 - 2*a*p - (in_system + 1)/{c})", {"a": a}),
        lambda x, y, z: 1 / (1 + np.exp(2 * x + z - 2)),
    ),
    "full room": (
        "a",
        lambda a, b, c: jq.FormulaJoining(f"exp(-a*p) * (in_system + 1 <= 2*{c})", {"a": a}),
        lambda x, y, z: np.exp(-x) * (z <= 2),
    ),
    "patience and room": (
        "b",
        lambda a, b, c: Crowded(jnp.asarray(a), jnp.asarray(b), c),
        lambda x, y, z: np.exp(-x) * (1 - np.tanh(y)) * (z <= 2),
    ),
}
JOININGS = {
    name: (key, lambda a, b, c, build=build: build(a, b), lambda x, y, z, plain=plain: plain(x, y))
    for name, (key, build, plain) in JOININGS.items()
} | LINES
NOT_SEPARABLE = ("power", "logit", "kink", "threshold")
WITHOUT_WAIT = ("no balking", "line", "full room")
# The integral of H over x, from x upwards. Where H is exp(-x) times a function of y, that is H itself.
SURPLUSES = {
    "power": lambda x, y, z: np.arctan2(np.hypot(1, y), x) / np.hypot(1, y),
    "logit": lambda x, y, z: np.logaddexp(0, 2 - 2 * x - y) / 2,
    "kink": lambda x, y, z: 1.5 * np.maximum(1 - x / 3 - y / 3, 0) ** 2,
    "threshold": lambda x, y, z: np.maximum(np.exp(-x) - np.exp(np.minimum(y - 3, 0)), 0),
    "line": lambda x, y, z: np.logaddexp(0, 2 - 2 * x - z) / 2,
}


def _price_function(numpy, weights, y):
    """It jumps up where its weights say, and then falls a little. y is the wait over the patience."""
    low, middle, high = weights
    return low + numpy.where(y * low > middle / 2, high / 4, 0) - middle / 10 * numpy.tanh(y)


class Surcharge(eqx.Module):
    weights: jax.Array
    patience: float = eqx.field(static=True)

    def __call__(self, wait):
        return _price_function(jnp, self.weights, wait / self.patience)


# The rate in each third of the cycle, and the cycle's length in services.
RATES = {
    "constant": (np.ones(1), 6),
    "gentle": (np.array([0.8, 1.3, 0.9]), 6),
    "rush": (np.array([2.2, 0.3, 0.5]), 6),
    "closed hours": (np.array([1.2, 0, 1.8]), 6),
    "under a customer a cycle": (np.array([2, 0, 1.0]), None),
}

LEARNERS = ("paper", "adaptive", "model", "blind")
FEATURES = {
    "route": ("simulate", "forward", "reverse", "replay", "check", *LEARNERS),
    "joining": tuple(JOININGS),
    "law": tuple(LAWS),
    "rate": tuple(RATES),
    "wrt": ("price", "arrival_rate", "service", "joining", "costs"),
    "price": ("flat", "tariff", "timetable", "function", "by count"),
    "servers": (1, 3, 20),
    "costs": (False, True),
    "backlog": (False, True),
    "length": ("long", "short", "horizon"),
    "objective": ("profit", "reward", "welfare"),
}


def sees_line(kinds):
    return kinds["joining"] in LINES or kinds["price"] == "by count"


class Combination:
    """One kind of each feature, with numbers drawn from the seed.

    Its `queue`, `price` and `world` can each be had with the variable `wrt` moved by a relative `shift`.
    """

    def __init__(self, seed, **kinds):
        if (kinds["wrt"], kinds["law"]) == ("service", "SciPy") and kinds["route"] not in (
            "simulate",
            "check",
        ):
            self.drawn, kinds = kinds, kinds | {"wrt": "price"}  # only `wrt` can ask for that gradient
        else:
            self.drawn = kinds
        if kinds["route"] in ("replay", *LEARNERS):  # which have no objective to choose
            kinds = kinds | {"objective": "profit"}
        self.seed, self.kinds, rng = seed, kinds, np.random.default_rng(seed)
        self.law = LAWS[kinds["law"]][rng.integers(len(LAWS[kinds["law"]]))]
        self.unit, self.money = 10 ** rng.uniform(-2, 2, 2)
        self.mean_service, self.servers = self.law.mean(self.unit, self.unit), kinds["servers"]
        self.patience = self.mean_service / self.servers**0.5 * rng.uniform(0.5, 2)
        self.within, self.workload = 0.43 * self.patience, 2.3 * self.mean_service * kinds["backlog"]

        count = {"flat": 1, "tariff": 3, "timetable": 2, "function": 3, "by count": 3}[kinds["price"]]
        self.prices = self.money * np.sort(rng.uniform(1, 1.6, count))
        self.counts = np.array([0, 1, 3]) * self.servers
        self.waits = self.patience * np.array([0, 0.5, 2])
        shape, services = RATES[kinds["rate"]]
        self.cycle = self.mean_service * (services or 0.6 / self.servers)
        self.rate_starts, self.price_starts = (
            self.cycle * np.array([0.1, 0.4, 0.7]),
            self.cycle * np.array([0, 0.5]),
        )
        self.time, self.horizon = self.cycle * rng.uniform(), self.cycle * (1.3, 21.3)[seed % 2]
        # Customers whom no wait deters must leave the servers time to spare, at the lowest price too.
        load = rng.uniform(0.4, 0.6) if kinds["joining"] == "no balking" else rng.uniform(0.7, 1.8)
        willing = JOININGS[kinds["joining"]][2](self.prices[0] / self.money, 0.0, 1 / self.servers)
        self.rates = shape * load * self.servers / self.mean_service / willing
        self.bounds = (
            0.8 * self.prices[0] if kinds["joining"] == "no balking" else 0.3 * self.money,
            2.8 * self.money,
        )
        self.holding = 0.1 * self.money / self.mean_service * (kinds["costs"] or kinds["wrt"] == "costs")
        self.directions = {
            "price": rng.uniform(0.3, 1, count),
            "arrival_rate": rng.uniform(0.3, 1, shape.size),
        }
        self.directions["price"].sort()  # so that a tariff keeps rising
        self.directions["price"] *= self.prices[0] / self.prices if kinds["price"] == "tariff" else 1

    def __repr__(self):
        return f"{self.seed}-" + "-".join(
            str(kind) if isinstance(kind, str) else f"{name}={int(kind)}" for name, kind in self.kinds.items()
        )

    @property
    def has_timetable(self):
        return self.kinds["rate"] != "constant" or self.kinds["price"] == "timetable"

    @property
    def objective(self):
        """The objective as jaxqueue takes it. The reward has both signs, and a jump that the price moves."""
        if self.kinds["objective"] != "reward":
            return self.kinds["objective"]
        cost = self.money / self.patience
        return f"p * ({cost}*v <= 0.7*p) - {cost / 10}*min(v, {3 * self.patience})"

    def _reward(self, price, wait):
        cost = self.money / self.patience
        return price * (cost * wait <= 0.7 * price) - cost / 10 * np.minimum(wait, 3 * self.patience)

    @property
    def wrt(self):
        """The variable as jaxqueue names it."""
        keys = {"service": self.law.key, "joining": JOININGS[self.kinds["joining"]][0], "costs": "holding"}
        return ".".join(filter(None, [self.kinds["wrt"], keys.get(self.kinds["wrt"])]))

    def _numbers(self, shift):
        """The numbers that a variable may be, under the names that `wrt` ends in."""
        numbers = {
            "price": self.prices,
            "arrival_rate": self.rates,
            "service": self.unit,
            "costs": self.holding,
        }
        numbers |= {"a": 1 / self.money, "b": 1 / self.patience}
        name = {"joining": "a" if self.wrt == "joining.a" else "b"}.get(self.kinds["wrt"], self.kinds["wrt"])
        if isinstance(shift, float) and not shift:
            return numbers, name
        return numbers | {name: numbers[name] * (1 + shift * self.directions.get(name, 1))}, name

    def along_shift(self, gradient):
        """The derivative in the shift, from an estimate of the gradient. Its errors are added up whole."""
        numbers, name = self._numbers(0.0)
        change = numbers[name] * self.directions.get(name, 1)
        if (self.kinds["joining"], name) == ("power", "b"):
            change *= 2 * numbers[name]  # since theta2 is b²
        return jq.Estimate(np.sum(gradient.value * change), np.sum(gradient.stderr * change))

    def queue(self, shift=0.0):
        numbers = self._numbers(shift)[0]
        rates = numbers["arrival_rate"]
        return jq.Queue(
            rates[0] if rates.size == 1 else jq.Timetable(self.cycle, self.rate_starts, rates),
            self.law.build(numbers["service"], self.unit),
            JOININGS[self.kinds["joining"]][1](numbers["a"], numbers["b"], self.servers),
            servers=self.servers,
            holding_cost=numbers["costs"],
            server_cost=self.holding / 2,
        )

    def price(self, shift=0.0):
        prices = self._numbers(shift)[0]["price"]
        if self.kinds["price"] == "tariff":
            return jq.Tariff(self.waits, prices)
        if self.kinds["price"] == "by count":
            return jq.Tariff(self.counts, prices, by="in_system")
        if self.kinds["price"] == "function":
            return Surcharge(prices, self.patience)
        return prices[0] if prices.size == 1 else jq.Timetable(self.cycle, self.price_starts, prices)

    def world(self, shift=0.0, prices=None):
        numbers = self._numbers(shift)[0]
        prices = numbers["price"] if prices is None else np.atleast_1d(prices)

        def by_clock(starts, values, time):
            return values[(np.searchsorted(starts, time % self.cycle, "right") - 1) % values.size]

        def scaled(price, wait, count):
            return numbers["a"] * price, numbers["b"] * wait, (count + 1) / self.servers

        def surplus(*seen):
            integral = SURPLUSES.get(self.kinds["joining"], JOININGS[self.kinds["joining"]][2])
            return integral(*scaled(*seen)) / numbers["a"]

        def price(time, wait, count):
            if self.kinds["price"] == "by count":
                return np.interp(count, self.counts, prices)
            if self.kinds["price"] == "function":
                return _price_function(np, prices, wait / self.patience)
            is_tariff = self.kinds["price"] == "tariff"
            return (
                np.interp(wait, self.waits, prices)
                if is_tariff
                else by_clock(self.price_starts, prices, time)
            )

        return World(
            rate=functools.partial(by_clock, self.rate_starts, numbers["arrival_rate"]),
            top_rate=1.1 * self.rates.max(),
            price=price,
            joins=lambda *seen: JOININGS[self.kinds["joining"]][2](*scaled(*seen)),
            services=lambda rng, n: self.law.draw(rng, n, numbers["service"], self.unit),
            mean_service=self.law.mean(numbers["service"], self.unit),
            servers=self.servers,
            holding_cost=numbers["costs"],
            server_cost=self.holding / 2,
            reward=self._reward if self.kinds["objective"] == "reward" else None,
            surplus=surplus if self.kinds["objective"] == "welfare" else None,
            places=(300 if self.kinds["joining"] == "no balking" else 40 + 3 * self.servers)
            * sees_line(self.kinds),
        )


def pairs_in(kinds):
    return set(itertools.combinations(kinds.items(), 2))


def covering(claims, is_refused, seed):
    """Few combinations that between them test every claim, each with a seed of its own. Chosen greedily.

    `claims` gives those that some kinds would test. A refusal shows nothing about the other features, so
    a claim counts only in a combination that is not refused, unless no such combination tests it.
    """
    rng, chosen, numbers = np.random.default_rng(seed), [], {}
    columns = [[kinds[i] for i in rng.integers(len(kinds), size=6000)] for kinds in FEATURES.values()]
    candidates = [dict(zip(FEATURES, row, strict=True)) for row in zip(*columns, strict=True)]
    tested = [[numbers.setdefault(claim, len(numbers)) for claim in claims(kinds)] for kinds in candidates]
    tests = np.zeros((len(candidates), len(numbers)), bool)
    for row, own in zip(tests, tested, strict=True):
        row[own] = True
    refused = np.array([is_refused(kinds) for kinds in candidates])
    for allowed in (~refused, refused):
        gains = tests.sum(axis=1) * allowed
        while gains.max() > 0:
            best = gains.argmax()
            chosen.append(Combination(1000 * seed + len(chosen), **candidates[best]))
            new = np.flatnonzero(tests[best])
            gains -= tests[:, new].sum(axis=1) * allowed
            tests[:, new] = False
    return chosen
