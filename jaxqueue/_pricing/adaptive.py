"""A pathwise learner with nothing to tune: it works in the logarithm of price and counts in customers."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._model.price import Price, entries
from jaxqueue._pricing.learner import Limits
from jaxqueue._pricing.timeouts import CUT, Pace, WatchfulLearner, no_pace
from jaxqueue._pricing.window import Window, gradient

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
    pace: Pace


class AdaptiveLearner(WatchfulLearner):
    """Stochastic Newton steps in log price along the elasticity of profit, p·Ψ′/Ψ.

    A window of n customers moves the price by n / (evidence + n) of a full step. Customers count as
    evidence only once the elasticity has changed sign, so steps stay long until the price has found the
    optimum, and fall as 1/n from then on. The workload's derivative carries over between windows, which
    removes most of the bias that the paper's estimator has in short ones.
    """

    def _remember(self, price: Price) -> Memory:
        zeros = jnp.zeros(jnp.shape(entries(price)))
        return Memory(jnp.array(_PRIOR), jnp.zeros(()), zeros, zeros + 1 / zeros.size, no_pace())

    def _limits(self, price: Price, memory: Memory) -> Limits:
        customers = jnp.floor(2 * jnp.sqrt(memory.evidence))
        return Limits(time=jnp.zeros(()), customers=customers, patience=self._patience(price, memory.pace))

    def _window_customers(self, k: np.ndarray, throughput: float) -> np.ndarray:
        return 2 + 2 * k

    def _decide(self, price: Price, memory: Memory, window: Window, timed_out: Array) -> tuple[Array, Memory]:
        numbers = jnp.maximum(entries(price), 1e-9 * self.bounds[1])  # 0 has no logarithm
        n = jnp.maximum(window.customers, 1)
        weight = n / (memory.evidence + n)
        pace, share = memory.pace.after(window, memory.evidence), memory.share
        if window.payers is not None:
            share += weight * (window.payers - window.customers * share) / n
        importance = jnp.maximum(share, _RARE)

        # Dividing by this window's own time would bias a short window, so the running gap stands in for it.
        slope = gradient(window, self.holding_cost) * (window.time / (n * pace.gap)) ** 2
        elasticity = numbers * slope * pace.gap / jnp.sum(share * numbers)
        elasticity = jnp.where(timed_out | ~jnp.isfinite(elasticity), 0, elasticity)
        stride = _GAIN * weight * elasticity / (importance * self._sharpness(price, pace, memory.evidence))
        moved = numbers * jnp.where(timed_out, CUT, jnp.exp(jnp.clip(stride, -_STRIDE, _STRIDE)))

        streak, turned = memory.streak + window.customers, jnp.sum(elasticity * memory.direction) < 0
        halved = jnp.maximum(memory.evidence / 2, _PRIOR)
        return self._project(moved, importance), Memory(
            evidence=jnp.where(timed_out, halved, memory.evidence + turned * streak),
            streak=jnp.where(turned, 0, streak),
            direction=jnp.where(timed_out, memory.direction, elasticity),
            share=share,
            pace=pace,
        )

    def _sharpness(self, price: Price, pace: Pace, evidence: Array) -> Array:
        """How sharply profit is peaked: more where customers mind the price, and where many of them wait.

        The crowd counts only as the evidence grows, since on the way to the optimum it says nothing.
        """
        crowd = jnp.where(pace.service > 0, pace.wait * self.servers / pace.service, 0)
        return (
            jnp.maximum(self._sensitivity(price)[1], 1)
            * (1 + jnp.minimum(crowd, evidence / 200) / 10) ** 0.75
        )
