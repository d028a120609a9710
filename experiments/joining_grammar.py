"""Random joining functions from a grammar, with every route to their gradient held against a closed form.

    python -m experiments.joining_grammar --formulas 80 --draws 25

With one exponential server the wait has the density exp(Λ·K(v) - v), up to a constant. That is integrated
here on panels graded towards the breaks, which the grammar knows, and differenced. It shares no code with
jaxqueue: even the formula is run by Python.
"""

import argparse
import collections
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from numpy.polynomial import legendre
from scipy.optimize import bisect
from scipy.special import expit, ndtr

import jaxqueue as jq

# Factors that never rise with the wait, in parameters A and B, and the waits at which they break.
_FALLING = {
    "exp(-v / A)": [],
    "exp(-(v / A)**B)": [],
    "exp(-sqrt(v * p / (10*A)))": [],
    "1 / (1 + (v * p / (8*A))**(1 + B))": [],
    "sigmoid(A - v*B - p/10)": [],
    "1 / (1 + exp(3*B*(v + p/10 - A)))": [],
    "normal_cdf((A - v - p/20) / B)": [],
    "(v < A)": ["A"],
    "(p/10 + B*v <= 1 + A)": ["(1 + A - p/10) / B"],
    "(p * v < 8*A)": ["8*A / p"],
    "(A / v > p/10)": ["10*A / p"],
    "(v <= 0)": [],
    "where(v > 0, B / 2.1, 1)": [],
    "where(v < A * exp(-p/20), 1, exp(-v / B))": ["A * exp(-p/20)"],
    "where(v > A, sqrt(A / v), 1)": ["A"],
    "max(0, 1 - p/40 - v / (3*A))": ["3*A * (1 - p/40)"],
    "sqrt(max(0, 1 - p/40 - v / (3*A)))": ["3*A * (1 - p/40)"],
    "max(0, 1 - v*p / (20*A))**B": ["20*A / p"],
    "exp(-sqrt(max(0, v - A*p/10)))": ["A*p/10"],
    "min(1, A * (20 - p) / (8*v))": ["A * (20 - p) / 8"],
    "(1 - exp(-A * (20 - p) / (8*v)))": [],
    "tanh(A / (v * sqrt(p/10)))": [],
    "1 / (1 + 1 / (A / v + B*10/p - 0.1) * (v > 0))": [],
}
_OTHERS = {  # which may be refused
    "(abs(v - A) > B/4)": ["A - B/4", "A + B/4"],
    "(0.5 + 0.5 * (A < v + p/20 < A + B))": ["A - p/20", "A + B - p/20"],
}
_PRICED = ["exp(-p / 10)", "sigmoid(2 - p/4)", "1 / (1 + (p/8)**2)", "max(0, 1 - p/25)", "1"]
_FUNCTIONS = {
    "exp": np.exp,
    "sqrt": np.sqrt,
    "tanh": np.tanh,
    "sigmoid": expit,
    "normal_cdf": ndtr,
    "abs": np.abs,
}
_FUNCTIONS |= {"min": np.minimum, "max": np.maximum, "where": np.where}
_NODES, _WEIGHTS = legendre.leggauss(16)
_BASIS = np.linalg.inv(legendre.legvander(_NODES, 15))
_RUNNING = legendre.legval(_NODES, legendre.legint(_BASIS, lbnd=-1))  # values @ _RUNNING: the integral so far
ROUTES = ("solve", "conditional", "paper", "forward", "reverse")


class Formula(NamedTuple):
    text: str
    names: list[str]
    breaks: list[str]
    is_monotone: bool
    crossing: str = "1"  # changes sign where the lesser of two products changes


class Outcome(NamedTuple):
    route: str
    verdict: str  # "right", "refused" or "WRONG"
    detail: str


