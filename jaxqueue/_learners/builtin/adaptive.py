"""A pathwise learner with nothing to tune: it works in the logarithm of price and counts in customers."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._learners.builtin.timeouts import CUT, RecentMeans, TimeoutLearner, no_means
from jaxqueue._learners.window import Limits, Window
from jaxqueue._model.price import Price, entries, with_entries
from jaxqueue._model.support import Regime, regime_of

# All are pure numbers, chosen once by regret over queues of many kinds; regret is flat near them.
_PRIOR = 6.0  # the evidence at the start, in customers
_GAIN, _PERIOD_GAIN = 0.6, 0.9  # the share of a Newton step that is taken, without a timetable and with one
_STRIDE = 0.3  # the longest step in log price
_RARE = 0.03  # a tariff's price is treated as paid by at least this share of customers

# H may have no slope at a single price, such as 0. The learner then steps off it as if the elasticity were
# `_NUDGE`. If the gradient is still not finite once the price has risen by `_MOST_NUDGED`, the price is NaN.
_NUDGE, _MOST_NUDGED = 1e-3, 0.005


class AdaptiveMemory(NamedTuple):
    """What the method "adaptive" carries from one window to the next.

    Under a timetable each price has its own `evidence` and `streak`.
    """

    evidence: Array
    """How many customers' worth of information the price rests on."""
    streak: Array
    """The customers since the elasticity last changed sign."""
    direction: Array
    """The last window's elasticity of profit, of which only the direction is used."""
    share: Array
    """The share of customers who pay each of a tariff's prices."""
    nudged_from: Array
    """The price at which the gradient stopped being finite. It is infinite while the gradient is finite."""
    means: RecentMeans


class AdaptiveLearner(TimeoutLearner):
    """Takes stochastic Newton steps in log price along the elasticity of profit, p·Ψ′/Ψ.

    A window of n customers moves the price by n / (evidence + n) of a full step. Customers count as
    evidence only once the elasticity has changed sign, as in Kesten's rule. So steps stay long until the
    price has found the optimum, and fall as 1/n from then on. The workload's derivative carries over between
    windows, which removes most of the bias that the paper's estimator has in short ones.

    Under a timetable each price takes its own steps, and n is the number of customers that H expects.
    """

    name: ClassVar[str] = "adaptive"

    def begin(self, price: Price, key: Array) -> tuple[Price, AdaptiveMemory]:
        return price, self._rule(price).first_memory(jnp.zeros(jnp.shape(entries(price))))

    def limits(self, price: Price, memory: AdaptiveMemory) -> Limits:
        return self._rule(price).limits(self, price, memory)

    def decide(self, price: Price, memory: AdaptiveMemory, window: Window) -> tuple[Price, AdaptiveMemory]:
        return self._rule(price).decide(self, price, memory, window)

    def window_customers(self, k: np.ndarray, throughput: float) -> np.ndarray:
        return 2 + 2 * k

    def _rule(self, price: Price) -> "_JointSteps | _StepsByPeriod":
        """Returns the rule by which the learner steps, which depends on how its windows are counted."""
        return _RULES[regime_of(self.timetable, price)]

    def _positive(self, price: Price) -> Array:
        """Returns the price's entries, raised just above 0, which has no logarithm."""
        return jnp.maximum(entries(price), 1e-9 * self.bounds[1])

    def _sharpness(self, price: Price, means: RecentMeans, evidence: Array) -> Array:
        """Returns an estimate of the curvature of log profit in log price, by which a Newton step divides.

        Profit is peaked more sharply where customers mind the price, and where many of them wait. The crowd
        counts only as the evidence grows, since on the way to the optimum it says nothing.
        """
        crowd = jnp.where(means.service > 0, means.wait * self.servers / means.service, 0)
        return (
            jnp.maximum(self._sensitivity(price)[1], 1)
            * (1 + jnp.minimum(crowd, evidence / 200) / 10) ** 0.75
        )


