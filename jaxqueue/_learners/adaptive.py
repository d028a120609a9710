"""A pathwise learner with nothing to tune: it works in the logarithm of price and counts in customers."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._learners.cycles import is_timed
from jaxqueue._learners.timeouts import CUT, RecentMeans, TimeoutLearner, no_means
from jaxqueue._learners.window import Limits, Window
from jaxqueue._model.price import Price, entries, with_entries

# All are pure numbers, chosen once by regret over queues of many kinds; regret is flat near them.
_PRIOR = 6.0  # the evidence at the start, in customers
_GAIN, _PERIOD_GAIN = 0.6, 0.9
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

    Under a timetable each price takes its own steps, and n is the number of customers that H expects.
    """

    name: ClassVar[str] = "adaptive"

    def begin(self, price: Price, key: Array) -> tuple[Price, Memory]:
        zeros = jnp.zeros(jnp.shape(entries(price)))
        if is_timed(self, price):
            return price, Memory(zeros, zeros, zeros, zeros, no_means())
        return price, Memory(jnp.array(_PRIOR), jnp.zeros(()), zeros, zeros + 1 / zeros.size, no_means())

    def limits(self, price: Price, memory: Memory) -> Limits:
        if is_timed(self, price):
            return Limits(time=2 * jnp.sqrt(jnp.sum(memory.evidence)) * memory.means.gap, customers=0)
        customers = jnp.floor(2 * jnp.sqrt(memory.evidence))
        return Limits(customers=customers, idle=self._idle_limit(price, memory.means))

    def window_customers(self, k: np.ndarray, throughput: float) -> np.ndarray:
        return 2 + 2 * k

    def decide(self, price: Price, memory: Memory, window: Window) -> tuple[Price, Memory]:
        if window.expected is not None:
            return self._decide_by_period(price, memory, window, window.expected)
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

    def _decide_by_period(
        self, price: Price, memory: Memory, window: Window, expected: Array
    ) -> tuple[Price, Memory]:
        """H tells the elasticity even where nobody joined, so no time-out is needed."""
        numbers = jnp.maximum(entries(price), 1e-9 * self.bounds[1])
        means, total = memory.means.after(window, jnp.sum(memory.evidence)), memory.evidence + expected
        pull = jnp.asarray(window.gradient) * window.time / jnp.where(total > 0, total, 1)
        pull = jnp.where(jnp.isfinite(pull), pull, 1e-3)  # H has no slope at just this price, so step off it
        sharpness = jnp.vectorize(lambda p: self._sharpness(p, means, jnp.sum(memory.evidence)))(numbers)
        moved = numbers * jnp.exp(jnp.clip(_PERIOD_GAIN * pull / sharpness, -_STRIDE, _STRIDE))
        is_closed = jnp.isinf(sharpness)  # nobody joins at this price
        streak, turned = memory.streak + expected, pull * memory.direction < 0
        return with_entries(price, jnp.where(is_closed, CUT * numbers, moved)), memory._replace(
            evidence=jnp.where(turned, jnp.maximum(memory.evidence + streak, 1), memory.evidence),
            streak=jnp.where(turned, 0, streak),
            direction=pull,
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
