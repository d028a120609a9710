"""Tracing a user's learner once before a run, to learn what its methods compute and how they may be run."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxqueue._learners import cycles, hooks
from jaxqueue._learners.hooks import Learner
from jaxqueue._learners.window import Event, closed_window
from jaxqueue._model.parameters import is_ours
from jaxqueue._model.price import Price
from jaxqueue._numerics.fingerprint import jaxpr_digest
from jaxqueue._numerics.jaxprs import library_calls


class Rehearsal(NamedTuple):
    """What one trace of a learner's methods showed."""

    fingerprint: str = ""
    """A hash of what they compute, so that a run is compiled again if a variable that they read changed."""
    calls_library: bool = False
    """Whether they use `jnp.linalg` or the like. Lanes must then take turns, since a batch could deadlock."""
    batches_library: bool = False
    """Whether they give such a call a batch of their own. Threads must then take turns too."""


def rehearse(learner: Learner, start: Price) -> Rehearsal:
    """Trace each of the learner's methods on an empty window. A built-in learner needs no trace."""
    if is_ours(type(learner)) and getattr(learner, "optimizer", None) is None:
        return Rehearsal()

    def one_window(learner: Learner, start: Price) -> Any:
        price, memory = hooks.begun(learner, start, jax.random.key(0))
        backlog, cycle = cycles.first(learner, price, memory)
        sums = cycle.sums if cycle else hooks.opened(learner, price, memory, backlog)[1]
        window = closed_window(sums, learner.holding_cost, jnp.array(False))
        time = window.time
        return (
            hooks.limits_of(learner, price, memory),
            learner.tally(memory, Event(time, time, time > 0, time, time, time)),
            hooks.decided(learner, price, memory, window),
            learner.best_price(price, memory),
        )

    traced = jax.make_jaxpr(one_window)(learner, start)
    calls = library_calls(traced.jaxpr)
    return Rehearsal(jaxpr_digest(traced.jaxpr, traced.consts), bool(calls), any(map(_has_batch, calls)))


def _has_batch(call: Any) -> bool:
    return call.primitive.name == "fft" or any(math.prod(x.aval.shape[:-2]) > 1 for x in call.invars)
