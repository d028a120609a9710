"""`learn`: an online learner against a simulated queue, many times over."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxqueue._exact.solve import is_solvable
from jaxqueue._model.parameters import price_bounds, real, whole
from jaxqueue._model.price import Price, Tariff, as_price, describe, entries, tariff_waits
from jaxqueue._model.queue import Queue
from jaxqueue._model.vetting import range_prices, vet_for_simulation
from jaxqueue._numerics.uniforms import key_words
from jaxqueue._pricing import paper
from jaxqueue._pricing.learner import Learner
from jaxqueue._pricing.learning import Learning, Source
from jaxqueue._pricing.methods import make_learner, method_for
from jaxqueue._pricing.online import run_group
from jaxqueue._pricing.optimum import find_optimum
from jaxqueue._pricing.summary import join_groups, summarise
from jaxqueue._simulation.simulate import MOST_REPLICATIONS, check_size, is_closed
from jaxqueue._simulation.workers import Arrays, replication_groups, spread

REPLICATIONS, MOST_ITERATIONS = 128, 10**7
_DEFAULT_CUSTOMERS = 20_000  # with no length given, a run lasts as long as these take at the optimum


def learn(
    queue: Queue,
    key: Array,
    *,
    bounds: tuple[float, float],
    start: ArrayLike | Tariff | None = None,
    waits: Sequence[float] | None = None,
    method: str | None = None,
    iterations: int | None = None,
    horizon: float | None = None,
    step: str | float | paper.Schedule | None = None,
    window: str | float | paper.Schedule | None = None,
    optimizer: optax.GradientTransformation | None = None,
    replications: int = REPLICATIONS,
    progress: bool = True,
) -> Learning:
    """Learn the best price online, from an empty queue, seeing only the customers who join.

    Args:
        bounds: The lowest and the highest price.
        start: The first price; by default the middle of the bounds.
        waits: Learn a tariff, with a price at each of these quoted waits.
        method, step, window, optimizer: As for `make_learner`.
        iterations: How many windows to run. By default 100, for the method "paper".
        horizon: Or how much time. By default, for the other methods, what 20,000 customers take at best.
        progress: Whether a long run reports on standard error.
    """
    bounds, words = price_bounds(bounds), np.asarray(key_words(key))
    replications = whole("replications", replications, 1, MOST_REPLICATIONS)
    method, price = method_for(method, step, window, optimizer), starting_price(start, waits, bounds)
    queue = vet_for_simulation(queue, [price, *range_prices(bounds, price)], gradient=True)
    learner = learner_for(queue, bounds, method=method, step=step, window=window, optimizer=optimizer)
    learner._check_start(price)
    if method == "paper" and is_closed(queue, price):
        raise ValueError(
            f"Nobody joins at the start, {describe(price)}, and the method 'paper' waits for a customer "
            "for ever. Start lower, or use the method 'adaptive'."
        )
    if iterations is not None and horizon is not None:
        raise ValueError("Give iterations or a horizon, not both.")
    if horizon is not None:
        horizon = float(real("horizon", horizon, above=0))
    elif iterations is not None or method == "paper":
        iterations = whole(
            "iterations", paper.ITERATIONS if iterations is None else iterations, 1, MOST_ITERATIONS
        )

    waits = price.waits if isinstance(price, Tariff) else None
    known = waits is None or is_solvable(queue)
    best, curve = find_optimum(queue, key, bounds, waits, progress) if known else (None, None)
    if iterations is None and horizon is None:
        horizon = _DEFAULT_CUSTOMERS / ((best.throughput if best else 0) or _most_throughput(queue))
    _check_size(queue, learner, iterations, horizon, replications * np.size(entries(price)))

    def work(lanes: np.ndarray, report: Callable[[float], None]) -> Arrays:
        wanted = int(np.sum(lanes < replications))
        length = (iterations or 2**32 - 1, horizon or np.inf)
        return run_group(queue, learner, price, words, lanes, wanted, *length, report)

    groups = replication_groups(replications, queue.servers)
    request = (queue, learner, price, words, iterations, horizon, replications)
    records = join_groups(spread(work, groups, request=request, label="Learning", progress=progress))
    return summarise(method, Source(queue, price, words, records["duration"]), records, best, curve)


def starting_price(start: Any, waits: Sequence[float] | None, bounds: tuple[float, float]) -> Price:
    start = sum(bounds) / 2 if start is None else start
    if waits is None:
        return start if isinstance(start, Tariff) else real("start", start, least=0)
    waits = tariff_waits(waits)
    if isinstance(start, Tariff) and start.waits != waits:
        raise ValueError("start is a tariff on other waits than those given. Leave out waits.")
    return as_price(
        start
        if isinstance(start, Tariff)
        else Tariff(waits, start if np.ndim(start) else [start] * len(waits))
    )


def learner_for(queue: Queue, bounds: tuple[float, float], **settings: Any) -> Learner:
    """A learner that is told what the queue's operator knows, which leaves out the service law."""
    known = {"servers": queue.servers, "holding_cost": queue.holding_cost, "arrival_rate": queue.arrival_rate}
    return make_learner(queue.joining, bounds=bounds, **known, **settings)


def _most_throughput(queue: Queue) -> float:
    return float(min(queue.arrival_rate, queue.servers / queue.service.mean))


def _check_size(
    queue: Queue, learner: Learner, iterations: int | None, horizon: float | None, runs: int
) -> None:
    """Refuse at once a schedule that makes no sense, or a run that would not fit or end."""
    rate = _most_throughput(queue)
    k = np.unique(np.concatenate([np.arange(1.0, 1000), np.geomspace(1000, MOST_ITERATIONS, 1000).round()]))
    k = np.append(k[k < (iterations or MOST_ITERATIONS)], iterations or MOST_ITERATIONS)
    sizes = learner._window_customers(k, rate)
    totals = np.cumsum(np.diff(k, prepend=0) * np.nan_to_num(sizes, nan=np.inf))
    last = len(k) - 1 if horizon is None else min(int(np.searchsorted(totals, horizon * rate)), len(k) - 1)
    learner._check_windows(k[: last + 1])
    customers = totals[last] if horizon is None else horizon * rate
    check_size(runs * k[last], runs * customers)
    most = min(4e9, 0.1 / float(jnp.finfo(jax.dtypes.canonicalize_dtype(float)).eps))
    if min(sizes[: last + 1].max(), customers) > most:
        raise ValueError(f"window is too long: it may hold at most {most:.0e} customers in this precision.")
