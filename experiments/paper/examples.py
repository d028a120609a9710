"""The four examples of the paper's section 7.2, and what is known about them without jaxqueue."""

import dataclasses
import functools
from typing import Any

import jax

import jaxqueue as jq


@dataclasses.dataclass(frozen=True)
class Example:
    number: int
    # As the paper's table 1 prints them.
    grid: tuple[float, float]
    printed_price: float
    printed_revenue: float
    # Means of 4,000 runs of the paper's algorithm by its hand-derived recursion, from an empty queue.
    regret: float
    elapsed: float
    final_price: float

    @property
    def name(self) -> str:
        return f"Example {self.number}"

    @functools.cached_property
    def scenario(self) -> jq.Scenario:
        return jq.load_scenario(f"paper-{self.number}")

    @property
    def queue(self) -> jq.Queue:
        return self.scenario.queue

    @functools.cached_property
    def best(self) -> jq.Solution:
        return jq.solve(self.queue, bounds=self.scenario.bounds)

    @property
    def key(self) -> jax.Array:
        return jax.random.key(self.number)

    def learn(self, replications: int, **settings: Any) -> jq.Learning:
        """`jq.learn` within the example's bounds, and from its start unless another is given."""
        settings = {"bounds": self.scenario.bounds, "start": self.scenario.start, **settings}
        return jq.learn(self.queue, self.key, replications=replications, progress=False, **settings)

    def learn_as_printed(self, replications: int) -> jq.Learning:
        return self.learn(replications, **self.scenario.learning)


EXAMPLES = (
    Example(1, (0, 50), 9.3, 16.8, regret=6355, elapsed=30593, final_price=9.476),
    Example(2, (20, 40), 29.0, 17.2, regret=1201, elapsed=18604, final_price=28.883),
    Example(3, (20, 40), 29.5, 17.8, regret=776, elapsed=18577, final_price=29.427),
    Example(4, (10, 25), 16.5, 9.4, regret=661, elapsed=131767, final_price=16.589),
)
