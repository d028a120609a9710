"""For `jax.shard_map`, under which a loop's state must vary over the same devices as its inputs."""

from typing import Any

import jax
from jax import lax


def axes_of(tree: Any) -> frozenset[Any]:
    """The mesh axes over which any leaf varies. None outside `shard_map`."""
    traced = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    return frozenset().union(*(jax.typeof(leaf).mat.varying for leaf in traced))


def varying(tree: Any, axes: frozenset[Any]) -> Any:
    """The same values, marked as varying over these axes."""

    def marked(leaf: Any) -> Any:
        return lax.pcast(leaf, tuple(missing), to="varying") if (missing := axes - axes_of(leaf)) else leaf

    return jax.tree.map(marked, tree) if axes else tree


def varying_alike(tree: Any) -> Any:
    return varying(tree, axes_of(tree))
