"""`jax.jit` for functions that are called from Python, with the compiler options that suit long loops."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,  # by default half of an AVX-512 register goes unused
    "xla_cpu_use_fusion_emitters": False,  # runs as fast, and compiles in a third less time
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # each core already has a job of its own
    "xla_backend_optimization_level": 1,  # which compiles in a quarter less time than 3
}

runner: Callable[..., Any] | None = None
"""If set, as by the commands' cache, each `HostFunction` is called as `runner(function, *arguments)`."""


class HostFunction:
    """A function compiled by `jax.jit` with options for the back end in use. `host_jit` makes one."""

    def __init__(self, function: Callable[..., Any], static_argnames: tuple[str, ...], level: int) -> None:
        self.function, self.static_argnames, self.level = function, static_argnames, level
        self._jitted_for = functools.cache(self._jit)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return runner(self, *arguments, **keywords) if runner else self.jitted(*arguments, **keywords)

    @property
    def jitted(self) -> Any:
        """Returns the plain `jax.jit` function for the default back end, which bypasses `runner`."""
        return self._jitted_for(jax.default_backend())

    def _jit(self, platform: str) -> Any:
        options = dict(_accepted_options()) if platform == "cpu" else {}
        if "xla_backend_optimization_level" in options:
            options["xla_backend_optimization_level"] = self.level
        return jax.jit(self.function, static_argnames=self.static_argnames, compiler_options=options or None)


def host_jit(
    function: Callable[..., Any], *static_argnames: str, brief: bool = False, thorough: bool = False
) -> HostFunction:
    """Returns the function compiled as by `jax.jit`, with compiler options that make it faster on a CPU.

    JAX takes such options only on the outermost `jit`, so the result must not be called under another.
    `brief` turns optimisation off, for a function that runs for less time than optimising it would take.
    `thorough` turns all of it on, which gains up to a tenth in the very tightest loops and nothing in others.
    """
    return HostFunction(function, static_argnames, 0 if brief else 3 if thorough else 1)


def in_batches(function: Callable[[np.ndarray], Any], size: int, *columns: Any) -> np.ndarray:
    """Applies a compiled function in float64 to the columns, broadcast together, in batches of one size.

    So it compiles once, however many points there are. It takes and returns an array of (columns, size).
    """
    shape = np.broadcast(*columns).shape
    count = math.prod(shape)
    points = np.ones((len(columns), max(-(-count // size), 1) * size))
    for row, column in zip(points, columns, strict=True):
        row[:count].reshape(shape)[...] = column
    with jax.enable_x64():
        batches = [function(points[:, i : i + size]) for i in range(0, points.shape[1], size)]
    results = np.concatenate([np.asarray(batch) for batch in batches], axis=1)
    return results[:, :count].reshape(len(results), *shape)


@functools.cache
def _accepted_options() -> dict[str, Any]:
    """Returns the compiler options that the installed XLA knows, by compiling an empty function with them."""

    def accepts(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda: (), compiler_options=options).lower().compile()
        except (jax.errors.JaxRuntimeError, TypeError, ValueError):
            return False
        return True

    return _OPTIONS if accepts(_OPTIONS) else {name: x for name, x in _OPTIONS.items() if accepts({name: x})}