def formula_from(rng: np.random.Generator) -> Formula:
    """A price's factor times a mixture of products, or the lesser of two products."""
    names, breaks, kinds = [], [], []

    def factor() -> str:
        table = _OTHERS if rng.random() < 0.04 else _FALLING
        kinds.append(table is _FALLING)
        template = rng.choice(list(table))
        own = {letter: f"{letter.lower()}{len(kinds)}" for letter in "AB" if letter in template}
        names.extend(own.values())
        breaks.extend(text.translate(str.maketrans(own)) for text in table[template])
        return str(template).translate(str.maketrans(own))

    def product() -> str:
        return " * ".join(f"({factor()})" for _ in range(rng.integers(1, 3)))

    shape = rng.choice(["{}", "{}", "0.3 * {} + 0.7 * {}", "0.5 * {} + 0.5 * {}", "min({}, {})"])
    products = [product() for _ in range(shape.count("{}"))]
    text = f"{rng.choice(_PRICED)} * ({str(shape).format(*products)})"
    return Formula(text, names, breaks, all(kinds), " - ".join(products) if "min" in shape else "1")


def _chance(text: str, values: dict[str, float], waits: np.ndarray) -> np.ndarray:
    text = text.replace("< v + p/20 <", "< v + p/20) * (v + p/20 <")  # NumPy has no chains
    with np.errstate(all="ignore"):
        return eval(text, {**_FUNCTIONS, **values, "v": waits}) + np.zeros(waits.shape)


def closed_form_profit(formula: Formula, values: dict[str, float], rate: float, holding: float) -> float:
    """With service of mean 1. `values` holds the parameters and the price `p`."""

    chance, crossing = (functools.partial(_chance, text, values) for text in (formula.text, formula.crossing))
    breaks = np.array([0.0, *(eval(text, {**_FUNCTIONS, **values}) for text in formula.breaks)])
    grid = np.geomspace(1e-6, 60, 4000)
    for i in np.flatnonzero(np.diff(crossing(grid) > 0)):
        breaks = np.append(
            breaks, bisect(lambda v: (crossing(np.array(v)) > 0) - 0.5, *grid[i : i + 2], xtol=1e-15)
        )
    grading = np.concatenate([[0], 2.0 ** np.arange(-44, 0), -(2.0 ** np.arange(-44, 0))])
    edges = np.unique(
        np.concatenate(
            [(breaks[:, None] + grading).ravel(), np.arange(0, 12, 0.004), np.arange(12, 400, 0.25)]
        )
    )
    halves = np.diff(edges := edges[edges >= 0])[:, None] / 2
    waits = edges[:-1, None] + halves * (1 + _NODES)
    joining, first = rate * chance(waits), rate * chance(np.zeros(1))[0]
    below = np.cumsum(np.append(0, (joining * halves) @ _WEIGHTS))[:-1, None]
    mass = first * np.exp(below + (joining * halves) @ _RUNNING - waits) * halves * _WEIGHTS
    total = 1 + mass.sum()
    throughput = mass.sum() / total
    return throughput * (values["p"] - holding) - holding * np.sum(mass * joining * waits) / total


def _slope(profit: Callable[[dict[str, float]], float], values: dict[str, float], name: str) -> float:
    step = 1e-5 * values[name]
    above, below = (profit(values | {name: values[name] + sign * step}) for sign in (1, -1))
    return (above - below) / (2 * step)


@functools.partial(jax.jit, static_argnums=0)
def _on_paths(mode: Callable, queue: jq.Queue, price: float, keys: jax.Array) -> tuple:
    def profit(price: float, joining: jq.FormulaJoining, key: jax.Array) -> jax.Array:
        own = jq.Queue(queue.arrival_rate, queue.service, joining, holding_cost=queue.holding_cost)
        return jq.profit(own, price, key, customers=4000, warmup=600)

    return jax.vmap(mode(profit, (0, 1)), in_axes=(None, None, 0))(price, queue.joining, keys)


