"""What can be wrong with a table of H at one price, or with its derivatives, and the words for it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue._model.joining.curves import AIM, mesh_for, negligible
from jaxqueue._model.joining.evaluation import at_waits, is_slope_unknown, jump_terms, nudged
from jaxqueue._model.joining.families import Joining
from jaxqueue._model.price import Price
from jaxqueue._numerics.mesh import LOBATTO, Mesh, blank_mesh

SLACK = 1e-12  # rounding may put a probability this far outside [0, 1]

RANGE = "joining must give a probability from 0 to 1. Clip it, as in max(0, ...), or use sigmoid."
ROUGH = "joining has too many kinks or wiggles to tabulate accurately."
NO_SLOPE = "joining has no finite slope in {}. Move off that value."
_GAP = (
    "joining falls to 0 and rises again at longer waits, so paths jump and have no pathwise gradient. "
    "Keep it above 0 there, or at 0 from there on."
)
_HIDDEN_JUMP = (
    "joining jumps at a wait that depends on {}, and no comparison shows how the jump moves. Write it with "
    "a comparison or jnp.where, outside any while loop or callback."
)
NAMES = ("the price", "its parameters")  # the two kinds of variable on which H depends


class Faults(NamedTuple):
    """For each kind of fault, the first wait at which it was found, or NaN if it was not."""

    range: Array
    """H is no probability."""
    rough: Array
    """The table misses its accuracy."""
    gap: Array
    """H falls to 0 and rises again."""
    hidden_jump: Array
    """H has a jump that moves, and no comparison shows how. There is an entry for each of `NAMES`."""
    no_slope: Array
    """H has no finite slope. There is an entry for each of `NAMES`."""

    def breaking_paths(self, which: int | None) -> list[tuple[Array, str]]:
        """Returns the faults that make paths jump, each as the wait at which it was found and its message.

        `which` is the variable's place in `NAMES`, or None for a variable on which H does not depend.
        """
        faults = [(self.gap, _GAP)]
        if which is not None:
            faults.append((self.hidden_jump[which], _HIDDEN_JUMP.format(NAMES[which])))
        return faults

    def against_gradient(self, which: int | None) -> list[tuple[Array, str]]:
        """Returns all faults that spoil a gradient: those of `breaking_paths`, and a missing slope."""
        slopes = [] if which is None else [(self.no_slope[which], NO_SLOPE.format(NAMES[which]))]
        return self.breaking_paths(which) + slopes


class Inspection(NamedTuple):
    """The mesh for H at one price, and what was seen of H on it."""

    mesh: Mesh
    faults: Faults
    breaks: Array  # (cells - 1,): whether H changes branch at each inner node
    moving_jump: Array  # for each of `NAMES`, whether H jumps at a wait that moves with it


def inspect(joining: Joining, price: Price, cells: int, aim: float | Array = AIM) -> Inspection:
    """Builds the mesh for H at this price, and looks for faults on it."""
    joining, price = lax.stop_gradient((joining, price))
    mesh = mesh_for(joining, price, blank_mesh(cells), aim)
    waits = jnp.append(0, mesh.points(LOBATTO).T)

    def variant(in_price: Array, in_parameters: Array) -> tuple:
        return at_waits(nudged(joining, in_parameters), nudged(price, in_price), waits)

    found = jax.vmap(variant)(jnp.array([0.0, -1, 1, 0, 0]), jnp.array([0.0, 0, 0, -1, 1]))
    here = jax.tree.map(lambda x: x[0], found)
    around = jax.tree.map(lambda x: x[1:].reshape(2, 2, *x.shape[1:]).swapaxes(0, 1), found)  # [way, pair]
    values, eps = here.value, float(jnp.finfo(waits.dtype).eps)
    tolerance, anyone = max(1e-5, 1e5 * eps), values[0] >= negligible()
    visible = tolerance * jnp.max(values)

    def steps(values: Array) -> Array:
        """Returns H's change across the first cell, the seam after it, the next cell, and so on."""
        ends = values[..., 1:].reshape(*values.shape[:-1], cells, -1)[..., np.array([0, -1])]
        return jnp.abs(jnp.diff(ends.reshape(*values.shape[:-1], -1)))

    def alternate(of_cells: Array, of_seams: Array) -> Array:
        return jnp.stack([of_cells, jnp.pad(of_seams, (0, 1))], axis=1).ravel()[:-1]

    # A jump is a step over next to no distance which, unlike a steep root, its neighbours do not share.
    step, (before, after) = steps(values), mesh.seams()
    explained = jump_terms(joining, price, before, after)[1]
    neighbours = jnp.pad(step, 2)
    alone = step > 8 * jnp.minimum(neighbours[:-4], neighbours[4:])
    jumps = alternate(mesh.irreducible, jnp.ones(cells - 1, bool)) & alone & (step > visible)
    moves = jumps & (jnp.min(steps(around.value), axis=0) < step / 2)
    beside = explained | jnp.pad(explained[1:], (0, 1))  # cells, in which a root may be as steep as a jump
    steep = beside & mesh.irreducible
    hidden = moves & ~alternate(beside, explained[1:] | steep[:-1] | steep[1:])

    def first(where: Array, waits: Array = waits) -> Array:
        least = jnp.min(jnp.where(where, waits, jnp.inf), axis=-1)
        return jnp.where(least < jnp.inf, least, jnp.nan)

    slack = 64 * eps + SLACK
    faults = Faults(
        range=first(~((values >= -slack) & (values <= 1 + slack))),
        rough=jnp.where(anyone & (mesh.error > tolerance), mesh.scale, jnp.nan),
        gap=first(anyone & (values > visible) & (values > 1e6 * lax.cummin(values))),
        hidden_jump=first(anyone & hidden, jnp.repeat(mesh.nodes[1:], 2)[:-1]),
        no_slope=first(anyone & is_slope_unknown(here, around)),
    )
    sides = here.sides[1:].reshape(cells, LOBATTO.size, -1)
    return Inspection(mesh, faults, jnp.any(sides[:-1, -1] != sides[1:, 0], axis=-1), jnp.any(moves, axis=-1))
