"""A pathwise learner with nothing to tune: it works in the logarithm of price and counts in customers."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._learners.contract import Limits
from jaxqueue._learners.timeouts import CUT, RecentMeans, TimeoutLearner, no_means
from jaxqueue._learners.window import Window
from jaxqueue._model.price import Price, entries, with_entries

# All are pure numbers, chosen once by regret over queues of many kinds; regret is flat near them.
_PRIOR = 6.0  # the evidence at the start, in customers
_GAIN = 0.6
_STRIDE = 0.3  # the longest step in log price
_RARE = 0.03  # a tariff's price is treated as paid by at least this share of customers


class Memory(NamedTuple):
    evidence: Array  # how many customers' worth of information the price rests on
    streak: Array  # customers since the elasticity last changed sign
    direction: Array  # the last window's elasticity
    share: Array  # of customers who pay each of a tariff's prices
    means: RecentMeans


class AdaptiveLearner(TimeoutLearner):
    """Stochastic Newton steps in log price along the elasticity of profit, p·Ψ′/Ψ.

    A window of n customers moves the price by n / (evidence + n) of a full step. Customers count as
    evidence only once the elasticity has changed sign, so steps stay long until the price has found the
    optimum, and fall as 1/n from then on. The workload's derivative carries over between windows, which
    removes most of the bias that the paper's estimator has in short ones.
    """

    name: ClassVar[str] = "adaptive"

    def begin(self, price: Price, key: Array) -> tuple[Price, Memory]:
        zeros = jnp.zeros(jnp.shape(entries(price)))
        return price, Memory(jnp.array(_PRIOR), jnp.zeros(()), zeros, zeros + 1 / zeros.size, no_means())

    def limits(self, price: Price, memory: Memory) -> Limits:
        customers = jnp.floor(2 * jnp.sqrt(memory.evidence))
        return Limits(customers=customers, idle=self._idle_limit(price, memory.means))

    def window_customers(self, k: np.ndarray, throughput: float) -> np.ndarray:
        return 2 + 2 * k

    def decide(self, price: Price, memory: Memory, window: Window) -> tuple[Price, Memory]:
        timed_out = window.timed_out
        numbers = jnp.maximum(entries(price), 1e-9 * self.bounds[1])  # 0 has no logarithm
        n = jnp.maximum(window.customers, 1)
        weight = n / (memory.evidence + n)
        means, share = memory.means.after(window, memory.evidence), memory.share
        if window.payers is not None:
            share += weight * (window.payers - window.customers * share) / n
        importance = jnp.maximum(share, _RARE)

        # Dividing by this window's own time would bias a short window, so the running gap stands in for it.
        slope = jnp.asarray(window.gradient) * (window.time / (n * means.gap)) ** 2
        elasticity = numbers * slope * means.gap / jnp.sum(share * numbers)
        is_singular = ~jnp.isfinite(elasticity)  # H has no slope at just this price, so step off it
        elasticity = jnp.where(timed_out, 0, jnp.where(is_singular, 1e-3, elasticity))
        stride = _GAIN * weight * elasticity / (importance * self._sharpness(price, means, memory.evidence))
        moved = numbers * jnp.where(timed_out, CUT, jnp.exp(jnp.clip(stride, -_STRIDE, _STRIDE)))

        streak, turned = memory.streak + window.customers, jnp.sum(elasticity * memory.direction) < 0
        halved = jnp.maximum(memory.evidence / 2, _PRIOR)
        return self.project(with_entries(price, moved), importance), Memory(
            evidence=jnp.where(timed_out, halved, memory.evidence + turned * streak),
            streak=jnp.where(turned, 0, streak),
            direction=jnp.where(timed_out, memory.direction, elasticity),
            share=share,
            means=means,
        )

    def _sharpness(self, price: Price, means: RecentMeans, evidence: Array) -> Array:
        """How sharply profit is peaked: more where customers mind the price, and where many of them wait.

        The crowd counts only as the evidence grows, since on the way to the optimum it says nothing.
        """
        crowd = jnp.where(means.service > 0, means.wait * self.servers / means.service, 0)
        return (
            jnp.maximum(self._sensitivity(price)[1], 1)
            * (1 + jnp.minimum(crowd, evidence / 200) / 10) ** 0.75
        )
