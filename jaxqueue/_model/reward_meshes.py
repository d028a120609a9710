"""The rewards whose integrals a simulation needs, the mesh on which to tabulate each, and their faults."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxqueue._model.joining.curves import AIM
from jaxqueue._model.joining.faults import Inspection, inspect
from jaxqueue._model.line import sees_line
from jaxqueue._model.price import Price, follows_count, follows_wait, is_function
from jaxqueue._model.queue import Queue
from jaxqueue._model.reward import MeanReward, Payment, Reward, reward_of
from jaxqueue._numerics.mesh import Mesh

_REACH = 50  # in mean service times: the wait beyond which a reward's table may be less accurate


class RewardMesh(NamedTuple):
    """Where a reward is tabulated."""

    mesh: Mesh
    breaks: Array
    """Whether the reward or H changes branch at each inner node."""
    size: Array
    """The largest size of r·H at the waits that matter, against which the table's errors are measured."""


def tabulated_rewards(queue: Queue, price: Price) -> dict[str, Reward]:
    """Returns what a simulation must add up from tables, under the names that its totals have.

    The payments of a tariff by the wait are not among them. They are continuous and cheap to evaluate, and a
    table would make the run 1.7 times as long.
    """
    rewards: dict[str, Reward] = {}
    if is_function(price) or follows_count(price):
        rewards["tabulated_payment"] = Payment()
    if reward := reward_of(queue):
        rewards["reward"] = reward
    return rewards


def needs_table(reward: Reward, queue: Queue, price: Price) -> bool:
    """Returns whether r·H must be tabulated. If customers see the line, a number for each count may do."""
    return not sees_line(queue.joining, price) or follows_wait(price) or reward.reads_wait(queue.joining)


class _Damped(eqx.Module):
    """The function r·H, damped at very long waits. A reward may grow for ever, which no mesh can follow."""

    function: MeanReward
    reach: Any

    def __call__(self, price: Array, wait: Array) -> Array:
        return self.function(price, wait) * (self.reach / (self.reach + wait)) ** 4


def inspect_reward(function: MeanReward, service: Any, price: Price, cells: int) -> Inspection:
    """Builds the mesh for r·H at this price and mean `service` time, and looks for faults on it."""
    return inspect(
        _Damped(function, _REACH * jnp.asarray(service, float)), price, cells, AIM, is_chance=False
    )


def reward_mesh(found: Inspection) -> RewardMesh:
    """Returns the part of an inspection that a simulation keeps."""
    return RewardMesh(found.mesh, found.breaks, found.size)
