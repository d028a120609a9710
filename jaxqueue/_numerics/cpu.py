"""Tuning for XLA's CPU back end. Nothing here changes a result or reaches another back end.

XLA may answer a kernel that it cannot emit by aborting the process. So a JAX newer than any tested first
runs `cpu_trial` in a process of its own, and gets the tuning only if that passes.
"""

import functools
import os
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqueue._numerics.jaxprs import equations

_NEWEST_TESTED = (0, 12, 1)  # a patch release may break things too
_KERNEL_OPERATIONS = {
    *("add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "min", "max", "clamp", "floor", "ceil"),
    *("exp", "expm1", "log", "log1p", "sqrt", "rsqrt", "pow", "integer_pow", "square", "tanh", "logistic"),
    *("lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "xor", "select_n", "is_finite", "iota"),
    *("convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "slice", "concatenate", "stack"),
    *("jit", "custom_jvp_call", "stop_gradient", "one_minus_square"),
}
_LOOP_OPERATIONS = {
    *("while", "scan", "cond", "platform_index", "xla_metadata_value", "gather", "dynamic_slice", "pad"),
    *("dynamic_update_slice", "split", "tile", "transpose", "bitcast_convert_type", "rem", "copy"),
    *("shift_left", "shift_right_logical", "shift_right_arithmetic", "lt_to", "le_to", "closed_call"),
    *("tan", "atan", "reduce_or", "reduce_and", "reduce_sum", "reduce_max", "optimization_barrier"),
}
MOST_REDUCED = 4095  # XLA hands the reduction of a larger array to a library, which no kernel can call


def computed_once(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keep XLA from recomputing a cheap function's result in each of its consumers."""
    call = jax.jit(function)

    def tagged(*arguments: Any) -> Any:
        first, *others = jax.tree.leaves(results := call(*arguments))
        return jax.tree.unflatten(jax.tree.structure(results), [_tag(first, inlineable="false"), *others])

    return _on_cpu(tagged, function)


def stored(x: Array) -> Array:
    """The array itself, which XLA then keeps instead of recomputing it in each of its consumers."""
    return _stored(x)


def as_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Have the CPU compile a loop as one kernel, instead of dispatching each operation of its body.

    This is for `host_jit` functions alone, where no user's transformation reaches it, and for a user's
    code only if it `fits_a_kernel`. The function may hold arithmetic, gathers and loops, but no sort,
    scatter or callback, and must close over no traced value.
    """

    # XLA cannot emit a kernel that leaves an argument unread. So this reads them all, and the barriers
    # keep XLA from dropping that reading or replacing an argument by a constant.
    @jax.jit
    def kernel(*arguments: Any) -> tuple[Array, Any]:
        read = sum(jnp.ravel(x)[0].astype(float) for x in jax.tree.leaves(arguments) if x.size)
        return jnp.asarray(read), function(*arguments)

    def tagged(*arguments: Any) -> Any:
        read, result = kernel(
            *jax.tree.map(lambda x: lax.optimization_barrier(x) if x.size else x, arguments)
        )
        return lax.optimization_barrier((_tag(read, inlineable="false", xla_cpu_small_call="true"), result))[
            1
        ]

    return _on_cpu(tagged, lambda *arguments: kernel(*arguments)[1])


def fits_a_kernel(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether the function is plain arithmetic, which `as_kernel` is known to take."""
    return _holds_only(_KERNEL_OPERATIONS, jax.make_jaxpr(function)(*arguments).jaxpr)


def call_as_kernel(function: Callable[[], Any]) -> Any:
    """`function()`, as one kernel if it holds only arithmetic and loops. It may close over traced values."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()

    def evaluate(constants: list[Array]) -> Any:
        return jax.tree.unflatten(jax.tree.structure(shapes), jax.core.eval_jaxpr(traced.jaxpr, constants))

    fits = _holds_only(_KERNEL_OPERATIONS | _LOOP_OPERATIONS, traced.jaxpr)
    return (as_kernel(evaluate) if fits else evaluate)([jnp.asarray(x) for x in traced.consts])


def _holds_only(operations: set[str], jaxpr: Any) -> bool:
    return all(
        (name := equation.primitive.name) in operations
        and not (name.startswith("reduce_") and equation.invars[0].aval.size > MOST_REDUCED)
        for equation in equations(jaxpr)
    )


def takes_tuning() -> bool:
    """Whether the installed JAX is one that was tested, or passes the trial."""
    return jax.__version_info__[:3] <= _NEWEST_TESTED or (jax.default_backend() == "cpu" and _passes_trial())


@functools.cache
def _passes_trial() -> bool:
    command = [sys.executable, "-P", "-m", "jaxqueue._numerics.cpu_trial"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "JAX_PLATFORMS": "cpu"}
    if not sys.executable or getattr(sys, "frozen", False):  # there is no interpreter to start
        return False
    try:
        return subprocess.run(command, env=environment, capture_output=True, timeout=120).returncode == 0
    except (OSError, subprocess.TimeoutExpired):
        return False


def _on_cpu(tuned: Callable[..., Any], plain: Callable[..., Any]) -> Callable[..., Any]:
    def chosen(*arguments: Any) -> Any:
        if not takes_tuning():
            return plain(*arguments)
        return lax.platform_dependent(*arguments, cpu=tuned, default=plain)

    return chosen


_stored = computed_once(lambda x: x)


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
