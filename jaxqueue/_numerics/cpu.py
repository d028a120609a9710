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


def computed_once(function: Callable[..., Array]) -> Callable[..., Array]:
    """Keep XLA from recomputing a cheap function's result in each of its consumers."""
    call = jax.jit(function)
    return _on_cpu(lambda *arguments: _tag(call(*arguments), inlineable="false"), function)


def as_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Have the CPU compile a loop as one kernel, instead of dispatching each operation of its body.

    XLA aborts the process on a kernel that it cannot emit, so this is for `host_jit` functions alone,
    where no user's code or transformation reaches it. The function may hold arithmetic, gathers and
    loops, but no sort, scatter or callback, and must close over no traced value.
    """

    # One such kernel is any that leaves an argument unread. So this reads them all, and the barriers
    # keep XLA from dropping that reading or replacing an argument by a constant.
    @jax.jit
    def kernel(*arguments: Any) -> tuple[Array, Any]:
        witness = sum(jnp.ravel(leaf)[0].astype(float) for leaf in jax.tree.leaves(arguments))
        return jnp.asarray(witness), function(*arguments)

    def tagged(*arguments: Any) -> Any:
        witness, result = kernel(*jax.tree.map(lax.optimization_barrier, arguments))
        return lax.optimization_barrier(
            (_tag(witness, inlineable="false", xla_cpu_small_call="true"), result)
        )[1]

    return _on_cpu(tagged, lambda *arguments: kernel(*arguments)[1])


def _on_cpu(tuned: Callable[..., Any], plain: Callable[..., Any]) -> Callable[..., Any]:
    return functools.partial(lax.platform_dependent, cpu=tuned, default=plain) if _IS_TESTED_JAX else plain


def _tag(result: Array, **attributes: str) -> Array:
    from jax.experimental.xla_metadata import set_xla_metadata

    return set_xla_metadata(result, **attributes)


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
