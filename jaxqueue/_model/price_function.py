"""A price that is any function of the quoted wait, such as a closure or a small network."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._model.frozen import Frozen, frozen_for_user
from jaxqueue._model.parameters import Module, Parameter, is_traced
from jaxqueue._numerics.host import host_jit, in_batches
from jaxqueue._numerics.switches import branch, evaluate


class PriceFunction(Module):
    """A user's function of the wait, traced once.

    Its *weights* are the floats among the leaves of its pytree, in the order of `jax.tree.leaves`. A plain
    function has none, and its one weight is then the `markup`: a constant, at first 0, added to every price.
    """

    function: Frozen
    markup: Parameter

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self.function = frozen_for_user(jax.tree.map(_as_weight, function), "price", ("wait",), "price")
        self.markup = np.zeros(())

    def __call__(self, wait: Array) -> Array:
        return jnp.vectorize(self.function)(jnp.asarray(wait, float)) + self.markup

    @property
    def weights(self) -> Parameter:
        """The function's weights as one vector, or the markup if it has none."""
        arrays, numpy = self._arrays(), jnp if is_traced(self) else np
        return numpy.concatenate([numpy.ravel(x) for x in arrays]) if arrays else self.markup

    def with_weights(self, weights: Parameter) -> "PriceFunction":
        """Returns the same function with these weights."""
        if not (arrays := self._arrays()):
            return eqx.tree_at(lambda price: price.markup, self, weights)
        ends = np.cumsum([x.size for x in arrays])
        parts = (weights[end - x.size : end].reshape(x.shape) for x, end in zip(arrays, ends, strict=True))
        moved = jax.tree.map(lambda x: next(parts) if eqx.is_inexact_array(x) else x, self.function.arrays)
        return eqx.tree_at(lambda price: price.function.arrays, self, moved)

    def on_host(self, waits: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Returns the prices at these waits in float64, and labels that differ across a jump or a kink."""
        prices, branches = in_batches(lambda points: _on_host(self, points[0]), 512, waits)
        return prices, branches

    def _arrays(self) -> list[Any]:
        return [x for x in jax.tree.leaves(self.function.arrays) if eqx.is_inexact_array(x)]


def _as_weight(leaf: Any) -> Any:
    """Returns a float or an array of floats in float64, which `solve` needs, and any other leaf as it is."""
    is_weight = isinstance(leaf, float) or (eqx.is_inexact_array(leaf) and not is_traced(leaf))
    return np.array(leaf, np.float64) if is_weight else leaf


@host_jit
def _on_host(price: PriceFunction, waits: Array) -> Array:
    found = jax.vmap(lambda wait: evaluate(PriceFunction.__call__, price, wait))(waits)
    branches = branch(found)
    return jnp.stack([found.value, jnp.zeros_like(waits) if branches is None else branches])
