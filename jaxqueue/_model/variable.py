"""What a gradient is taken in: the price, or a parameter of the queue, named as in a scenario."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxqueue._model.joining.families import Joining
from jaxqueue._model.parameters import Parameter, is_traced, suggest
from jaxqueue._model.price import Price, entries, with_entries
from jaxqueue._model.queue import Queue
from jaxqueue._model.service import keys as service_keys

_FIELDS = {"arrival_rate": "arrival_rate", "costs.holding": "holding_cost", "costs.server": "server_cost"}
_WRAPPERS = ("function", "arrays", "parameters")  # on the way to a joining function's own names


@dataclasses.dataclass(frozen=True)
class Variable:
    """What a gradient is taken in. Get one from `variable_of`.

    It is one number, or one for each entry of a tariff or a timetable.
    """

    name: str = "price"

    @property
    def section(self) -> str:
        """The part of the name before the dot, such as "service"."""
        return self.name.partition(".")[0]

    @property
    def key(self) -> str:
        """The part of the name after the dot, such as "rate"."""
        return self.name.partition(".")[2]

    @property
    def in_joining(self) -> int | None:
        """The variable's index in `faults.NAMES`: 0 for the price, 1 for a parameter of H, or else None."""
        return {"price": 0, "joining": 1}.get(self.section)

    def value(self, queue: Queue, price: Price) -> Parameter:
        """Returns the variable's value in this queue at this price."""
        if self.section == "service":
            return service_keys.parameter(queue.service, self.key)
        if self.section == "joining":
            leaf, index = _joining_keys(queue.joining)[self.key]
            return jax.tree.leaves(queue.joining)[leaf][index]
        return entries(price if self == PRICE else getattr(queue, _FIELDS[self.name]))

    def put(self, queue: Queue, price: Price, value: Parameter) -> tuple[Queue, Price]:
        """Returns the queue and the price with the variable set to this value, which may be traced."""
        if self == PRICE:
            return queue, with_entries(price, value)
        if self.section == "service":
            value = service_keys.with_parameter(queue.service, self.key, value)
        elif self.section == "joining":
            value = _with_joining_key(queue.joining, self.key, value)
        elif self.name == "arrival_rate":
            value = with_entries(queue.arrival_rate, value)
        return eqx.tree_at(lambda q: getattr(q, _FIELDS.get(self.name, self.section)), queue, value), price


PRICE = Variable()


def variable_of(wrt: Any, queue: Queue) -> Variable:
    """Returns the variable that a user's `wrt` names in this queue, or refuses a name that it lacks."""
    if wrt is None:
        return PRICE
    in_joining = [f"joining.{key}" for key in _joining_keys(queue.joining)]
    known = ["price", *_FIELDS, *in_joining]
    if isinstance(wrt, str) and wrt.startswith("service."):
        service_keys.parameter(queue.service, Variable(wrt).key)
    elif not isinstance(wrt, str) or wrt not in known:
        hint = (
            suggest(f"joining.{wrt}", in_joining) if f"joining.{wrt}" in known else suggest(str(wrt), known)
        )
        if str(wrt).startswith("joining") and not in_joining:
            hint += " A Python function has keys only if it is a pytree of arrays."
        raise ValueError(f"wrt must be service.KEY or one of {', '.join(known[:16])}; got {wrt!r:.80}.{hint}")
    return Variable(wrt)


def closed_rate_doubt(variable: Variable | None, queue: Queue) -> list[str]:
    """Returns a warning if the gradient is in the rates of a timetable that has a closed period."""
    if variable and variable.name == "arrival_rate" and not np.all(entries(queue.arrival_rate)):
        return ["Closed periods stay closed: the gradient in their rate is given as 0, and is not a slope."]
    return []


def _joining_keys(joining: Joining) -> dict[str, tuple[int, tuple[int, ...]]]:
    """Returns for each number in H, by its key, which leaf holds it and where.

    The key "a.0" is the first entry of the array a.
    """
    keys: dict[str, tuple[int, tuple[int, ...]]] = {}
    for number, (path, leaf) in enumerate(jax.tree.leaves_with_path(joining)):
        parts = jax.tree_util.keystr(path, simple=True, separator=".").split(".")
        while len(parts) > 1 and parts[0] in _WRAPPERS:
            del parts[0]
        if eqx.is_inexact_array(leaf):
            keys |= {".".join([*parts, *map(str, at)]): (number, at) for at in np.ndindex(leaf.shape)}
    return keys


def _with_joining_key(joining: Joining, key: str, value: Parameter) -> Joining:
    number, index = _joining_keys(joining)[key]
    leaves, structure = jax.tree.flatten(joining)
    chosen = np.zeros(leaves[number].shape, bool)
    chosen[index] = True
    leaves[number] = (jnp if is_traced(leaves, value) else np).where(chosen, value, leaves[number])
    return jax.tree.unflatten(structure, leaves)
