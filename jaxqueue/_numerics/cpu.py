"""Hints that make XLA's CPU back end compile faster loops. They change no result, and no other back end.

XLA makes two choices that are slow in a simulation's loop. It copies a cheap computation into each of its
consumers, which `computed_once` and `stored` prevent. And it dispatches the operations of a loop's body one
by one, where `as_kernel` has it compile the whole loop into a single native function, here called a *kernel*.

If XLA cannot compile such a kernel it may abort the process, with no exception to catch. So a JAX newer than
any that was tested first runs `cpu_trial` in a subprocess, and gets the hints only if that passes.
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

_NEWEST_TESTED = (0, 12, 1)  # down to the patch, since a patch release can break the hints too
# The JAX primitives that a kernel is known to compile: arithmetic, which a user's code may hold as well.
_KERNEL_OPERATIONS = {
    *("add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "min", "max", "clamp", "floor", "ceil"),
    *("exp", "expm1", "log", "log1p", "sqrt", "rsqrt", "pow", "integer_pow", "square", "tanh", "logistic"),
    *("lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "xor", "select_n", "is_finite", "iota"),
    *("convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "slice", "concatenate", "stack"),
    *("jit", "custom_jvp_call", "stop_gradient", "one_minus_square", "unstack"),
}
# Further primitives, for control flow, indexing and bits, that are known to compile in this package's loops.
_LOOP_OPERATIONS = {
    *("while", "scan", "cond", "platform_index", "xla_metadata_value", "gather", "dynamic_slice", "pad"),
    *("dynamic_update_slice", "split", "tile", "transpose", "bitcast_convert_type", "rem", "copy"),
    *("shift_left", "shift_right_logical", "shift_right_arithmetic", "lt_to", "le_to", "closed_call"),
    *("tan", "atan", "reduce_or", "reduce_and", "reduce_sum", "reduce_max", "optimization_barrier"),
}
MOST_REDUCED = 4095  # XLA hands the reduction of a larger array to a library, which no kernel can call


def computed_once(function: Callable[..., Any]) -> Callable[..., Any]:
    """Returns the function, marked so that XLA computes its result once and not again in each consumer."""
    call = jax.jit(function)

    def tagged(*arguments: Any) -> Any:
        first, *others = jax.tree.leaves(results := call(*arguments))
        return jax.tree.unflatten(jax.tree.structure(results), [_tag(first, inlineable="false"), *others])

    return _tuned_on_cpu(tagged, function)


def stored(x: Array) -> Array:
    """Returns x, marked so that XLA keeps it in memory and does not recompute it in each of its consumers."""
    return _stored(x)


def as_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Returns the function, marked so that a CPU compiles all of it, loops included, as one native function.

    That saves dispatching each operation of a loop's body. Use it only under `host_jit`, where no user's
    transformation reaches it, and on a user's code only if `fits_a_kernel` says so. The function may hold
    arithmetic, gathers and loops, but no sort, scatter or callback, and must close over no traced value.
    """

    # XLA cannot compile a kernel that leaves an argument unread. So the kernel also returns a sum of one
    # entry of each, and barriers keep XLA from dropping that sum or replacing an argument by a constant.
    @jax.jit
    def kernel(*arguments: Any) -> tuple[Array, Any]:
        read = sum(jnp.ravel(x)[0].astype(float) for x in jax.tree.leaves(arguments) if x.size)
        return jnp.asarray(read), function(*arguments)

    def tagged(*arguments: Any) -> Any:
        read, result = kernel(
            *jax.tree.map(lambda x: lax.optimization_barrier(x) if x.size else x, arguments)
        )
        read = _tag(read, inlineable="false", xla_cpu_small_call="true")
        _, result = lax.optimization_barrier((read, result))
        return result

    return _tuned_on_cpu(tagged, lambda *arguments: kernel(*arguments)[1])


def fits_a_kernel(function: Callable[..., Any], *arguments: Any) -> bool:
    """Returns whether the function, traced on these arguments, is plain arithmetic that `as_kernel` takes."""
    return _holds_only(_KERNEL_OPERATIONS, jax.make_jaxpr(function)(*arguments).jaxpr)


def call_as_kernel(function: Callable[[], Any]) -> Any:
    """Returns `function()`, compiled by `as_kernel` if it holds only arithmetic and loops.

    The function may close over traced values, since it is traced first and they become the kernel's
    arguments.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()

    def evaluate(constants: list[Array]) -> Any:
        return jax.tree.unflatten(jax.tree.structure(shapes), jax.core.eval_jaxpr(traced.jaxpr, constants))

    fits = _holds_only(_KERNEL_OPERATIONS | _LOOP_OPERATIONS, traced.jaxpr)
    return (as_kernel(evaluate) if fits else evaluate)([jnp.asarray(x) for x in traced.consts])


def _holds_only(operations: set[str], jaxpr: Any) -> bool:
    """Returns whether all of a jaxpr's primitives are among `operations`, and no reduction is too large."""
    return all(
        (name := equation.primitive.name) in operations
        and not (name.startswith("reduce_") and equation.invars[0].aval.size > MOST_REDUCED)
        for equation in equations(jaxpr)
    )


def takes_tuning() -> bool:
    """Returns whether XLA may be given the hints: the installed JAX was tested, or passes `cpu_trial`."""
    return jax.__version_info__[:3] <= _NEWEST_TESTED or (jax.default_backend() == "cpu" and _passes_trial())


@functools.cache
def _passes_trial() -> bool:
    """Runs `cpu_trial` in a subprocess, once, and returns whether it succeeded."""
    command = [sys.executable, "-P", "-m", "jaxqueue._numerics.cpu_trial"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "JAX_PLATFORMS": "cpu"}
    if not sys.executable or getattr(sys, "frozen", False):  # there is no interpreter to start
        return False
    try:
        return subprocess.run(command, env=environment, capture_output=True, timeout=120).returncode == 0
    except (OSError, subprocess.TimeoutExpired):
        return False


def _tuned_on_cpu(tuned: Callable[..., Any], plain: Callable[..., Any]) -> Callable[..., Any]:
    """Returns a function that calls `tuned` on a CPU whose XLA takes the hints, and `plain` anywhere else."""

    def chosen(*arguments: Any) -> Any:
        if not takes_tuning():
            return plain(*arguments)
        return lax.platform_dependent(*arguments, cpu=tuned, default=plain)

    return chosen


_stored = computed_once(lambda x: x)


def _tag(result: Array, **attributes: str) -> Array:
    """Returns the result, with these attributes set on the XLA operation that computes it."""
    from jax.experimental.xla_metadata import set_xla_metadata

    return set_xla_metadata(result, **attributes)


def scan_flat(body: Callable[[Any, Any], Any], carry: Any, inputs: Any) -> Any:
    """Returns the final carry of a scan whose `body(carry, x)` returns the next carry and no output.

    Between steps the carry is held without its axes of length 1. Otherwise XLA moves reshapes through the
    arithmetic, fails to see that two computations are the same, and does both.
    """
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(carry)]
    structure = jax.tree.structure(carry)

    def squeezed(tree: Any) -> list[Array]:
        return [jnp.squeeze(leaf) for leaf in jax.tree.leaves(tree)]

    def restored(leaves: list[Array]) -> Any:
        return jax.tree.unflatten(structure, list(map(jnp.reshape, leaves, shapes)))

    return restored(lax.scan(lambda c, x: (squeezed(body(restored(c), x)), None), squeezed(carry), inputs)[0])
