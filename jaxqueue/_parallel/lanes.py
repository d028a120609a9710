"""How much work goes into one call: little on a CPU, whose cache is small, and much on an accelerator.

A *lane* is one replication of one case. Every process must cut alike, so this goes by what they all know,
and not by their own cores.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np


class Layout(NamedTuple):
    lanes: int  # side by side, at most
    customers: int  # a call, over all lanes: a tenth of a second or so
    is_wide: bool  # a step costs the same however many lanes it has

    def most_lanes(self, servers: int) -> int:
        return min(self.lanes, 2**24 // servers)

    def cases(self, count: int, replications: int, servers: int) -> int:
        """How many of `count` cases, each with this many lanes, are to share a call."""
        fit = self.most_lanes(servers) // replications if self.is_wide else 1
        return max(min(fit, -(-count // jax.device_count()), _MOST_CASES), 1)


CPU, ACCELERATOR = Layout(64, 2**23, is_wide=False), Layout(65_536, 2**30, is_wide=True)
_MOST_CASES = 512  # since each has a table of its own


def layout() -> Layout:
    return CPU if jax.default_backend() == "cpu" else ACCELERATOR


def lane_count(wanted: int, servers: int) -> int:
    """How many lanes each job is to have, if this many are wanted in all."""
    if layout().is_wide:
        return min(-(-wanted // jax.device_count()), layout().most_lanes(servers))
    # LLVM does not vectorise narrower groups, and a few scalar loops beat a mostly empty wide one.
    return layout().lanes if wanted > 8 else 1


def replication_groups(replications: int, servers: int) -> list[np.ndarray]:
    """The replications' numbers in groups of one size; the last may run past the end, to be dropped."""
    lanes = lane_count(replications, servers)
    return [np.arange(first, first + lanes, dtype=np.uint32) for first in range(0, replications, lanes)]


def alike(trees: Sequence[Any], labels: Sequence[Hashable] | None = None) -> list[list[int]]:
    """The indices of these pytrees, in sets that differ only in their numbers, and have one label."""
    kinds: dict[Any, list[int]] = {}
    for index, tree in enumerate(trees):
        leaves, structure = jax.tree.flatten(tree)
        kinds.setdefault((labels and labels[index], structure, *map(np.shape, leaves)), []).append(index)
    return list(kinds.values())


def pack(trees: Sequence[Any], most: int) -> list[tuple[int, ...]]:
    """`alike`, cut into bundles of at most `most`. A set's are of one size: the last repeats its end."""
    bundles: list[tuple[int, ...]] = []
    for indices in alike(trees):
        count = -(-len(indices) // most)
        padded = np.pad(indices, (0, -len(indices) % count), "edge")
        bundles += map(tuple, padded.reshape(count, -1).tolist())
    return bundles
