"""`Estimate`, a value with its standard error, and how to get one from samples or by the jackknife."""

import dataclasses
import math
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

# Splits a format into its alignment, its sign, the width of the whole text, and the format of each number.
_FORMAT_SPEC = re.compile(r"(.?[<>^])?([-+ ])?(\d+)?(.*)", re.DOTALL)


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A value and its standard error, which is None if there is too little data to estimate it.

    Both are numbers, or arrays for a gradient with several entries.
    `float` gives the value, and a format applies to both numbers:

    >>> estimate = Estimate(17.77346, 0.00123)
    >>> print(estimate, f"{estimate:.3f}", float(estimate), sep=", ")
    17.7735 ± 0.0012, 17.773 ± 0.001, 17.77346
    """

    value: Any
    stderr: Any

    def __float__(self) -> float:
        if np.ndim(self.value):
            raise TypeError(f"This estimate has {len(self.value)} entries. Take one from its value.")
        return float(self.value)

    def __format__(self, specification: str) -> str:
        found = _FORMAT_SPEC.fullmatch(specification)
        assert found  # the pattern matches any text
        fill, sign, width, numbers = found.groups("")
        text = self._formatted(sign, numbers) if sign or numbers else str(self)
        return format(text, (fill or ">") + width)

    def _formatted(self, sign: str, numbers: str) -> str:
        """Returns "value ± error" with both in the format `numbers`, or a list of those for a vector."""
        if np.ndim(self.value):
            return f"[{', '.join(entry._formatted(sign, numbers) for entry in self._entries())}]"
        return format(self.value, sign + numbers) + (f" ± {self.stderr:{numbers}}" if self.stderr else "")

    def _entries(self) -> list["Estimate"]:
        """Returns a scalar estimate for each entry of a vector estimate."""
        errors = [None] * len(self.value) if self.stderr is None else self.stderr
        return [Estimate(plain(value), plain(error)) for value, error in zip(self.value, errors, strict=True)]

    def __str__(self) -> str:
        if np.ndim(self.value):
            return f"[{', '.join(map(str, self._entries()))}]"
        if not self.stderr:
            return f"{self.value:.6g}"
        decimals = max(1 - math.floor(math.log10(self.stderr)), 0)  # two digits of the error
        if decimals > 8 or self.stderr > 1e9:
            return f"{self.value:.6g} ± {self.stderr:.2g}"
        return f"{self.value:.{decimals}f} ± {self.stderr:.{decimals}f}"


def mean_of(samples: np.ndarray) -> Estimate:
    """Returns the mean of independent samples along the first axis, with its standard error."""
    stderr = np.std(samples, axis=0, ddof=1) / np.sqrt(len(samples)) if len(samples) > 1 else None
    return Estimate(plain(np.mean(samples, axis=0)), plain(stderr))


def jackknife(statistics: Callable[[Any], dict[str, np.ndarray]], sums: Any) -> dict[str, Estimate]:
    """Returns each of `statistics(sums)` for all batches together, with its jackknife standard error.

    `sums` is a pytree whose first axis runs over independent batches. `statistics` is called on their total,
    and then on the totals that leave out one batch each, so it must treat the first axis elementwise.
    """
    whole = jax.tree.map(lambda x: np.sum(x, axis=0, keepdims=True), sums)
    values, count = statistics(whole), len(jax.tree.leaves(sums)[0])
    if count < 2:
        return {name: Estimate(plain(value[0]), None) for name, value in values.items()}
    partial = statistics(jax.tree.map(np.subtract, whole, sums))
    errors = {name: np.std(x, axis=0) * np.sqrt(count - 1) for name, x in partial.items()}
    return {name: Estimate(plain(values[name][0]), plain(errors[name])) for name in values}


def plain(value: Any) -> Any:
    """Returns a NumPy or JAX scalar as a Python float, and None or an array as it is."""
    return float(value) if value is not None and np.ndim(value) == 0 else value
