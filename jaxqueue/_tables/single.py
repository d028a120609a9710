"""The tables at one price on which a batch runs, with their derivatives: that of H, and those of rewards."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqueue._model.case import Case, breaks_in
from jaxqueue._model.joining.curves import (
    LookupCurve,
    negligible,
    resampled,
    resampled_reward,
    tabulate,
    tabulate_reward,
)
from jaxqueue._model.joining.evaluation import chance
from jaxqueue._model.joining.separability import is_separable
from jaxqueue._model.price import Price, one_for_all
from jaxqueue._model.queue import Queue
from jaxqueue._model.reward import MeanReward, Reward, without_objective
from jaxqueue._model.variable import PRICE, Variable
from jaxqueue._numerics.forward import push_forward
from jaxqueue._numerics.host import host_jit
from jaxqueue._numerics.mesh import Mesh

_MOST_BREAKS = 72  # a tariff's and a few more; each costs every customer two comparisons
_CUSTOMERS, _RELATIVE = 1e-7, 1e-9  # how far a table may miss: in expected customers, or of its level
_COARSER = 30  # how much farther a reward's may, whose errors do not change the path and so average out
SLOPE_SLACK = 100  # how much farther a derivative may, times the variable


class CurveTable(NamedTuple):
    """A tabulated curve, and its derivative in the variable."""

    curve: Any  # a `Curve` or a `RewardCurve`
    d_curve: Any  # with None for whatever the variable does not change


def curve_table(
    cases: Sequence[Case], variable: Variable | None, reward: str | None = None, brief: bool = False
) -> CurveTable:
    """Returns the table of H for these cases, or that of the named `reward`, with a leading axis if several.

    It is resampled into a faster form, unless that loses accuracy, as it does at a cliff. `brief` compiles it
    without optimising, for a table that is built only once.
    """
    variable = variable if variable and variable.in_joining is not None else None
    several, own_breaks = len(cases) > 1, [_breaks(case, reward) for case in cases]
    stacked = stack([_tabulated(case, reward) for case in cases])
    build = _brief_table if brief else _table
    if (count := max(own.size for own in own_breaks)) <= _MOST_BREAKS:
        breaks = np.full((len(cases), count + count % 2), np.inf)  # in pairs, so that it compiles less often
        for row, own in zip(breaks, own_breaks, strict=True):
            row[: own.size] = own
        table, is_accurate = build(stacked, breaks if several else breaks[0], variable, several)
        if np.all(np.asarray(is_accurate)):
            return table
    return build(stacked, None, variable, several)[0]


def line_tables(cases: Sequence[Case], variable: Variable | None) -> list[CurveTable]:
    """Returns, for cases whose customers see the line: any closed form of H, the rewards, and the `Line`."""
    variable = variable if variable and variable.in_joining is not None else None
    each = [_line_tables(case._replace(breaks=None, rise=None), variable) for case in cases]
    return stack(jax.device_get(each))


def _tables_of_line(case: Case, variable: Variable | None) -> list[CurveTable]:
    def built(case: Case) -> tuple[Any, ...]:
        curve = case.queue.joining.curve(case.price, None) if case.mesh is None else None
        return curve, case.curves_of_rewards(case.price, case.reward_meshes), case.line_at(case.price)

    if variable is None:
        return [CurveTable(part, None) for part in built(case)]
    value = variable.value(case.queue, case.price)
    return list(
        map(CurveTable, *push_forward(lambda x, _: built(case.with_value(variable, x)), value, None, None))
    )


_line_tables = host_jit(_tables_of_line, "variable", brief=True)


def _breaks(case: Case, reward: str | None) -> np.ndarray:
    """Returns the waits at which H, or the named reward times H, may jump or kink."""
    if reward is None or case.reward_meshes is None:
        return case.breaks
    return breaks_in(case.reward_meshes[reward].mesh, case.reward_meshes[reward].breaks, case.price)


def allowed_miss(service: Any, scale: Any, gap: Any, waits: Any, levels: Any) -> Any:
    """Returns how far a table's level may be off at these waits and levels. It works on NumPy arrays too.

    `service` is the mean service time, `scale` the wait over which H falls, and `gap` the demand's
    `empty_gap`.
    """
    usual = 30 * (service + scale * (1 + service / gap))  # only a rare service leads to longer waits
    relative = max(_RELATIVE, 30 * float(jnp.finfo(levels.dtype).eps))
    return _CUSTOMERS * gap * (1 + abs(waits) / usual) ** 2 + relative * levels


def stack(trees: Sequence[Any]) -> Any:
    """Returns pytrees of one structure stacked on a leading axis, or for speed a single pytree unchanged."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees) if len(trees) > 1 else trees[0]


