"""Printing a scenario's figures in units that people use, if its `time_unit` says what its numbers mean."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import jaxqueue as jq
from jaxqueue._result import plain, show
from jaxqueue._units import (
    DAY,
    SECONDS,
    WEEKDAYS,
    PrintedUnit,
    PrintedUnits,
    clock_time,
    number,
    with_error,
)

_RATES = ("revenue", "profit", "gradient", "objective", "throughput", "arrival_rate", "gain")
_TIMES = ("mean_wait", "wait", "within", "horizon", "elapsed")


@dataclasses.dataclass(frozen=True)
class FigureText:
    """Writes figures by their names: rates as "36.65 an hour", and times as "1.82 minutes".

    For a scenario with no `time_unit`, it leaves every figure and name as it is.
    """

    scenario: jq.Scenario

    def value(self, name: str, figure: Any) -> Any:
        """Returns the figure as text with its unit, or as it is if it has none."""
        unit, words = self._unit(name)
        return f"{self.cell(name, figure)} {words}" if unit and figure is not None else figure

    def values(self, figures: Mapping[str, Any]) -> dict[str, Any]:
        """Returns `value` of each of these figures."""
        return {name: self.value(name, figure) for name, figure in figures.items()}

    def heading(self, name: str, label: str | None = None) -> str:
        """Returns the heading of a figure's column: its name or `label`, and its unit."""
        label, words = label or name.replace("_", " "), self._unit(name)[1]
        return f"{label}{',' * (name in _TIMES)} {words}" if words else label

    def cell(self, name: str, figure: Any) -> Any:
        """Returns the figure in the unit of its `heading`."""
        if (unit := self._unit(name)[0]) is None or figure is None:
            return figure
        return _scaled(figure, 1 / unit.length if name in _TIMES else unit.length)

    def time_of_cycle(self, time: float) -> Any:
        """Returns a time of a daily or weekly cycle as "8:30" or "Sat 10:00", and any other as it is."""
        seconds, cycle = SECONDS.get(self.scenario.time_unit or "", 0), self.scenario.table["arrival_rate"]
        days = cycle["cycle"] * seconds / DAY if isinstance(cycle, dict) else 0
        if days not in (1, 7):
            return time
        day, within = divmod(time * seconds, DAY)
        return clock_time(within) if days == 1 else f"{WEEKDAYS[int(day)]} {clock_time(within)}"

    def _unit(self, name: str) -> tuple[PrintedUnit | None, str]:
        """Returns the unit in which the named figure is printed and the words for it, or None and ""."""
        if self.scenario.time_unit is None or name not in _RATES + _TIMES:
            return None, ""
        units = PrintedUnits.suiting(self.scenario.time_unit, float(self.scenario.queue.service.mean))
        if name in _RATES:
            return units.of_rate, units.of_rate.per
        unit = units.of_rate if name in ("horizon", "elapsed") else units.of_time
        return unit, unit.plural


def _scaled(figure: Any, factor: float) -> str:
    """Returns a number, an estimate or a vector of either as text, after it is multiplied by `factor`."""
    if isinstance(figure, jq.Estimate):
        if not isinstance(plain(figure.value), list):
            return with_error(figure, factor)
        return f"[{', '.join(_scaled(entry, factor) for entry in figure._entries())}]"
    if isinstance(figure := plain(figure), list):
        return f"[{', '.join(_scaled(entry, factor) for entry in figure)}]"
    return show(figure) if figure is None else number(factor * figure)
