"""Tuning for XLA's CPU back end. Nothing here changes a result or reaches another back end.

Both hints are XLA internals, so each is given only to an XLA that is known to take it.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

_TESTED_JAX = (0, 10)


def as_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Have the CPU compile `function` as one kernel, whose result is computed once.

    Otherwise XLA dispatches each operation of a loop's body through its runtime, and recomputes
    cheap operations in every consumer. The function may hold arithmetic, gathers and loops, but no
    sort, scatter or callback, so never a user's code. It must close over no traced value.
    """
    if jax.__version_info__[:2] != _TESTED_JAX:
        return function

    @jax.jit
    def kernel(*arguments: Any) -> tuple[Array, Any]:
        # XLA aborts on a kernel that leaves an argument unread, so this reads them all.
        witness = sum(jnp.ravel(leaf)[0].astype(float) for leaf in jax.tree.leaves(arguments))
        return jnp.asarray(witness), function(*arguments)

    def tagged(*arguments: Any) -> Any:
        witness, result = kernel(*arguments)
        witness = set_xla_metadata(witness, inlineable="false", xla_cpu_small_call="true")
        return lax.optimization_barrier((witness, result))[1]

    return lambda *arguments: lax.platform_dependent(*arguments, cpu=tagged, default=lambda *a: kernel(*a)[1])


def scan_flat(body: Callable[[Any, Any], Any], carry: Any, inputs: Any) -> Any:
    """The last carry of `lax.scan`, carried without its axes of length 1.

    XLA moves reshapes through arithmetic, and then fails to see that two computations are the same.
    """
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(carry)]
    structure = jax.tree.structure(carry)

    def squeezed(tree: Any) -> list[Array]:
        return [jnp.squeeze(leaf) for leaf in jax.tree.leaves(tree)]

    def restored(leaves: list[Array]) -> Any:
        return jax.tree.unflatten(structure, list(map(jnp.reshape, leaves, shapes)))

    return restored(lax.scan(lambda c, x: (squeezed(body(restored(c), x)), None), squeezed(carry), inputs)[0])


@functools.cache
def compiler_options(platform: str) -> dict[str, Any]:
    """Options for a top-level `jax.jit`: XLA leaves half of an AVX-512 register unused unless asked."""
    wanted = {"xla_cpu_prefer_vector_width": 512} if platform == "cpu" else {}
    try:
        jax.jit(lambda: None, compiler_options=wanted).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return wanted
