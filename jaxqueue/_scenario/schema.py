"""The keys of a scenario file and their types, with messages for mistakes. The model checks the values."""

import math
import re
from typing import Any

import msgspec

from jaxqueue._model.parameters import suggest
from jaxqueue._model.queue import as_servers

FORMAT = 1  # the version of the file format


class _Table(msgspec.Struct, forbid_unknown_fields=True):
    """A table of a scenario file, in which an unknown key is an error."""


class RateTable(_Table):
    """The table that `arrival_rate` holds if the rate follows a timetable."""

    cycle: float
    starts: list[float]
    values: list[float]


class JoiningTable(_Table):
    """The [joining] section: a family with its two thetas, or a formula with its parameters."""

    family: str | None = None
    theta1: float | None = None
    theta2: float | None = None
    formula: str | None = None
    parameters: dict[str, float] | None = None


class PriceTable(_Table):
    """The [price] section: the range, the starting price, and the waits, times or counts of its entries."""

    min: float
    max: float
    start: float | list[float] | None = None
    waits: list[float] | None = None
    starts: list[float] | None = None
    counts: list[float] | None = None


class CostsTable(_Table):
    """The [costs] section, per unit time: for each customer in the system, and for each server."""

    holding: float = 0.0
    server: float = 0.0


class TargetTable(_Table):
    """The [target] section: the wait that the service level is about, and the least level allowed."""

    within: float
    service_level: float | None = None


class LearningTable(_Table):
    """The [learning] section, whose keys are keywords of `learn`."""

    method: str | None = None
    iterations: int | float | None = None
    horizon: float | None = None
    step: str | float | None = None
    window: str | float | None = None


class ScenarioTable(_Table):
    """The top level of a scenario file."""

    arrival_rate: float | RateTable
    service: dict[str, Any]  # its keys depend on the family
    joining: JoiningTable
    servers: int = 1
    price: PriceTable | None = None
    costs: CostsTable = msgspec.field(default_factory=CostsTable)
    learning: LearningTable = msgspec.field(default_factory=LearningTable)
    target: TargetTable | None = None
    time_unit: str | None = None
    format: int = FORMAT


_TABLES = {
    "": ScenarioTable,
    "joining": JoiningTable,
    "price": PriceTable,
    "arrival_rate": RateTable,
    "costs": CostsTable,
    "target": TargetTable,
    "learning": LearningTable,
}
# How a message names the type that was wanted, and below, the type that was found.
_TYPES = {
    "float": "a number",
    "int": "a whole number",
    "str": "text in quotes",
    "array": "a list",
    "object": "a table",
}
_FOUND = _TYPES | {"float": "a number with a decimal point", "int": "a number", "bool": "true or false"}


def typed(table: dict[str, Any]) -> ScenarioTable:
    """Returns a parsed file as a `ScenarioTable`. Raises ValueError for a wrong key, type or format."""
    if isinstance(version := table.get("format"), int) and version > FORMAT:
        raise ValueError(
            f"format = {version} is newer than this jaxqueue reads, which is {FORMAT}. Upgrade it."
        )
    if isinstance(servers := table.get("servers"), dict | list) or servers == math.inf:
        as_servers(servers)  # its message suggests what to do, where "must be a whole number" would not
    try:
        return msgspec.convert(table, ScenarioTable)
    except msgspec.ValidationError as error:
        raise ValueError(_explain(str(error))) from None


def unknown_key(key: str, section: str, known: tuple[str, ...]) -> str:
    """Returns the message for a key that the section does not have, with where it belongs or a near match."""
    where = f"in [{section}]" if section else "at the top level"
    homes = [name for name, table in _TABLES.items() if key in table.__struct_fields__ and name != section]
    if homes:
        hint = f" Move it {f'under [{homes[0]}]' if homes[0] else 'above the first [section]'}."
    else:
        hint = suggest(key, known)
    return f"Unknown key {key!r} {where}.{hint} The keys there are {', '.join(known)}."


def _explain(message: str) -> str:
    """Returns msgspec's validation message, reworded in terms of the file's sections and keys."""
    problem, _, path = message.partition(" - at `$.")
    path = path.rstrip("`")
    if found := re.fullmatch(r"Object contains unknown field `(.*)`", problem, re.DOTALL):
        return unknown_key(found[1], path, _TABLES[path].__struct_fields__)
    if found := re.fullmatch(r"Object missing required field `(.*)`", problem):
        name = f"[{found[1]}]" if found[1] in ("service", "joining") else f"{path}.{found[1]}".lstrip(".")
        return f"{name} is missing. Add it."
    if found := re.fullmatch(r"Expected `(.*)`, got `(.*)`", problem):
        wanted = " or ".join(_TYPES[kind] for kind in found[1].split(" | ") if kind in _TYPES)
        return f"{path} must be {wanted}, not {_FOUND.get(found[2], f'a {found[2]}')}."
    return f"{path}: {problem}."
