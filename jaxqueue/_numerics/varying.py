"""Helpers that let loops run under `jax.shard_map`.

There each value's type says over which axes of the device mesh it varies, and a loop's initial state must
have the same type as the state that its body returns. So a constant start must be marked as varying.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax


def axes_of(tree: Any) -> frozenset[Any]:
    """Returns the axes of the device mesh over which any leaf varies. It is empty outside `shard_map`."""
    traced = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    return frozenset().union(*(jax.typeof(leaf).mat.varying for leaf in traced))


def varying(tree: Any, axes: frozenset[Any]) -> Any:
    """Returns the pytree with its values unchanged, and each leaf marked as varying over these mesh axes."""

    def marked(leaf: Any) -> Any:
        return lax.pcast(leaf, tuple(missing), to="varying") if (missing := axes - axes_of(leaf)) else leaf

    return jax.tree.map(marked, tree) if axes else tree


def varying_alike(tree: Any) -> Any:
    """Returns the pytree with every leaf marked as varying over each mesh axis that any leaf does."""
    return varying(tree, axes_of(tree))


def while_loop(is_going: Callable[[Any], Any], advance: Callable[[Any], Any], start: Any) -> Any:
    """Runs `lax.while_loop`, with a state that varies over the same devices throughout."""
    return lax.while_loop(is_going, advance, varying_alike(start))
