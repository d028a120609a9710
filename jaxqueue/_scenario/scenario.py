"""`load_scenario`, which turns a TOML file into a `Scenario`: a queue and the settings that go with it.

`schema` checks the keys and their types. The functions here build the model from each section, and put the
section's name in front of any message about its values.
"""

import contextlib
import dataclasses
import inspect
import tomllib
from collections.abc import Iterator
from importlib import resources
from os import PathLike
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from jaxqueue._errors import warn
from jaxqueue._learners.builtin.paper import as_schedule
from jaxqueue._learners.methods import METHODS, method_for
from jaxqueue._model.joining import families as joining
from jaxqueue._model.parameters import one_of, price_bounds, real, suggest, whole
from jaxqueue._model.price import clock_starts, count_knots, entries, for_users, knots, starting_price
from jaxqueue._model.queue import Queue
from jaxqueue._model.service import families as service
from jaxqueue._model.support import price_form
from jaxqueue._model.timetable import Timetable
from jaxqueue._online.trials import MOST_ITERATIONS
from jaxqueue._optimum.problem import target_of
from jaxqueue._scenario.schema import (
    JoiningTable,
    LearningTable,
    PriceTable,
    RateTable,
    TargetTable,
    typed,
    unknown_key,
)
from jaxqueue._text import decode, write_atomically
from jaxqueue._units import EVERYDAY_UNITS

EXAMPLES = ("paper-1", "paper-2", "paper-3", "paper-4")
_MOST_BYTES = 50 * 10**6


@dataclasses.dataclass(frozen=True, eq=False)
class Scenario:
    """The contents of a scenario file: a queue, the range of its price, and how that is to be learned."""

    queue: Queue
    bounds: tuple[float, float] | None
    """The price's min and max, or None if there is no [price]."""
    start: Any
    """The price at which a learner starts: a number, a `Tariff` or a `Timetable`. None with no [price]."""
    waits: tuple[float, ...] | None
    """The quoted waits at which a tariff has its prices, or None if the price does not follow the wait."""
    learning: dict[str, Any]
    """The keys given under [learning], which are keywords of `learn`."""
    table: dict[str, Any] = dataclasses.field(repr=False)
    """The whole file as a dict, which `load_scenario` accepts."""
    target: dict[str, float] = dataclasses.field(default_factory=dict)
    """The keys given under [target], which are keywords of `solve` and `staff`."""
    starts: tuple[float, ...] | None = None
    """The times of the cycle at which the price may change, or None if it does not follow the clock."""
    counts: tuple[float, ...] | None = None
    """The numbers in the system at which a tariff has its prices, or None if it does not follow the count."""
    time_unit: str | None = None
    """The unit of its times, "seconds", "minutes", "hours" or "days". It changes only what commands print."""

    def save(self, path: str | PathLike[str]) -> None:
        """Writes the scenario as a TOML file."""
        import tomli_w

        write_atomically(Path(path), tomli_w.dumps(self.table).encode())


def load_scenario(source: str | PathLike[str] | dict[str, Any]) -> Scenario:
    """Returns the scenario in a TOML file, in a dict with the same keys, or named "paper-1" to "paper-4".

    Raises ValueError, naming the key and how to mend it, if the scenario is not valid.
    """
    if isinstance(source, dict):
        return _build(source)
    if not isinstance(source, str | PathLike):
        raise ValueError(f"A scenario is a file, a bundled name or a dict; got a {type(source).__name__}.")
    with _errors_prefixed(f"{source}: "):
        try:
            table = tomllib.loads(decode(_read(source)).replace("\N{NO-BREAK SPACE}", " "))
        except tomllib.TOMLDecodeError as error:
            raise ValueError(
                f"this is not valid TOML: {error}. Text needs straight quotes, and decimals a point."
            ) from None
        except RecursionError:
            raise ValueError("this is nested too deeply to be a scenario.") from None
        return _build(table)


def bounds_of(scenario: Scenario, takes_price: bool = False) -> tuple[float, float]:
    """Returns the scenario's range of prices, or raises ValueError if it has none.

    With `takes_price`, for a command that has a `--price` flag, the message suggests that flag too.
    """
    if scenario.bounds is None:
        other = " Or give one price with --price, which is 0 for a free service." if takes_price else ""
        raise ValueError(
            f"This needs a range of prices. Add a [price] section with min and max to the scenario.{other}"
        )
    return scenario.bounds


def warn_of_unused_target(scenario: Scenario, command: str) -> list[str]:
    """Warns that this command ignores the scenario's target service level, if any. Returns the warnings."""
    if "service_level" not in scenario.target:
        return []
    return [warn(f"{command} goes by profit alone, and does not honour [target]. solve and staff do.")]


def learning_settings(scenario: Scenario, method: str | None) -> dict[str, Any]:
    """Returns the keywords for `learn` from the scenario's [learning], if `method` is None or its own.

    For another method only the horizon is kept, since the other settings were chosen for the scenario's.
    """
    given = scenario.learning
    if method in (None, method_for(given.get("method"), given.get("step"), given.get("window"))):
        return dict(given)
    return {"method": method, "horizon": given.get("horizon")}


