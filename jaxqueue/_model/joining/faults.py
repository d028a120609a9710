"""What can be wrong with a table of H at one price, or with its derivatives, and the words for it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqueue._model.joining.curves import AIM, mesh_for, negligible
from jaxqueue._model.joining.evaluation import Function, at_waits, is_slope_unknown, jump_terms, nudged
from jaxqueue._model.price import Price, is_function, quote
from jaxqueue._numerics.mesh import LOBATTO, Mesh, blank_mesh

SLACK = 1e-12  # rounding may put a probability this far outside [0, 1]

RANGE = "joining must give a probability from 0 to 1. Clip it, as in max(0, ...), or use sigmoid."
NO_PRICE = "the price must be a number that is at least 0. Clip it, as with jnp.maximum or softplus."
ONLY_WAITING = (
    "some customers join a queue but none an idle server. A timetable or a horizon does not allow that: keep "
    "H above 0 at no wait."
)
ROUGH = "{} has too many kinks or wiggles to tabulate accurately."
_GAP = (
    "joining falls to 0 and rises again at longer waits, so paths jump and have no pathwise gradient. "
    "Keep it above 0 there, or at 0 from there on."
)
GAP_IN_LINE = (
    "joining is 0 and rises again with more in the system, so paths jump and have no pathwise gradient. Keep "
    "it above 0 there, or at 0 from there on."
)
_HIDDEN_JUMP = (
    "{subject} jumps at a wait that depends on {}, and no comparison shows how the jump moves. Write it with "
    "a comparison or jnp.where, outside any while loop or callback."
)
MOST_RISE = 1.25  # of H along a price that follows the wait, beyond which the gradient's error is in doubt
NAMES = ("the price", "its parameters")  # the two kinds of variable on which H depends


class Faults(NamedTuple):
    """For each kind of fault, the first wait at which it was found, or NaN if it was not."""

    range: Array
    """H is no probability, or a reward is not finite."""
    price: Array
    """A price that is a function of the wait is negative, or no number."""
    rise: Array
    """H is more than `MOST_RISE` times what it is at a shorter wait."""
    only_waiting: Array
    """Someone joins, though nobody would join with no wait."""
    rough: Array
    """The table misses its accuracy."""
    gap: Array
    """H falls to 0 and rises again."""
    hidden_jump: Array
    """H has a jump that moves, and no comparison shows how. There is an entry for each of `NAMES`."""
    no_slope: Array
    """H has no finite slope. There is an entry for each of `NAMES`."""

    def breaking_paths(self, which: int | None, subject: str = "joining") -> list[tuple[Array, str]]:
        """Returns the faults that make paths jump, each as the wait at which it was found and its message.

        `which` is the variable's place in `NAMES`, or None for a variable on which H does not depend.
        `subject` is what the messages call the function that was inspected.
        """
        faults = [(self.gap, _GAP)]
        if which is not None:
            faults.append((self.hidden_jump[which], _HIDDEN_JUMP.format(NAMES[which], subject=subject)))
        return faults

    def against_gradient(self, which: int | None, subject: str = "joining") -> list[tuple[Array, str]]:
        """Returns all faults that spoil a gradient: those of `breaking_paths`, and a missing slope."""
        slopes = [] if which is None else [(self.no_slope[which], no_slope_in(which, subject))]
        return self.breaking_paths(which, subject) + slopes


def no_slope_in(which: int, subject: str = "joining") -> str:
    """Returns the message for a function that has no slope in the variable with this place in `NAMES`."""
    return f"{subject} has no finite slope in {NAMES[which]}. Move off that value."


def rise_warning(wait: float) -> str:
    """Returns the warning for a price under which H has risen by more than `MOST_RISE` at this wait."""
    return (
        f"The price falls so fast that customers are over {MOST_RISE - 1:.0%} likelier to join at the wait "
        f"{wait:.3g} than at a shorter one. The figures are right, but the gradient may have heavy tails, "
        "and then its standard error is too small. Compare it with solve or check."
    )


class Inspection(NamedTuple):
    """The mesh for H at one price, and what was seen of H on it."""

    mesh: Mesh
    faults: Faults
    breaks: Array  # (cells - 1,): whether H changes branch at each inner node
    moving_jump: Array  # for each of `NAMES`, whether H jumps at a wait that moves with it
    size: Array  # the function's largest absolute value


def inspect(
    joining: Function, price: Price, cells: int, aim: float | Array = AIM, is_chance: bool = True
) -> Inspection:
    """Builds the mesh for H at this price, and looks for faults on it.

    Unless it `is_chance`, the function is a reward times H, which may have any size and sign.
    """
    joining, price = lax.stop_gradient((joining, price))
    mesh = mesh_for(joining, price, blank_mesh(cells), aim)
    waits = jnp.append(0, mesh.points(LOBATTO).T)

    def variant(in_price: Array, in_parameters: Array) -> tuple:
        return at_waits(nudged(joining, in_parameters), nudged(price, in_price), waits)

    found = jax.vmap(variant)(jnp.array([0.0, -1, 1, 0, 0]), jnp.array([0.0, 0, 0, -1, 1]))
    here = jax.tree.map(lambda x: x[0], found)
    around = jax.tree.map(lambda x: x[1:].reshape(2, 2, *x.shape[1:]).swapaxes(0, 1), found)  # [way, pair]
    values, eps = here.value, float(jnp.finfo(waits.dtype).eps)
    tolerance, anyone = max(1e-5, 1e5 * eps), (values[0] >= negligible()) | (not is_chance)
    size = jnp.max(jnp.abs(values))
    visible = tolerance * size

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
    is_in_range = (values >= -slack) & (values <= 1 + slack) if is_chance else jnp.isfinite(values)
    is_price = quote(price, waits) >= 0 if is_function(price) else jnp.ones_like(is_in_range)
    is_seen, lowest_yet = anyone & is_chance & (values > visible), lax.cummin(values)
    faults = Faults(
        range=first(~is_in_range),
        price=first(~is_price),
        rise=first(is_seen & (values > MOST_RISE * lowest_yet)),
        only_waiting=first(~anyone & (values > 1e6 * negligible())),
        rough=jnp.where(anyone & (mesh.error > tolerance), mesh.scale, jnp.nan),
        gap=first(is_seen & (values > 1e6 * lowest_yet)),
        hidden_jump=first(anyone & hidden, jnp.repeat(mesh.nodes[1:], 2)[:-1]),
        no_slope=first(anyone & is_slope_unknown(here, around)),
    )
    sides = here.sides[1:].reshape(cells, LOBATTO.size, -1)
    breaks = jnp.any(sides[:-1, -1] != sides[1:, 0], axis=-1)
    return Inspection(mesh, faults, breaks, jnp.any(moves, axis=-1), size)
