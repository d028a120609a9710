"""What the cells of a column show it to be, whatever its name."""

from collections.abc import Mapping
from itertools import permutations

import numpy as np

from jaxqueue._logs.clock import HOUR, STAMP, are_serial_times, stamps
from jaxqueue._logs.dates import is_date
from jaxqueue._logs.log import Floats
from jaxqueue._logs.quantities import LENGTH, NUMBER, rough_floats
from jaxqueue._logs.table import Table, matches
from jaxqueue._logs.weekdays import are_weekdays

MOMENTS = ("arrival", "start", "end")


def kind_of(sample: Table, name: str) -> str:
    """What most of a column holds.

    One of "clock", "date", "weekday", "number", "length", "empty", "text" for words, and "unknown" for
    digits in any other form.
    """
    text = sample.text(name).drop_nulls()
    if text.is_empty():
        return "empty"
    if text.n_unique() < 20 and are_weekdays(text.unique().to_list()):
        return "weekday"
    text = text.filter(text.str.contains(r"\d"))  # words such as "cancelled" do not say what the rest are
    if 4 * len(text) < sample.text(name).count():
        return "text"
    if (matches(text, STAMP) & ~matches(text, r"^-?\d+ days?")).mean() > 0.5:
        return "date" if matches(text, r"[^:]{6}[ T]00?:00(:00(\.0+)?)?([-+Z].*)?$").all() else "clock"
    if matches(text, NUMBER).mean() > 0.5 and matches(text, r"^\d\d?\.\d\d?\.\d+$").mean() <= 0.5:
        return "clock" if are_serial_times(rough_floats(text)) else "number"
    if matches(text, LENGTH).mean() > 0.5:
        return "length"
    if np.mean([is_date(cell) for cell in text]) > 0.5:
        return "date"
    return "length" if matches(text, f"{NUMBER}|{LENGTH}").mean() > 0.5 else "unknown"


def is_moment(sample: Table, name: str, arrival: str | None, kinds: Mapping[str, str]) -> bool:
    """Whether a column such as "service time" says when, not how long."""
    column = stamps(sample, name)
    if column.date is not None or arrival is None or kinds[arrival] != "clock":
        return column.date is not None
    near = np.abs(column.time - stamps(sample, arrival).time) < column.time / 4
    return bool(2 * (near & (column.time > HOUR)).sum() > (column.time > 0).sum())


def by_order(
    sample: Table,
    clocks: list[str],
    columns: Mapping[str, str],
    kinds: Mapping[str, str],
    roles: tuple[str, ...] = MOMENTS,
) -> dict[str, str]:
    """Columns of clock times play the roles that are left if they run together in that order."""
    known = {role: columns[role] for role in roles if role in columns}
    missing = [role for role in roles if role not in known]
    if not missing or len(clocks) != len(missing) or any(kinds[name] != "clock" for name in known.values()):
        return {}
    guesses = (dict(zip(missing, names, strict=True)) for names in permutations(clocks))
    fits = [
        guess for guess in guesses if in_order(sample, [(known | guess)[role] for role in roles], "clock")
    ]
    return fits[0] if len(fits) == 1 else {}


def in_order(sample: Table, names: list[str], kind: str) -> bool:
    """Whether columns of moments of this kind are nearly always in order, and advance together."""
    times = np.array([positions(sample, name, kind == "clock") for name in names])
    times = times[:, (times > 0).all(axis=0)]
    steps = np.diff(times, axis=0)
    if kind == "clock":
        steps = (steps + 12 * HOUR) % (24 * HOUR) - 12 * HOUR
    if times.size == 0 or (steps >= 0).all(axis=0).mean() < 0.9:
        return False
    # A column of lengths, or of row numbers, is also less than the others, but does not advance with them.
    reach = max(np.median(times[0]), np.ptp(times[0])) if kind == "clock" else np.ptp(times[0]) / 4
    return bool(np.median(steps.sum(axis=0)) < reach)


def positions(sample: Table, name: str, clock: bool) -> Floats:
    """A column of moments as times of day if `clock`, and otherwise as numbers."""
    return stamps(sample, name).time if clock else rough_floats(sample.text(name))
