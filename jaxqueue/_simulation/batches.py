"""Many replications of many cases, cut into jobs and chunks that all run on one compiled kernel."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._model.price import Price, entries, with_entries
from jaxqueue._model.queue import Queue
from jaxqueue._numerics.cpu import host_jit
from jaxqueue._simulation.pure import starting_workload
from jaxqueue._simulation.scan import BLOCK, Span, Totals, run
from jaxqueue._simulation.workers import Arrays, replication_groups, spread

Case = tuple[Queue, Price]

_CHUNK = 2**23  # customers a call, over all lanes and servers: a tenth of a second or so
_MOST_BLOCKS = 1024  # a call, so that float32 sums stay accurate; the host adds them in float64


@dataclasses.dataclass(frozen=True)
class Design:
    """How long and how often each case is run."""

    customers: int
    replications: int
    warmup: int
    batches: int  # of each replication, whose sums are kept apart for the standard errors
    workload: Any
    conditional: bool
    gradient: bool

    def batch_sizes(self) -> np.ndarray:
        return np.diff(np.linspace(0, self.customers, self.batches + 1).round().astype(int))

    def spans(self, most_blocks: int) -> Iterator[tuple[int, Span]]:
        """Each call's batch and span. After a batch, the rest of its last block goes uncounted."""
        start, first = 0, self.warmup
        for batch, size in enumerate(self.batch_sizes().tolist()):
            while start < first + size:
                blocks = min(-(-(first + size - start) // BLOCK), most_blocks)
                yield (
                    batch,
                    Span(np.uint32(start), np.int32(blocks), np.uint32(first), np.uint32(first + size)),
                )
                start += blocks * BLOCK
            first = start


def push_forward(function: Callable[..., Any], price: Price, state: Any, d_state: Any) -> tuple[Any, Any]:
    """`function(price, state)` and its derivative in the price, given that of `state`, by forward mode.

    Under a tariff, derivatives have a leading axis with an entry for each of its prices.
    """

    def along(direction: Array, d_state: Any) -> tuple[Any, Any]:
        return jax.jvp(function, (price, state), (with_entries(price, direction), d_state))

    numbers = jnp.asarray(entries(price))
    if numbers.ndim == 0:
        return along(jnp.ones_like(numbers), d_state)
    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(numbers.size, dtype=numbers.dtype), d_state)


def advance(
    queue: Queue,
    price: Price,
    words: Array,
    replications: Array,
    state: tuple[Array, Array | None],
    span: Span,
    conditional: bool,
) -> tuple[tuple[Array, Array | None], tuple[Totals, Totals | None]]:
    """The kernel: `run`, carrying the workload and, unless that is None, its derivative in the price."""

    def function(price: Price, workload: Array) -> tuple[Array, Totals]:
        return run(queue, price, words, replications, workload, span, conditional=conditional)

    if state[1] is None:
        workload, totals = function(price, state[0])
        return (workload, None), (totals, None)
    (workload, totals), (d_workload, d_totals) = push_forward(function, price, *state)
    return (workload, d_workload), (totals, d_totals)


_advance = host_jit(advance, "conditional")


def batch_sums(cases: Sequence[Case], words: Array, design: Design, progress: bool) -> list[Arrays]:
    """For each case, the sums of every batch of every replication. All cases share their draws."""
    groups = replication_groups(design.replications, max(queue.servers for queue, _ in cases))
    words = np.asarray(words)  # type: ignore[assignment]

    def work(job: tuple[Case, np.ndarray], report: Callable[[float], None]) -> Arrays:
        (queue, price), lanes = job
        workload = np.repeat(starting_workload(queue, design.workload)[:, None], lanes.size, axis=1)
        state = (workload, np.zeros(np.shape(entries(price)) + workload.shape) if design.gradient else None)
        cost = lanes.size * (1 + queue.servers // 16) * np.size(entries(price))
        conditional = design.conditional and queue.servers == 1
        sums = {"customers": np.tile(design.batch_sizes().astype(float), (lanes.size, 1))}
        for batch, span in design.spans(int(np.clip(_CHUNK // (cost * BLOCK), 1, _MOST_BLOCKS))):
            state, totals = _advance(queue, price, words, lanes, state, span, conditional)
            for name, x in _by_name(*totals).items():
                sums.setdefault(name, np.zeros((lanes.size, design.batches, *x.shape[1:])))[:, batch] += x
            report(int(span.blocks) * BLOCK / (design.warmup + design.customers))
        return sums

    jobs = list(itertools.product(cases, groups))
    request = (cases, words, dataclasses.astuple(design))
    results = spread(work, jobs, request=request, label="Simulating", progress=progress)
    return [_stack(results[i : i + len(groups)], design) for i in range(0, len(jobs), len(groups))]


def _by_name(totals: Totals, derivatives: Totals | None) -> Arrays:
    """With the replications' axis first."""
    named = totals._asdict() | (
        {f"d_{k}": x for k, x in derivatives._asdict().items()} if derivatives else {}
    )
    return {name: np.asarray(x).T for name, x in named.items() if x is not None}


def _stack(results: list[Arrays], design: Design) -> Arrays:
    stacked = {name: np.concatenate([r[name] for r in results])[: design.replications] for name in results[0]}
    return {name: x.reshape(-1, *x.shape[2:]) for name, x in stacked.items()}
