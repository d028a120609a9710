"""The routes to the gradient for a queue that does not follow the clock, compared on the same paths."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxqueue._estimate import Estimate, mean_of
from jaxqueue._model.case import Case, inspected, mesh_like, refuse
from jaxqueue._model.joining.faults import Inspection, no_slope_in
from jaxqueue._model.parameters import real
from jaxqueue._model.price import Price, describe, for_users
from jaxqueue._model.probing import probe
from jaxqueue._model.queue import Queue
from jaxqueue._model.room import larger
from jaxqueue._model.variable import PRICE, Variable
from jaxqueue._numerics.uniforms import key_words
from jaxqueue._simulation.estimation.estimators import estimates
from jaxqueue._simulation.sums import RunSums, Totals
from jaxqueue._simulation.warmup import settling_customers
from jaxqueue._tables.single import stack
from jaxqueue._validation import by_hand
from jaxqueue._validation.paths import Evidence, PathSetting, gather, gather_briefly, trial_values
from jaxqueue._validation.verdicts import BIAS, ROUNDING, SIGMAS, Comparison, Gradient, Route, judged

MOST_CUSTOMERS = 3 * 10**7  # over all replications, since their paths are kept
_MOST_CELLS = 2 * 10**7  # customers × servers × prices that reverse mode holds at once
_BRIEF_CELLS = 5 * 10**5  # so few, over all replications, run in less time than optimising takes

PathDerivatives = tuple[np.ndarray, bool | None]  # of each path's sums; and whether they match forward mode's


def compare_on_paths(
    case: Case, key: Array, variable: Variable, claim: Any, customers: int, replications: int
) -> Comparison:
    """Returns every route that applies, judged against forward mode. `claim` is the user's own derivative."""
    queue, price = case.queue, case.price
    warmup = -(-settling_customers(queue, price) // 500) * 500  # rounded, so that it seldom recompiles
    cells = (warmup + customers) * case.width * np.size(variable.value(queue, price))
    if replications * (warmup + customers) > MOST_CUSTOMERS or cells > _MOST_CELLS:
        raise ValueError(
            f"Paths are kept whole, and {replications:,} of {customers:,} customers after a warm-up of "
            f"{warmup:,} would not fit. Ask for fewer, or check at a price with a shorter queue."
        )
    lanes = max(
        n for n in range(1, 65) if replications % n == 0 and (n == 1 or 16 * n * cells <= _MOST_CELLS)
    )
    trials = trial_values(variable.value(queue, price))
    found, meshes = _inspect(queue, price, variable, trials)
    # A score misses what a moving jump does, and the density of a service time is not known.
    moves = found and variable.in_joining is not None and found.moving_jump[variable.in_joining]
    plan = PathSetting(
        variable,
        customers,
        warmup,
        lanes,
        not moves and variable.section not in ("service", "costs"),
        case.room,
    )
    numbers = np.arange(replications, dtype=np.uint32)
    gatherer = gather_briefly if replications * cells <= _BRIEF_CELLS else gather
    gathered = gatherer(queue, price, trials, meshes, key_words(key), numbers, plan)
    evidence, (exponentials, services), constants = jax.device_get(gathered)
    if not all(np.isfinite(x).all() for x in jax.tree.leaves(evidence)):
        raise ValueError(f"At {describe(price)} a derivative in {variable.name} is not finite.")
    if case.room and np.any(evidence.overflow):
        roomier = case._replace(room=larger(case.room))
        return compare_on_paths(roomier, key, variable, claim, customers, replications)
    routes = _derivatives_by_route(
        queue, price, variable, evidence, (-np.expm1(-exponentials), services), claim
    )
    gradients = _judged_on_paths(queue, price, variable, evidence, constants, routes, claim)
    miss = None if found or case.room else _closed_form_error(queue, price, evidence, exponentials)
    return Comparison(gradients, customers, warmup, evidence, found.faults if found else None, miss)


def _inspect(
    queue: Queue, price: Price, variable: Variable, trials: np.ndarray
) -> tuple[Inspection | None, Any]:
    """Returns the inspection of H, and a mesh for each trial value. Both are None if H has a closed form."""
    if not queue.joining.is_tabulated(price):
        return None, None
    found, which = inspected(queue.joining, price), variable.in_joining
    if which is None:
        return found, stack([found.mesh] * len(trials))
    refuse(price, [(found.faults.no_slope[which], no_slope_in(which))])
    moved = [variable.put(queue, price, x.reshape(np.shape(variable.value(queue, price)))) for x in trials]
    return found, stack([mesh_like(found.mesh, queue.joining, price) for queue, price in moved])


def _closed_form_error(queue: Queue, price: Price, evidence: Evidence, exponentials: np.ndarray) -> float:
    """Returns the most by which the closed-form inverse misses a numerical integral of H, in customers.

    Λ times the integral of H while the wait drains must be the exponential that was drawn, or less if the
    wait reached 0.
    """
    waits, before = evidence.waits[:16, 0, 1:], evidence.waits[:16, 1, :-1]
    points, weights = np.polynomial.legendre.leggauss(12)
    edges = np.append(0, 2.0 ** np.arange(-24, 1))  # finest where H is highest
    shares = (edges[:-1, None] + np.diff(edges)[:, None] * (1 + points) / 2).ravel()
    values = probe(queue.joining, price, waits[..., None] + (before - waits)[..., None] * shares).values
    used = queue.arrival_rate * (before - waits) * (values @ np.outer(np.diff(edges), weights / 2).ravel())
    excess = used - exponentials[:16, 1 : evidence.waits.shape[-1]]
    return float(np.max(np.where(waits > 0, np.abs(excess), np.maximum(excess, 0))))


def _derivatives_by_route(
    queue: Queue, price: Price, variable: Variable, evidence: Any, drawn: tuple, derivative: Any
) -> dict[str, PathDerivatives]:
    """Returns the derivatives of each path's sums by every route that applies, the user's among them."""
    forward, customers = evidence.forward, evidence.d_wait.shape[1]
    # A derivative may be all but 0, as in overload, so its term over the variable is the least scale.
    least = evidence.sums.mean(axis=0) / (np.max(np.abs(value := variable.value(queue, price))) or 1)
    scale = (np.abs(forward).mean(axis=0).max(axis=-1) + least + 1e-300)[:, None]

    def per_customer(*derivatives: np.ndarray) -> PathDerivatives:
        """Returns a route that differentiates each customer's interarrival time, and perhaps their wait."""
        sums, agrees = forward.copy(), True
        for term, (theirs, ours) in enumerate(
            zip(derivatives, (evidence.d_interarrival, evidence.d_wait), strict=False)
        ):
            sums[:, term, 0] = theirs[:, -customers:].sum(axis=1)
            agrees &= np.allclose(
                theirs[:, -customers:], ours, rtol=ROUNDING, atol=ROUNDING * scale[term] / customers
            )
        return sums, agrees

    miss = mean_of(evidence.difference - forward)
    routes: dict[str, PathDerivatives] = {
        "forward": (forward, True),
        "reverse": (evidence.reverse, bool(np.all(np.abs(evidence.reverse - forward) <= ROUNDING * scale))),
        "finite_difference": (
            evidence.difference,
            bool(np.all(np.abs(miss.value) <= SIGMAS * miss.stderr + BIAS * scale)),
        ),
    }
    if evidence.score is not None:
        means = evidence.sums.mean(axis=0)[:, None] / customers
        both = evidence.weighted_score - means * evidence.score[:, :, None]
        routes["likelihood_ratio"] = (both[:, np.argmin(both[:, :, 0].var(axis=0).sum(axis=-1))], None)
    if variable == PRICE and by_hand.is_derived(queue, price):
        routes["hand_derived"] = per_customer(*by_hand.recursion(queue, price, *drawn)[1:])
    if callable(derivative):
        if np.ndim(value):
            raise ValueError(
                "Under a tariff, derivative must be the gradient that you claim, not a function."
            )
        theirs = [
            real("derivative's result", derivative(for_users(price), *path), ndim=1)
            for path in zip(*drawn, strict=True)
        ]
        if any(result.shape != drawn[0].shape[1:] for result in theirs):
            raise ValueError("derivative must return one number for each customer.")
        routes["yours"] = per_customer(np.array(theirs))
    return routes


def _judged_on_paths(
    queue: Queue,
    price: Price,
    variable: Variable,
    evidence: Evidence,
    constants: Any,
    routes: dict[str, PathDerivatives],
    claim: Any,
) -> dict[str, Gradient]:
    """Turns each route's derivatives of the sums into a gradient of profit, and judges it."""
    (replications, customers), value = evidence.d_wait.shape, variable.value(queue, price)

    def estimates_from(derivatives: np.ndarray) -> dict[str, Estimate]:
        d_totals = Totals(*derivatives.reshape(replications, 3, *np.shape(value)).swapaxes(0, 1))
        sums = RunSums(
            np.full(replications, float(customers)), Totals(*evidence.sums.T), d_totals, *constants
        )
        return estimates(sums, queue.servers, "paper")

    found = {name: Route(estimates_from(sums)["gradient"], agrees) for name, (sums, agrees) in routes.items()}
    return judged(
        queue, price, variable, estimates_from(routes["forward"][0]), found, claim, replications * customers
    )
