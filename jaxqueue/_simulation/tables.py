"""The table of H on which a batch runs, built once for each case, with its derivative."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._model.curves import Curve, TabulatedCurve, resampled, tabulate
from jaxqueue._model.variable import Variable
from jaxqueue._model.vetting import Case
from jaxqueue._numerics.cpu import host_jit
from jaxqueue._numerics.forward import push_forward
from jaxqueue._simulation.step import demand_at

_MOST_BREAKS = 72  # a tariff's and a few more; each costs every customer two comparisons
_CUSTOMERS, _RELATIVE = 1e-7, 1e-9  # how far a resampled curve may miss: in expected customers, or its level


class Table(NamedTuple):
    curve: Curve
    d_curve: Any  # with None for whatever the variable does not change


def table_for(cases: Sequence[Case], variable: Variable | None) -> Table | None:
    """Resampled, unless that loses accuracy, as it does at a cliff. Several cases give a leading axis."""
    if cases[0].mesh is None:
        return None
    variable = variable if variable and variable.in_joining is not None else None
    stacked, several = stack([case._replace(breaks=None) for case in cases]), len(cases) > 1
    if (count := max(case.breaks.size for case in cases)) <= _MOST_BREAKS:
        breaks = np.full((len(cases), count + count % 2), np.inf)  # in pairs, so that it compiles less often
        for row, case in zip(breaks, cases, strict=True):
            row[: case.breaks.size] = case.breaks
        table, flags = _resampled(stacked, breaks if several else breaks[0], variable, several)
        is_accurate, has_one_shape = np.reshape(flags, (-1, 2)).all(axis=0)
        if is_accurate and has_one_shape and variable:  # as H = f(p)·g(v) has at every price
            nothing = jax.tree.map(lambda _: None, table.curve)
            d_curve = eqx.tree_at(lambda c: c.at_zero, nothing, table.d_curve.at_zero, is_leaf=_is_none)
            return Table(table.curve, d_curve)
        if is_accurate:
            return table
    return _plain(stacked, variable, several)


def stack(trees: Sequence[Any]) -> Any:
    """Pytrees of one structure along a leading axis; but one alone as it is, which runs faster."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees) if len(trees) > 1 else trees[0]


def _is_none(node: Any) -> bool:
    return node is None


def _with_derivative(function: Any, case: Case, variable: Variable | None) -> tuple[Any, Any]:
    def of(queue: Any, price: Any) -> Any:
        return function(tabulate(queue.joining, price, case.mesh))

    if variable is None:
        return of(case.queue, case.price), None
    value = variable.value(case.queue, case.price)
    return push_forward(lambda value, _: of(*variable.put(case.queue, case.price, value)), value, None, None)


def _plain_table(case: Case, variable: Variable | None, several: bool) -> Table:
    def one(case: Case) -> Table:
        return Table(*_with_derivative(lambda curve: curve, case, variable))

    return (jax.vmap(one) if several else one)(case)


def _resampled_table(
    case: Case, breaks: Array, variable: Variable | None, several: bool
) -> tuple[Table, Array]:
    def one(case: Case, breaks: Array) -> tuple[Table, Array]:
        def faster(curve: TabulatedCurve) -> tuple[Curve, Array, Array]:
            return resampled(curve, case.mesh.scale, breaks)

        (curve, levels, misses), derivatives = _with_derivative(faster, case, variable)
        relative = max(_RELATIVE, 30 * float(jnp.finfo(levels.dtype).eps))
        allowed = _CUSTOMERS * demand_at(curve, case.queue.arrival_rate).empty_gap + relative * levels
        is_accurate = jnp.all(jnp.abs(misses) <= allowed)
        if variable is None:
            return Table(curve, None), jnp.stack([is_accurate, True])
        d_curve, d_levels, d_misses = derivatives
        size = jnp.max(jnp.abs(variable.value(case.queue, case.price)))
        size = jnp.where(size > 0, size, 1)
        is_accurate &= jnp.all(jnp.abs(d_misses) * size <= 100 * allowed)
        has_one_shape = jnp.all(jnp.abs(d_levels) * size <= 1e-3 * relative * levels)
        return Table(curve, d_curve), jnp.stack([is_accurate, has_one_shape])

    return (jax.vmap(one) if several else one)(case, breaks)


_plain = host_jit(_plain_table, "variable", "several", brief=True)
_resampled = host_jit(_resampled_table, "variable", "several")