class _Tabulated(NamedTuple):
    """What a table is built from. It leaves out whatever would make equal work compile again."""

    queue: Queue
    price: Price
    mesh: Mesh
    reward: Reward | None = None
    size: Any = None  # of the reward times H


def _tabulated(case: Case, reward: str | None) -> _Tabulated:
    queue = without_objective(case.queue)
    if reward is None or case.reward_meshes is None:
        assert case.mesh is not None
        return _Tabulated(queue, case.price, case.mesh)
    mesh, _, size = case.reward_meshes[reward]
    return _Tabulated(queue, case.price, mesh, case.rewards[reward], size)


def _constants(curve: Any) -> list[Any]:
    """Returns the parts of a resampled curve that have no derivative.

    Carrying a tangent of 0 for them would cost time for every customer.
    """
    if not isinstance(curve, LookupCurve):
        return [curve.rate, *curve.table.constant_parts()]
    return [curve.origin, curve.rate, *curve.forward.constant_parts(), *curve.backward.constant_parts()]


def _tables(
    case: _Tabulated, breaks: Array | None, variable: Variable | None, several: bool
) -> tuple[CurveTable, Any]:
    one = functools.partial(_one_table, variable)
    return (jax.vmap(one) if several else one)(case, breaks)


_table, _brief_table = (host_jit(_tables, "variable", "several", brief=brief) for brief in (False, True))


def _one_table(variable: Variable | None, case: _Tabulated, breaks: Array | None) -> tuple[CurveTable, Any]:
    """Returns a resampled table, and whether that table is accurate.

    With no `breaks` it returns the table without resampling, and None.
    """
    mesh, reward = case.mesh, case.reward

    def built(queue: Any, price: Any) -> tuple[Any, Any]:
        if reward:
            own = tabulate_reward(queue.joining, MeanReward(queue.joining, reward), price, mesh)
            return (own, None) if breaks is None else resampled_reward(own, mesh.scale, breaks)
        curve = tabulate(queue.joining, price, mesh)
        return (curve, None) if breaks is None else resampled(curve, mesh.scale, breaks)

    def with_derivative(function: Callable[..., Any], variable: Variable) -> tuple[Any, Any]:
        value = variable.value(case.queue, case.price)
        return push_forward(
            lambda x, _: function(*variable.put(case.queue, case.price, x)), value, None, None
        )

    def at_zero(queue: Any, price: Any) -> Array:
        return chance(queue.joining, price, 0.0)

    is_flat = variable == PRICE and one_for_all(case.price) is not None
    has_one_shape = is_flat and not reward and is_separable(case.queue.joining)
    if variable is None or has_one_shape:
        (curve, checks), d_curve, d_checks = built(case.queue, case.price), None, None
    else:
        (curve, checks), (d_curve, d_checks) = with_derivative(built, variable)
        if breaks is not None:
            d_curve = eqx.tree_at(_constants, d_curve, replace_fn=lambda _: None)
    if has_one_shape:
        d_at_zero = with_derivative(at_zero, PRICE)[1]
        d_curve = eqx.tree_at(
            lambda c: c.at_zero, jax.tree.map(lambda _: None, curve), d_at_zero, is_leaf=lambda x: x is None
        )
    if checks is None:
        return CurveTable(curve, d_curve), None

    (waits, levels, misses), willing = checks, at_zero(case.queue, case.price)
    willing = jnp.where(willing < negligible(), 1, willing)
    gap = 1 / (case.queue.arrival_rate * willing)
    unit = jnp.where(case.size > 0, case.size / willing, 1) if reward else 1.0  # of the table's levels
    allowed = (
        unit
        * (_COARSER if reward else 1)
        * allowed_miss(case.queue.service.mean, mesh.scale, gap, waits, jnp.abs(levels) / unit)
    )
    is_accurate = jnp.all(jnp.abs(misses) <= allowed)
    if variable and d_checks is not None:
        size = jnp.max(jnp.abs(variable.value(case.queue, case.price)))
        is_accurate &= jnp.all(jnp.abs(d_checks[2]) * jnp.where(size > 0, size, 1) <= SLOPE_SLACK * allowed)
    return CurveTable(curve, d_curve), is_accurate
