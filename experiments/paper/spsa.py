"""What an operator might try instead: SPSA on observed profit, which in one dimension is Kiefer–Wolfowitz."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

import jaxqueue as jq


class Memory(NamedTuple):
    centre: Array
    k: Array
    first: tuple[Array, Array]  # the price and the profit of this iteration's first window
    is_second: Array
    key: Array


class SPSA(jq.Learner):
    """Iteration k charges p + cₖ and p − cₖ for one `window` each, in random order, and moves p by aₖ times
    the slope between their profits, but by no more than `stride`. It knows nothing of the queue, not even H.

    aₖ = gain / k**gain_decay and cₖ = nudge / k**nudge_decay.
    """

    window: float
    gain: float
    gain_decay: float
    nudge: float
    nudge_decay: float
    stride: float

    def begin(self, price: Array, key: Array) -> tuple[Array, Memory]:
        memory = Memory(price, jnp.array(1), (price, jnp.zeros(())), jnp.array(False), key)
        return self._trial(memory), memory

    def limits(self, price: Array, memory: Memory) -> jq.Limits:
        return jq.Limits(time=self.window, customers=0)

    def decide(self, price: Array, memory: Memory, window: jq.Window) -> tuple[Array, Memory]:
        centre, k, first, is_second, key = memory
        slope = (window.profit - first[1]) / jnp.where(is_second, price - first[0], jnp.inf)
        step = jnp.clip(self.gain / k**self.gain_decay * slope, -self.stride, self.stride)
        memory = Memory(self.project(centre + step), k + is_second, (price, window.profit), ~is_second, key)
        return self._trial(memory), memory

    def best_price(self, price: Array, memory: Memory) -> Array:
        return memory.centre

    def _trial(self, memory: Memory) -> Array:
        is_above = jax.random.bernoulli(jax.random.fold_in(memory.key, memory.k)) ^ memory.is_second
        return memory.centre + jnp.where(is_above, 1, -1) * self.nudge / memory.k**self.nudge_decay
