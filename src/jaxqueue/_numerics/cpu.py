"""Tuning for XLA's CPU back end. Nothing here changes a result or reaches another back end.

Both hints are XLA internals. An XLA that does not know them is slower and no less right.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata


def as_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Have the CPU compile `function` as one kernel, whose result is computed once.

    Otherwise XLA dispatches each operation of a loop's body through its runtime, and recomputes
    cheap operations in every consumer. The function may hold arithmetic, gathers and loops, but no
    sort, scatter or callback, so never a user's code. Its first output must be computed in it.
    """
    call = jax.jit(function)

    def tagged(*arguments: Any) -> Any:
        (first, *others), structure = jax.tree.flatten(call(*arguments))
        first = set_xla_metadata(first, inlineable="false", xla_cpu_small_call="true")
        return jax.tree.unflatten(structure, [first, *others])

    return lambda *arguments: lax.platform_dependent(*arguments, cpu=tagged, default=call)


@functools.cache
def compiler_options(platform: str) -> dict[str, Any]:
    """Options for a top-level `jax.jit`: XLA leaves half of an AVX-512 register unused unless asked."""
    wanted = {"xla_cpu_prefer_vector_width": 512} if platform == "cpu" else {}
    try:
        jax.jit(lambda: None, compiler_options=wanted).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return wanted