class _JointSteps:
    """The rule for windows of customers. All the entries of the price share one count of evidence."""

    def first_memory(self, zeros: Array) -> AdaptiveMemory:
        share = zeros + 1 / zeros.size
        return AdaptiveMemory(jnp.array(_PRIOR), jnp.zeros(()), zeros, share, zeros + jnp.inf, no_means())

    def limits(self, learner: AdaptiveLearner, price: Price, memory: AdaptiveMemory) -> Limits:
        customers = jnp.floor(2 * jnp.sqrt(memory.evidence))
        return Limits(customers=customers, idle=learner._idle_limit(price, memory.means))

    def decide(
        self, learner: AdaptiveLearner, price: Price, memory: AdaptiveMemory, window: Window
    ) -> tuple[Price, AdaptiveMemory]:
        timed_out, numbers = window.timed_out, learner._positive(price)
        n = jnp.maximum(window.customers, 1)
        weight = n / (memory.evidence + n)
        means, share = memory.means.after(window, memory.evidence), memory.share
        if window.payers is not None:
            share += weight * (window.payers - window.customers * share) / n
        importance = jnp.maximum(share, _RARE)

        # Dividing by this window's own time would bias a short window, so the running gap stands in for it.
        slope = jnp.asarray(window.gradient) * (window.time / (n * means.gap)) ** 2
        elasticity = jnp.where(timed_out, 0, numbers * slope * means.gap / jnp.sum(share * numbers))
        elasticity, nudged_from = _nudged(elasticity, numbers, memory.nudged_from)
        sharpness = learner._sharpness(price, means, memory.evidence)
        stride = _GAIN * weight * elasticity / (importance * sharpness)
        moved = numbers * jnp.where(timed_out, CUT, jnp.exp(jnp.clip(stride, -_STRIDE, _STRIDE)))

        streak, turned = memory.streak + window.customers, jnp.sum(elasticity * memory.direction) < 0
        halved = jnp.maximum(memory.evidence / 2, _PRIOR)
        return learner.project(with_entries(price, moved), importance), AdaptiveMemory(
            evidence=jnp.where(timed_out, halved, memory.evidence + turned * streak),
            streak=jnp.where(turned, 0, streak),
            direction=jnp.where(timed_out, memory.direction, elasticity),
            share=share,
            nudged_from=nudged_from,
            means=means,
        )


class _StepsByPeriod:
    """The rule for windows of whole cycles, in which each of a timetable's prices takes its own steps.

    H tells the elasticity even in a period in which nobody joined, so there are no time-outs.
    """

    def first_memory(self, zeros: Array) -> AdaptiveMemory:
        return AdaptiveMemory(zeros, zeros, zeros, zeros, zeros + jnp.inf, no_means())

    def limits(self, learner: AdaptiveLearner, price: Price, memory: AdaptiveMemory) -> Limits:
        return Limits(time=2 * jnp.sqrt(jnp.sum(memory.evidence)) * memory.means.gap, customers=0)

    def decide(
        self, learner: AdaptiveLearner, price: Price, memory: AdaptiveMemory, window: Window
    ) -> tuple[Price, AdaptiveMemory]:
        numbers, expected = learner._positive(price), jnp.asarray(window.expected)
        means, total = memory.means.after(window, jnp.sum(memory.evidence)), memory.evidence + expected
        # This is the elasticity times the weight, expected / total, that the window has among the evidence.
        pull = jnp.asarray(window.gradient) * window.time / jnp.where(total > 0, total, 1)
        pull, nudged_from = _nudged(pull, numbers, memory.nudged_from)
        sharpness = jnp.vectorize(lambda p: learner._sharpness(p, means, jnp.sum(memory.evidence)))(numbers)
        moved = numbers * jnp.exp(jnp.clip(_PERIOD_GAIN * pull / sharpness, -_STRIDE, _STRIDE))
        is_closed = jnp.isinf(sharpness)  # nobody joins at this price
        streak, turned = memory.streak + expected, pull * memory.direction < 0
        return with_entries(price, jnp.where(is_closed, CUT * numbers, moved)), memory._replace(
            evidence=jnp.where(turned, jnp.maximum(memory.evidence + streak, 1), memory.evidence),
            streak=jnp.where(turned, 0, streak),
            direction=pull,
            nudged_from=nudged_from,
            means=means,
        )


_RULES: dict[Regime, _JointSteps | _StepsByPeriod] = {
    Regime.STEADY: _JointSteps(),
    Regime.PERIODIC: _StepsByPeriod(),
}


def _nudged(elasticity: Array, prices: Array, nudged_from: Array) -> tuple[Array, Array]:
    """Returns the elasticities with a small nudge for any not finite, and the prices where nudging began.

    Where nudges have already raised the price and the elasticity is still not finite, it is NaN. The price
    then becomes NaN too, which `learn` and `advise` report, instead of creeping up for ever.
    """
    is_finite = jnp.isfinite(elasticity)
    nudged_from = jnp.where(is_finite, jnp.inf, jnp.minimum(nudged_from, prices))
    nudge = jnp.where(prices > (1 + _MOST_NUDGED) * nudged_from, jnp.nan, _NUDGE)
    return jnp.where(is_finite, elasticity, nudge), nudged_from
