"""Objectives other than profit: a reward for each customer who joins, or welfare.

A reward r(p, v) enters every method through the product r·H, which is what a potential customer brings on
average. That product is a function of the price and the wait, as H is. So the same code finds its jumps,
tabulates its integral and differentiates it.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxqueue._model.formula import Formula, parse
from jaxqueue._model.frozen import Frozen, frozen_for_user
from jaxqueue._model.joining.families import Joining
from jaxqueue._model.joining.separability import reads_wait
from jaxqueue._model.joining.surplus import surplus
from jaxqueue._model.parameters import Module, suggest
from jaxqueue._model.queue import Queue, require_queue

Objective = str | Callable[[Array, Array], Array] | None
"""What users may give as `objective`."""


class Reward(Module):
    """What each customer who joins brings."""

    name: ClassVar[str] = "the reward"
    """What a message calls it."""
    advice: ClassVar[str] = "It must be finite at every wait at which someone joins."
    """What a message adds if it is not finite."""
    label: ClassVar[str] = "objective"
    """What a figure's axis calls it."""
    bears_costs: ClassVar[bool] = False
    """Whether holding and server costs are subtracted from it."""

    def reads_wait(self, joining: Joining) -> bool:
        """Returns whether what a customer brings, at a given price, depends on their wait."""
        return False

    @abc.abstractmethod
    def per_arrival(self, joining: Joining, price: Array, wait: Array) -> Array:
        """Returns the reward times H, which is what a potential customer brings on average."""


class Payment(Reward):
    """The price itself, which adds up to the revenue."""

    name: ClassVar[str] = "the price"

    def per_arrival(self, joining: Joining, price: Array, wait: Array) -> Array:
        return _if_anyone_joins(price, joining(price, wait))


class UserReward(Reward):
    """A reward that the user wrote, as a formula in p and v or as a Python function of them."""

    formula: Formula | None = eqx.field(static=True)
    function: Frozen | None

    def reads_wait(self, joining: Joining) -> bool:
        return self.function.program.reads(1) if self.function else "v" in self.formula.names  # type: ignore[union-attr]

    def per_arrival(self, joining: Joining, price: Array, wait: Array) -> Array:
        own = self.function(price, wait) if self.function else self.formula({"p": price, "v": wait})  # type: ignore[misc]
        return _if_anyone_joins(jnp.asarray(own, float), joining(price, wait))


class Welfare(Reward):
    """A customer's payment and surplus together: what the service is worth to them, net of the wait."""

    name: ClassVar[str] = "welfare"
    label: ClassVar[str] = "welfare"
    bears_costs: ClassVar[bool] = True
    advice: ClassVar[str] = (
        "Welfare is defined only if H never rises with the price, and falls so fast that its integral over "
        "all higher prices is finite."
    )

    def reads_wait(self, joining: Joining) -> bool:
        return reads_wait(joining)

    def per_arrival(self, joining: Joining, price: Array, wait: Array) -> Array:
        chance = joining(price, wait)
        return _if_anyone_joins(price, chance) + surplus(joining, price, wait, chance)


NAMED: dict[str, type[Reward]] = {"revenue": Payment, "welfare": Welfare}


def _if_anyone_joins(reward: Array, chance: Array) -> Array:
    """Returns reward × chance, which is 0 where nobody joins even if the reward is undefined there."""
    return jnp.where(chance != 0, reward * chance, 0)


class MeanReward(eqx.Module):
    """The function r·H of the price and the wait. Whatever takes a joining function takes this too."""

    joining: Joining
    reward: Reward

    def __call__(self, price: Array, wait: Array) -> Array:
        return self.reward.per_arrival(self.joining, price, wait)

    def _at_count(self, count: Any) -> "MeanReward":
        """Returns the function for those who find so many in the system."""
        return MeanReward(self.joining._at_count(count), self.reward)


class RewardQueue(Queue):
    """A queue that is judged by a reward and not by its profit. Get one from `with_objective`.

    The exact solvers take the reward for what each customer pays. So their "profit" is the objective, and
    every search maximises it unchanged. A simulation reports the objective beside the profit.
    """

    reward: Reward
    bears_costs: bool = eqx.field(static=True)

    def __init__(self, reward: Reward, bears_costs: bool, **queue: Any) -> None:
        for name, value in queue.items():
            setattr(self, name, value)
        self.reward, self.bears_costs = reward, bears_costs

    @property
    def _borne_costs(self) -> tuple[Any, Any]:
        return (self.holding_cost, self.server_cost) if self.bears_costs else (0.0, 0.0)


_FIELDS = ("arrival_rate", "service", "joining", "servers", "holding_cost", "server_cost")


def with_objective(queue: Queue, objective: Objective) -> Queue:
    """Returns the queue to be judged by a user's `objective`. For profit that is the queue itself."""
    require_queue(queue)
    if objective is None or (isinstance(objective, str) and objective == "profit"):
        return queue
    reward = _reward_from(objective)
    return RewardQueue(reward, reward.bears_costs, **{name: getattr(queue, name) for name in _FIELDS})


def _reward_from(objective: Any) -> Reward:
    if not isinstance(objective, str):
        return UserReward(None, frozen_for_user(objective, "objective", ("price", "wait"), "number"))
    if objective in NAMED:
        return NAMED[objective]()
    if objective.isidentifier() and objective not in ("p", "v"):
        raise ValueError(
            f"objective must be profit, {', '.join(NAMED)}, or a formula in p and v; got {objective!r:.80}."
            + suggest(objective, ["profit", *NAMED])
        )
    return UserReward(parse(objective, key="objective", variables=["p", "v"]), None)


def without_objective(queue: Queue) -> Queue:
    """Returns the queue as the user gave it."""
    if not isinstance(queue, RewardQueue):
        return queue
    return Queue(**{name: getattr(queue, name) for name in _FIELDS})


def reward_of(queue: Queue) -> Reward | None:
    """Returns the reward by which the queue is judged, or None if it is judged by its profit."""
    return queue.reward if isinstance(queue, RewardQueue) else None


def not_finite(reward: Reward) -> str:
    """Returns the message for a reward that is infinite or NaN."""
    return f"{reward.name} is not finite. {reward.advice}"


def objective_name(queue: Queue) -> str:
    """Returns the label for what is maximised: the objective, or profit, or revenue if there are no costs."""
    if reward := reward_of(queue):
        return f"{reward.label} per unit time"
    return f"{'profit' if queue.holding_cost or queue.server_cost else 'revenue'} per unit time"
