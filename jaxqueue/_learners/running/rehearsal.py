"""Tracing a user's learner once before a run, to learn what its methods compute and how they may be run."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxqueue._learners.running import hooks, transition
from jaxqueue._learners.running.hooks import Learner
from jaxqueue._learners.window import Event
from jaxqueue._model.price import Price
from jaxqueue._numerics.fingerprint import jaxpr_digest
from jaxqueue._numerics.jaxprs import library_calls


class Rehearsal(NamedTuple):
    """What one trace of a learner's methods showed about how they can be compiled and run."""

    fingerprint: str = ""
    """A hash of what the methods compute, so that a run compiles again if a variable they read changed."""
    calls_library: bool = False
    """Whether the methods use `jnp.linalg` or the like. Lanes then take turns, as a batch could deadlock."""
    batches_library: bool = False
    """Whether the methods themselves batch a call of `jnp.linalg` or the like. Threads then take turns."""


def rehearse(learner: Learner, start: Price) -> Rehearsal:
    """Returns what a trace of each method on an empty window shows. jaxqueue's own code needs no trace."""
    if not learner._runs_foreign_code():
        return Rehearsal()

    def one_window(learner: Learner, start: Price) -> Any:
        position = transition.begin(learner, start, jax.random.key(0))
        window = transition.due_window(learner, position, jnp.array(True))
        time = window.time
        return (
            position.limits,
            learner.tally(position.memory, Event(time, time, time > 0, time, time, time)),
            hooks.call_decide(learner, position.price, position.memory, window),
            learner.best_price(position.price, position.memory),
        )

    traced = jax.make_jaxpr(one_window)(learner, start)
    calls = library_calls(traced.jaxpr)
    return Rehearsal(jaxpr_digest(traced.jaxpr, traced.consts), bool(calls), any(map(_has_batch, calls)))


def _has_batch(call: Any) -> bool:
    """Returns whether a traced library call may work on more than one matrix or signal at once."""
    return call.primitive.name == "fft" or any(math.prod(x.aval.shape[:-2]) > 1 for x in call.invars)