def _read(source: str | PathLike[str]) -> bytes:
    """Returns the bytes of a scenario file, or of the bundled example if no file has that name."""
    if source in EXAMPLES and not Path(source).is_file():
        return (resources.files(__package__) / "examples" / f"{source}.toml").read_bytes()
    try:
        with open(source, "rb") as file:
            data = file.read(_MOST_BYTES + 1)
    except OSError as error:
        hint = suggest(str(source), EXAMPLES)
        raise ValueError(
            f"{error.strerror}.{hint} Give a TOML file or one of {', '.join(EXAMPLES)}."
        ) from None
    if len(data) > _MOST_BYTES:
        raise ValueError(f"a scenario may be at most {_MOST_BYTES // 10**6} MB. Give it fewer samples.")
    return data


@contextlib.contextmanager
def _errors_prefixed(prefix: str) -> Iterator[None]:
    """Puts the prefix before the message of any ValueError raised in this block or decorated function."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{prefix}{error}") from None


def _build(table: dict[str, Any]) -> Scenario:
    """Returns the scenario that a parsed file describes, after checking every section."""
    file = typed(table)
    law, demand = _service(file.service), _joining(file.joining)
    with _errors_prefixed("[costs] "):
        holding, server = (
            real("holding", file.costs.holding, least=0),
            real("server", file.costs.server, least=0),
        )
    rate = _rate(file.arrival_rate)
    queue = Queue(rate, law, demand, servers=file.servers, holding_cost=holding, server_cost=server)
    bounds, start = _price(file.price, rate) if file.price else (None, None)
    waits, starts, counts = (points(start) or None for points in (knots, clock_starts, count_knots))
    unit = None if file.time_unit is None else one_of("time_unit", file.time_unit, EVERYDAY_UNITS)
    learning, target = _learning(file.learning), _target(file.target)
    return Scenario(queue, bounds, start, waits, learning, table, target, starts, counts, unit)


@_errors_prefixed("arrival_rate: ")
def _rate(given: float | RateTable) -> float | Timetable:
    """Returns the arrival rate, as a number or as a timetable."""
    return Timetable(given.cycle, given.starts, given.values) if isinstance(given, RateTable) else given


def _service(table: dict[str, Any]) -> service.Service:
    """Returns the service law in [service], whose keys are the arguments of its family's class."""
    keys = dict(table)
    with _errors_prefixed("[service] "):
        law = service.FAMILIES[one_of("family", keys.pop("family", None), service.FAMILIES)]
    accepted = inspect.signature(law.__init__).parameters
    names = tuple(accepted)[1:]
    for key in keys:
        if key not in names:
            raise ValueError(unknown_key(key, "service", ("family", *names)))
    with _errors_prefixed("[service] "):
        if missing := [n for n in names if n not in keys and accepted[n].default is inspect.Parameter.empty]:
            raise ValueError(f"The family {table['family']} needs {' and '.join(missing)}. Add it.")
        return law(**keys)


@_errors_prefixed("[joining] ")
def _joining(table: JoiningTable) -> joining.Joining:
    """Returns the joining function in [joining], which gives either a family or a formula."""
    given = {key for key, value in msgspec.structs.asdict(table).items() if value is not None}
    if table.formula is not None and given <= {"formula", "parameters"}:
        return joining.FormulaJoining(table.formula, table.parameters)
    if given != {"family", "theta1", "theta2"}:
        raise ValueError(
            "Give family, theta1 and theta2, or else a formula and its parameters; "
            f"got {', '.join(sorted(given)) or 'nothing'}."
        )
    thetas: Any = (table.theta1, table.theta2)
    return joining.FAMILIES[one_of("family", table.family, joining.FAMILIES)](*thetas)


@_errors_prefixed("[price] ")
def _price(table: PriceTable, rate: float | Timetable) -> tuple[tuple[float, float], Any]:
    """Returns the bounds in [price] and the starting price, in the form that its other keys ask for."""
    low, high = price_bounds((real("min", table.min, least=0).item(), real("max", table.max).item()))
    start = starting_price(
        table.start, price_form(rate, table.waits, table.starts, table.counts), (low, high)
    )
    if np.min(entries(start)) < low or np.max(entries(start)) > high:
        raise ValueError(f"start must lie between the min {low:g} and the max {high:g}; got {table.start}.")
    return (low, high), for_users(start)


@_errors_prefixed("[target] ")
def _target(table: TargetTable | None) -> dict[str, float]:
    """Returns the keys given in [target], after checking their values."""
    given = target_of(table.within, table.service_level)._asdict() if table else {}
    return {key: value for key, value in given.items() if value is not None}


@_errors_prefixed("[learning] ")
def _learning(table: LearningTable) -> dict[str, Any]:
    """Returns the keys given in [learning], after checking their values."""
    checks: dict[str, Any] = {
        "method": lambda key, value: one_of(key, value, METHODS),
        "iterations": lambda key, value: whole(key, value, 1, MOST_ITERATIONS),
        "horizon": lambda key, value: real(key, value, above=0),
        "step": as_schedule,
        "window": as_schedule,
    }
    given = {key: value for key, value in msgspec.structs.asdict(table).items() if value is not None}
    for key, value in given.items():
        checks[key](key, value)
    return given