def examine(
    formula: Formula, rng: np.random.Generator, routes: tuple[str, ...] = ROUTES
) -> Iterator[Outcome]:
    """One draw of the numbers: the gradient in the price, and in one parameter, by each route."""
    parameters = {name: rng.uniform(*((0.5, 4) if name[0] == "a" else (0.3, 2))) for name in formula.names}
    price, rate, holding = rng.uniform(2, 15), rng.uniform(0.5, 4), rng.choice([0, 0.5])
    joining = jq.FormulaJoining(formula.text, parameters)
    # Where no wait deters them, customers must leave the server slack enough for short runs to settle.
    rate = min(rate, 0.7 / max(_chance(formula.text, parameters | {"p": price}, np.array([30.0]))[0], 1e-9))
    queue, key = (
        jq.Queue(rate, jq.Exponential(1), joining, holding_cost=holding),
        jax.random.key(rng.integers(2**31)),
    )
    profit = functools.partial(closed_form_profit, formula, rate=rate, holding=holding)
    name = str(rng.choice(formula.names)) if formula.names else None
    truths = {wrt: _slope(profit, parameters | {"p": price}, wrt) for wrt in ("p", name) if wrt}

    def found(route: str) -> dict[str, jq.Estimate]:
        if route in ("forward", "reverse"):
            mode = jax.jacfwd if route == "forward" else jax.jacrev
            in_price, own = _on_paths(mode, queue, price, jax.random.split(key, 32))
            paths = {wrt: np.asarray(in_price if wrt == "p" else own.parameters[wrt]) for wrt in truths}
            return {wrt: jq.Estimate(x.mean(), x.std(ddof=1) / np.sqrt(x.size)) for wrt, x in paths.items()}
        wrts = {wrt: None if wrt == "p" else f"joining.{wrt}" for wrt in truths}
        if route == "solve":
            results = {wrt: jq.solve(queue, price, wrt=flag) for wrt, flag in wrts.items()}
            assert "from differences" not in str(results["p"].warnings), "The adjoint gradient was wrong."
            return {wrt: jq.Estimate(x.gradient, 0.0) for wrt, x in results.items()}
        size = {"customers": 4000, "replications": 64, "estimator": route, "progress": False}
        runs = {wrt: jq.simulate(queue, price, key, wrt=flag, **size) for wrt, flag in wrts.items()}
        return {wrt: run.gradient for wrt, run in runs.items() if not run.warnings}

    case = f"{formula.text} {parameters}, price {price!r}, rate {rate!r}, holding {holding}"
    for route in routes:
        try:
            with warnings.catch_warnings(action="ignore"):
                estimates = found(route)
        except (ValueError, AssertionError, jax.errors.JaxRuntimeError) as error:
            yield Outcome(route, "WRONG" if formula.is_monotone else "refused", f"{str(error)[-200:]} {case}")
            continue
        for wrt, estimate in estimates.items():
            # Student's t at one in 100,000, with slack for a short path's bias and the differences.
            slack = (1e-5 if route == "solve" else 5e-4) * (1 + abs(truths[wrt]))
            is_right = abs(estimate.value - truths[wrt]) <= 5.3 * estimate.stderr + slack
            yield Outcome(
                route, "right" if is_right else "WRONG", f"in {wrt}: {estimate} for {truths[wrt]:.7g}: {case}"
            )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--formulas", type=int, default=80)
    parser.add_argument("--draws", type=int, default=25, help="of each formula's numbers")
    parser.add_argument("--first", type=int, default=0, help="the first formula's seed")
    parser.add_argument("--routes", nargs="+", default=ROUTES, choices=ROUTES)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    counts: collections.Counter[tuple[str, str]] = collections.Counter()
    for seed in range(options.first, options.first + options.formulas):
        formula = formula_from(rng := np.random.default_rng(seed))
        for outcome in (
            x for _ in range(options.draws) for x in examine(formula, rng, tuple(options.routes))
        ):
            counts[outcome[:2]] += 1
            if outcome.verdict == "WRONG":
                print(seed, *outcome, flush=True)
        if seed % 10 == 9:
            jax.clear_caches()
    print(*(f"{route} {verdict}: {count}" for (route, verdict), count in sorted(counts.items())), sep="\n")


if __name__ == "__main__":
    main()
