"""A pathwise learner with nothing to tune: it works in the logarithm of price and counts in customers."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._model.price import Price, entries
from jaxqueue._pricing.learner import LearnerState, Limits
from jaxqueue._pricing.timeouts import CUT, Pace, WatchfulLearner, no_pace
from jaxqueue._pricing.window import gradient

_PRIOR = 3.0  # the evidence at the start, in customers
_GAIN = 0.5
_STRIDE = 0.3  # the largest step in log price
_GROWTH = 2.0
_LENGTH = 1.0
_POWER = 1.0
_RARE = 0.03  # a tariff's price is treated as paid by at least this share of customers


class Memory(NamedTuple):
    evidence: Array  # how many customers' worth of information the price rests on
    direction: Array  # the last window's elasticity
    share: Array  # of customers who pay each of a tariff's prices
    pace: Pace


class AdaptiveLearner(WatchfulLearner):
    """Stochastic Newton steps in log price along the elasticity of profit, p·Ψ′/Ψ.

    A window of n customers moves the price by n / (evidence + n) of a full step. The evidence grows only
    when the elasticity changes sign, so steps stay long until the price has found the optimum, and fall
    as 1/n from then on. The workload's derivative carries over between windows, which removes most of
    the bias that the paper's estimator has in short ones.
    """

    def _remember(self, price: Price) -> Memory:
        zeros = jnp.zeros(jnp.shape(entries(price)))
        return Memory(jnp.array(_PRIOR), zeros, zeros + 1 / zeros.size, no_pace())

    def _limits(self, price: Price, memory: Memory) -> Limits:
        customers = jnp.maximum(jnp.floor(_LENGTH * jnp.sqrt(memory.evidence)), 1)
        return Limits(time=jnp.zeros(()), customers=customers, patience=self._patience(price, memory.pace))

    def _window_customers(self, k: np.ndarray, throughput: float) -> np.ndarray:
        return 1 + k / 2

    def _decide(self, state: LearnerState, timed_out: Array) -> tuple[Array, Memory]:
        window, memory = state.window, state.memory
        price = jnp.maximum(entries(state.price), 1e-9 * self.bounds[1])  # 0 has no logarithm
        n = jnp.maximum(window.customers, 1)
        weight = n / (memory.evidence + n)
        pace = memory.pace.after(window, memory.evidence)
        share = memory.share + weight * (window.d_payment / n - memory.share)

        # Dividing by this window's own time would bias a short window, so the running gap stands in for it.
        time = n * pace.gap
        revenue = jnp.sum(share * price) / pace.gap
        elasticity = price * gradient(window, self.holding_cost) * (window.time / time) ** 2 / revenue
        elasticity = jnp.where(timed_out | ~jnp.isfinite(elasticity), 0, elasticity)

        # Profit is the more sharply peaked, the more sensitive customers are to the price.
        curvature = jnp.maximum(self._sensitivity(state.price)[1], 1) ** _POWER * jnp.maximum(share, _RARE)
        stride = jnp.clip(_GAIN * weight * elasticity / curvature, -_STRIDE, _STRIDE)
        moved = price * jnp.where(timed_out, CUT, jnp.exp(stride))

        turned = jnp.sum(elasticity * memory.direction) < 0
        evidence = jnp.where(
            timed_out, jnp.maximum(memory.evidence / 2, _PRIOR), memory.evidence + turned * _GROWTH * n
        )
        return self._project(moved, jnp.maximum(share, _RARE)), Memory(evidence, elasticity, share, pace)
