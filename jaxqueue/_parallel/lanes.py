"""How much work goes into one compiled call: little on a CPU, with its small cache, and much on a GPU.

The work is some *problems*, each to be run for many replications. A *lane* is one replication of one problem,
and the lanes of a call run side by side under `vmap`. A lane's *width* is the size of its state, in numbers.

All the processes of a run must cut the work in the same way. So the sizes depend on the back end and on the
total count of devices, which they all know, and never on a process's own cores.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np


class Layout(NamedTuple):
    """The size of one compiled call that suits a kind of device."""

    lanes: int
    """The most lanes that run side by side."""
    steps: int
    """The steps that one call takes, summed over its lanes, so that it lasts about a tenth of a second."""
    is_wide: bool
    """Whether a step takes the same time however many lanes it has, as on an accelerator."""

    def most_lanes(self, width: int) -> int:
        """Returns the most lanes of this width that one call may hold, which bounds its memory."""
        return min(self.lanes, 2**24 // width)

    def problems_per_call(self, count: int, replications: int, width: int) -> int:
        """Returns how many of `count` problems, each with a lane for each replication, share one call."""
        fit = self.most_lanes(width) // replications if self.is_wide else 1
        return max(min(fit, -(-count // jax.device_count()), _MOST_PROBLEMS), 1)


CPU, ACCELERATOR = Layout(64, 2**23, is_wide=False), Layout(65_536, 2**30, is_wide=True)
_MOST_PROBLEMS = 512  # in one call, since each brings tables of its own


def layout() -> Layout:
    """Returns the size of call that suits JAX's default back end."""
    return CPU if jax.default_backend() == "cpu" else ACCELERATOR


def lane_count(wanted: int, width: int) -> int:
    """Returns how many lanes of this width each job is to have, if `wanted` are needed in all."""
    if layout().is_wide:
        return min(-(-wanted // jax.device_count()), layout().most_lanes(width))
    # LLVM vectorises only a full group, and up to 8 scalar loops are faster than a mostly empty one.
    return layout().lanes if wanted > 8 else 1


def replication_groups(replications: int, width: int) -> list[np.ndarray]:
    """Returns the indices of the replications, cut into groups of equal size that each run as one job.

    The last group may run past the end, and the caller drops those results.
    """
    lanes = lane_count(replications, width)
    return [np.arange(first, first + lanes, dtype=np.uint32) for first in range(0, replications, lanes)]


def alike(trees: Sequence[Any], labels: Sequence[Hashable] | None = None) -> list[list[int]]:
    """Returns the indices of the pytrees, grouped so that each group can be stacked and compiled once.

    The pytrees of a group have the same structure and shapes, and the same label if `labels` are given.
    """
    kinds: dict[Any, list[int]] = {}
    for index, tree in enumerate(trees):
        leaves, structure = jax.tree.flatten(tree)
        kinds.setdefault((labels and labels[index], structure, *map(np.shape, leaves)), []).append(index)
    return list(kinds.values())


def pack(trees: Sequence[Any], most: int) -> list[tuple[int, ...]]:
    """Returns the indices of the pytrees, in bundles of at most `most` that have one structure and shapes.

    Bundles of the same structure have the same size, so that they compile once. To that end the last of them
    may repeat its final index.
    """
    bundles: list[tuple[int, ...]] = []
    for indices in alike(trees):
        count = -(-len(indices) // most)
        padded = np.pad(indices, (0, -len(indices) % count), "edge")
        bundles += map(tuple, padded.reshape(count, -1).tolist())
    return bundles
