"""Tuning for XLA's CPU back end. Nothing here changes a result or reaches another back end.

The hints are XLA internals, so they are given only to a version that is known to take them. To admit
another, extend `_IS_TESTED_JAX` and run the tests and the benchmark.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_IS_TESTED_JAX = jax.__version_info__[:2] == (0, 10)


def as_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Have the CPU compile `function` as one kernel, whose result is computed once.

    Otherwise XLA dispatches each operation of a loop's body through its runtime, and recomputes
    cheap operations in every consumer. The function may hold arithmetic, gathers and loops, but no
    sort, scatter or callback, so never a user's code. It must close over no traced value.
    """
    if not _IS_TESTED_JAX:
        return function
    from jax.experimental.xla_metadata import set_xla_metadata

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


def host_jit(function: Callable[..., Any], *static_argnames: str, brief: bool = False) -> Callable[..., Any]:
    """`jax.jit` for calls from the host, the only place where compiler options may be given.

    `brief` is for a function that runs for less time than it takes to optimise.
    """

    @functools.cache
    def on(platform: str) -> Callable[..., Any]:
        options = {
            "xla_cpu_prefer_vector_width": 512,  # or half of an AVX-512 register goes unused
            "xla_cpu_use_fusion_emitters": False,  # the same speed from a third less compiling
            "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # each core has a job of its own
            "xla_backend_optimization_level": 0 if brief else 3,
        }
        known = platform == "cpu" and _IS_TESTED_JAX
        return jax.jit(function, static_argnames=static_argnames, compiler_options=options if known else None)

    return lambda *arguments, **keywords: on(jax.default_backend())(*arguments, **keywords)
