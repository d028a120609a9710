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
_PRIOR = 4.0  # the evidence at the start, in customers
_GAIN = 0.45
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
        pace = memory.pace.after(window, memory.evidence)
        share = memory.share
        if window.payers is not None:
            share += weight * (window.payers - window.customers * share) / n

        # Dividing by this window's own time would bias a short window, so the running gap stands in for it.
        time = n * pace.gap
        revenue = jnp.sum(share * numbers) / pace.gap
        elasticity = numbers * gradient(window, self.holding_cost) * (window.time / time) ** 2 / revenue
        elasticity = jnp.where(timed_out | ~jnp.isfinite(elasticity), 0, elasticity)

        # Profit is the more sharply peaked, the more sensitive customers are to the price.
        curvature = jnp.maximum(self._sensitivity(price)[1], 1) * jnp.maximum(share, _RARE)
        stride = jnp.clip(_GAIN * weight * elasticity / curvature, -_STRIDE, _STRIDE)
        moved = numbers * jnp.where(timed_out, CUT, jnp.exp(stride))

        streak = memory.streak + window.customers
        turned = jnp.sum(elasticity * memory.direction) < 0
        evidence = jnp.where(
            timed_out, jnp.maximum(memory.evidence / 2, _PRIOR), memory.evidence + turned * streak
        )
        return self._project(moved, jnp.maximum(share, _RARE)), Memory(
            evidence,
            jnp.where(turned, 0, streak),
            jnp.where(timed_out, memory.direction, elasticity),
            share,
            pace,
        )
