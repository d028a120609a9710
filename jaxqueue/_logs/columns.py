"""Which column plays which role, such as "arrival", "duration" or "price".

The user's word comes first. Then a name counts, provided that the cells could play the role that it suggests.
Columns of clock times whose names say nothing are told apart by the order of their times.

In this module `columns` maps each role to a column's name, `given` holds the roles that the user named,
`kinds` maps each column to its `kind_of`, and `free` is the part of `kinds` that has no role yet.
"""

from collections.abc import Collection, Mapping
from itertools import permutations

import numpy as np

from jaxqueue._logs.log import Floats
from jaxqueue._logs.names import (
    CURRENCY_WORDS,
    SERVER_COLUMN,
    is_named,
    mentions,
    role_of,
    stay_role_of,
    words,
)
from jaxqueue._logs.table import LogTable, listing, matches, shell_option
from jaxqueue._logs.values.clock import (
    CLOCK_TIME,
    HOUR,
    are_serial_times,
    dates_in,
    is_dated,
    read_clock_times,
)
from jaxqueue._logs.values.dates import WEEKDAY_COLUMN, are_weekdays, is_date
from jaxqueue._logs.values.quantities import LENGTH, NUMBER, rough_floats

MOMENTS = ("arrival", "start", "end")  # the roles whose cells say when, and not for how long
FLAGS = {role: f"--{role}" for role in (*MOMENTS, "duration", "wait", "date")} | {"price": "--price-column"}

# Simulators whose names mislead: a column that marks their records, and their roles.
_SIMULATORS = {
    "record_type": {"arrival": "arrival_date", "duration": "service_time", "wait": "waiting_time"},  # Ciw
    "activity_time": {"arrival": "start_time", "end": "end_time", "duration": "activity_time"},  # simmer
}
_DATE = f"(arrival )?(date|day|fecha|dia|datum|jour|tanggal|hari|{WEEKDAY_COLUMN})( (no|number|name))?"
_ANY_TIME = "time ?stamp|date ?time|time|ts|t|created( at)?|hora|zeit|uhrzeit|heure|waktu"
_PRICE = "prices?|fare|fee|toll|precio|preco|preis|prix|prezzo|harga|tarifa?"
_NOT_A_PRICE = "id|code|type|class|tier|level|index|band|change|total|sum|next|old|previous"
_PAYMENT = f"{_PRICE}|tariff|amount|paid|charged?|cost|payment"
_TAKEN_UP = "answered|called|accepted|assigned|attended|seen"  # by a server, after a wait
_NOT_MONEY = "times?|durations?|hrs|mins|secs|kwh|energy"  # as in "charge time"

_COUNTER = "id|no|nr|n|num|number|index|row|customer|job|ticket|column"


def find_columns(table: LogTable, given: Mapping[str, str]) -> tuple[dict[str, str], list[str]]:
    """Returns the name of the column that plays each role, such as "arrival", and warnings about the choice.

    The roles are "arrival", "start", "end", "duration", "wait", "price", "server", "date", "start date" and
    "end date". A role with no column is left out, as "arrival" is if the log tells only when services began.
    """
    sample = table.sample()
    kinds = {name: kind_of(sample, name) for name in table.names}
    columns, warnings = dict(given), []

    def free() -> dict[str, str]:
        return {name: kind for name, kind in kinds.items() if name not in columns.values()}

    layout = _simulator_roles(table)
    if not layout and "start" in given and role_of(given["start"])[0] == "arrival":  # nobody waits
        columns.setdefault("arrival", given["start"])
    if not layout and not {"arrival", "start", "wait"} & columns.keys():
        columns |= _two_starts(sample, free())
    for role in (*MOMENTS, "duration", "wait"):
        if not _is_wanted(role, columns, given):
            continue
        if not layout:
            columns |= _role_by_name(role, sample, free(), columns, kinds)
        elif layout.get(role) in free():
            columns[role] = layout[role]
    clocks = [name for name, kind in free().items() if kind == "clock"]
    if not {"duration", "wait"} <= columns.keys():
        columns |= _roles_by_order(sample, clocks, columns, kinds)
    vague = [
        name for name, kind in free().items() if is_named(name, _ANY_TIME) and kind in ("clock", "number")
    ]
    if "arrival" not in columns and len(vague) == 1:
        columns["arrival"] = vague[0]
        warnings.append(f"Column {vague[0]!r} was taken as the arrival; if it is not, give --arrival.")
    if not _is_enough(columns):
        columns, doubts = _as_stays(sample, columns, given, kinds)
        if not {"duration", "end"} & columns.keys() and (
            name := _only_length(sample, free(), columns, kinds)
        ):
            columns["duration"] = name
            warnings.append(f"Column {name!r} was taken as the service time; if it is not, give --duration.")
        warnings += doubts
        if "start" in columns and not {"arrival", "wait"} & columns.keys():  # a wait would give the arrival
            columns |= _role_by_name("wait", sample, free(), {"arrival": columns["start"]}, kinds)
    _require_enough(table, columns, free())

    columns = _date_roles(sample, free(), columns) | columns
    numbers = [name for name, kind in free().items() if kind == "number"]
    if "price" not in columns:
        prices = [name for name in numbers if mentions(name, _PRICE) and not mentions(name, _NOT_A_PRICE)]
        sums = [name for name in numbers if is_named(name, CURRENCY_WORDS)]
        columns |= _only_candidate(
            "price", [name for name in prices if is_named(name, _PRICE)] or prices or sums * (len(sums) == 1)
        )
    payments = [
        name
        for name, kind in free().items()
        if kind in ("number", "unknown")
        and mentions(name, f"{_PAYMENT}|{CURRENCY_WORDS}")
        and not mentions(name, _NOT_MONEY)
    ]
    if "price" not in columns and payments:
        choice = shell_option("--price-column", payments[0])
        warnings.append(f"No price was read; if it is in {listing(payments)}, give {choice}")
    servers = [name for name, kind in free().items() if kind != "empty" and is_named(name, SERVER_COLUMN)]
    return columns | ({"server": servers[0]} if servers else {}), warnings


def tariff_columns(table: LogTable) -> list[str]:
    """Returns the columns tariff_0, tariff_1 and so on in order, or none if one of them is missing."""
    entries = {int(words(name)[1]): name for name in table.names if is_named(name, r"tariff \d{1,4}")}
    return [entries[i] for i in range(len(entries))] if set(entries) == set(range(len(entries))) else []


def _simulator_roles(table: LogTable) -> dict[str, str]:
    """Returns the columns by role if the table holds Ciw's or simmer's records, and otherwise {}."""
    names = {"_".join(words(name)): name for name in table.names}
    for mark, roles in _SIMULATORS.items():
        if {mark, *roles.values()} <= names.keys():
            return {role: names[name] for role, name in roles.items()}
    return {}


def _two_starts(sample: LogTable, free: Mapping[str, str]) -> dict[str, str]:
    """Returns the arrival and the start if two names say "start" and none "arrival", or else {}.

    Such are "call started" and "call answered". The earlier of the two is the arrival.
    """
    roles = {name: role_of(name) for name, kind in free.items() if kind in ("clock", "number")}
    starts = [name for name, (role, _) in roles.items() if role == "start" or mentions(name, _TAKEN_UP)]
    if len(starts) != 2 or any(
        role == "arrival" or (role, sure) == ("start", 2) for role, sure in roles.values()
    ):
        return {}
    if free[starts[0]] != free[starts[1]] or not any(mentions(name, _TAKEN_UP) for name in starts):
        return {}
    orders = [names for names in (starts, starts[::-1]) if _are_in_order(sample, names, free[starts[0]])]
    return dict(zip(("arrival", "start"), orders[0], strict=True)) if orders else {}


def _only_length(
    sample: LogTable, free: Mapping[str, str], columns: Mapping[str, str], kinds: Mapping[str, str]
) -> str | None:
    """Returns the one column left that holds lengths of time, such as "charging time", or None."""
    moment = columns.get("arrival") or columns.get("start")
    names = [
        name
        for name, kind in free.items()
        if moment
        and mentions(name, "time|length|stay")
        and role_of(name)[0] in (None, "duration")
        and not mentions(name, "inter|interarrival|between|since|idle|gap|total|system|response|sojourn")
        and (
            kind == "length"
            or (kind == "clock" and not is_moment(sample, name, moment, kinds))
            or (kind == "number" and sample.stated_unit(name))
        )
    ]
    return names[0] if len(names) == 1 else None


def _is_wanted(role: str, columns: Mapping[str, str], given: Mapping[str, str]) -> bool:
    """Returns whether to look for this role. A column that is found never overrules those given."""
    if role in columns:
        return False
    if role == "start":
        return "wait" not in given
    if role == "wait":
        return "start" not in columns
    if role == "duration":
        return not ("end" in given and {"start", "wait"} & columns.keys())
    return True


def _role_by_name(
    role: str, sample: LogTable, free: Mapping[str, str], columns: Mapping[str, str], kinds: Mapping[str, str]
) -> dict[str, str]:
    """Returns {role: column} for the name that most surely suggests the role, or {} if none does.

    Only columns whose cells could play the role are considered.
    """
    arrival = columns.get("arrival")
    # Beside clock times, a "start" of plain numbers holds something else, such as the hour.
    timed = role != "arrival" and any(
        kinds[name] == "clock" and role_of(name)[0] in MOMENTS for name in kinds
    )
    ranks = {}
    for name, kind in free.items():
        suggested, sureness = role_of(name)
        if suggested != role or kind not in ("clock", "number", "length"):
            continue
        if role in MOMENTS:
            alike = (
                (kind == "clock") == (kinds[arrival] == "clock") if arrival else kind == "clock" or not timed
            )
            if alike and (sureness or kind == "clock"):
                ranks[name] = (kind == "clock", sureness)
        elif sureness and not (kind == "clock" and is_moment(sample, name, arrival, kinds)):
            ranks[name] = (False, sureness)
    return _only_candidate(role, [name for name, rank in ranks.items() if rank == max(ranks.values())])


def _is_enough(columns: Mapping[str, str]) -> bool:
    """Returns whether the roles give an arrival, and a service time that is told apart from the wait."""
    timed = "duration" in columns or ("end" in columns and bool({"start", "wait"} & columns.keys()))
    return "arrival" in columns and timed


def _date_roles(sample: LogTable, free: Mapping[str, str], columns: Mapping[str, str]) -> dict[str, str]:
    """Returns the columns for "date", "start date" and "end date", as far as the table has them."""
    found: dict[str, list[str]] = {"date": [], "start date": [], "end date": []}
    for name, kind in free.items():
        # Days that differ must not be merged, even if they then prove unreadable.
        dated = is_named(name, _DATE) and dates_in(sample, name).drop_nulls().n_unique() > 1
        if (dated or kind == "date") and not mentions(name, "birth|birthday|birthdate|dob|born"):
            found.get(f"{role_of(name)[0] or stay_role_of(name)} date", found["date"]).append(name)
    dates = found.pop("date")
    if "arrival" not in columns or not dates:
        dates = found["start date"] or dates
    dates = (
        [name for name in dates if role_of(name)[0] == "arrival"]
        or [name for name in dates if free[name] == "date" and is_named(name, _DATE)]
        or [name for name in dates if is_named(name, "date")]
        or [name for name in dates if free[name] != "weekday" and not is_named(name, WEEKDAY_COLUMN)]
        or [name for name, kind in free.items() if kind == "weekday"][:1]
        or dates
    )
    if "date" in columns or is_dated(sample, columns.get("arrival") or columns["start"]):
        dates = []
    return {role: names[0] for role, names in found.items() if len(names) == 1} | _only_candidate(
        "date", dates
    )


def _only_candidate(role: str, names: list[str]) -> dict[str, str]:
    """Returns {role: column} for a single candidate and {} for none. Several raise ValueError."""
    if len(names) > 1:
        raise ValueError(f"the {role} could be in any of {listing(names)}; choose one with {FLAGS[role]}")
    return {role: names[0]} if names else {}


def _require_enough(table: LogTable, columns: Mapping[str, str], free: Mapping[str, str]) -> None:
    """Raises ValueError, saying what to name, unless the roles give arrivals and service times."""
    lacking = []
    if "arrival" not in columns and ("start" not in columns or _unreadable_columns(free, "arrival")):
        lacking.append("no arrival time was found: name its column with --arrival")
    if not (_is_enough(columns) if "arrival" in columns else {"duration", "end"} & columns.keys()):
        lacking.append(
            "no service time was found: name its column with --duration, or give --start and --end"
        )
    wordy = [name for name, kind in free.items() if role_of(name)[1] and kind in ("text", "empty")]
    if lacking and (named := _unreadable_columns(free, *FLAGS) + wordy):
        lacking.append(f"the cells of {listing(named)} should be written as 9:45:30 or as numbers")
    if lacking:
        raise ValueError(f"{'; and '.join(lacking)}. The columns are {listing(table.names)}")


def _as_stays(
    sample: LogTable, found: Mapping[str, str], given: Collection[str], kinds: Mapping[str, str]
) -> tuple[dict[str, str], list[str]]:
    """Reads the columns as stays, with a start and an end but no separate arrival, as at a car park.

    Returns:
        The columns by role, and warnings. They are those already `found` if the log cannot be read so.

    Raises:
        ValueError: if a column that is left over may be the arrival or the start.
    """
    columns, warnings = dict(found), []
    free = {name: kind for name, kind in kinds.items() if name not in found.values()}
    if _unreadable_columns(free, *(("start", "wait", "duration") if "arrival" in found else ("arrival",))):
        return columns, []
    if "arrival" in found and "start" not in found:
        columns["start"] = columns.pop("arrival")
    for role in ("start",) if "duration" in found else ("start", "end"):
        names = [name for name in free if stay_role_of(name) == role and free[name] in ("clock", "number")]
        # "Disconnected" is a better end than "done charging", whose other word may change its meaning.
        is_open = role not in columns or (role not in given and role_of(columns[role]) == ("end", 0))
        if is_open and len(names) == 1:
            columns[role] = names[0]
    if not {"start", "duration"} & columns.keys():
        clocks = [name for name, kind in free.items() if kind == "clock" and name not in columns.values()]
        if guess := _roles_by_order(sample, clocks, columns, kinds, ("start", "end")):
            columns |= guess
            warnings.append(
                f"Columns {columns['start']!r} and {columns['end']!r} were taken as the start and end of "
                "service; if they are not, name the columns with --arrival, --start and --end."
            )
    if "start" not in columns or not {"end", "duration"} & columns.keys():
        return dict(found), []

    start, kind = columns["start"], kinds[columns["start"]]
    for other in (name for name in free if name not in columns.values() and free[name] == kind):
        if kind != "clock" and mentions(other, _COUNTER):
            continue
        if "arrival" in found and _are_in_order(sample, [start, other, columns["end"]], kind):
            raise ValueError(
                f"no service time was found; give {shell_option('--start', other)} if the service starts "
                f"then, or {shell_option('--start', start)} if nobody waits"
            )
        if "arrival" not in found and _are_in_order(sample, [other, start], kind):
            raise ValueError(
                f"no arrival time was found; give {shell_option('--arrival', other)} if that is it, "
                f"or {shell_option('--arrival', start)} {shell_option('--start', start)} if nobody waits"
            )
    if "arrival" in found:
        warnings.append(
            f"The service was taken to last from {start!r} to {columns['end']!r}; "
            "if that includes a wait, name its column with --wait, or the start of service with --start."
        )
    return columns, warnings


def _unreadable_columns(free: Mapping[str, str], *roles: str) -> list[str]:
    """Returns the columns that are named for one of these roles, but whose digits are not times."""
    return [
        name
        for name, kind in free.items()
        if kind in ("unknown", "date")
        and role_of(name)[1]
        and role_of(name)[0] in roles
        and not is_named(name, r"(?!.*time).*\b(date|day|datum|fecha|tanggal)\b.*")
    ]


def kind_of(sample: LogTable, name: str) -> str:
    """Returns what most cells of a column hold, whatever its name.

    The kinds are "clock", "date", "weekday", "number", "length" for a duration, "empty", "text" for words,
    and "unknown" for digits in any other form.
    """
    text = sample.text(name).drop_nulls()
    if text.is_empty():
        return "empty"
    if text.n_unique() < 20 and are_weekdays(text.unique().to_list()):
        return "weekday"
    text = text.filter(text.str.contains(r"\d"))  # words such as "cancelled" do not say what the rest are
    if 4 * len(text) < sample.text(name).count():
        return "text"
    if (matches(text, CLOCK_TIME) & ~matches(text, r"^-?\d+ days?")).mean() > 0.5:
        return "date" if matches(text, r"[^:]{6}[ T]00?:00(:00(\.0+)?)?([-+Z].*)?$").all() else "clock"
    if matches(text, NUMBER).mean() > 0.5 and matches(text, r"^\d\d?\.\d\d?\.\d+$").mean() <= 0.5:
        return "clock" if are_serial_times(rough_floats(text)) else "number"
    if matches(text, LENGTH).mean() > 0.5:
        return "length"
    if np.mean([is_date(cell) for cell in text]) > 0.5:
        return "date"
    return "length" if matches(text, f"{NUMBER}|{LENGTH}").mean() > 0.5 else "unknown"


def is_moment(sample: LogTable, name: str, arrival: str | None, kinds: Mapping[str, str]) -> bool:
    """Returns whether a column such as "service time" says when something happened, and not for how long."""
    column = read_clock_times(sample, name)
    if column.date is not None or arrival is None or kinds[arrival] != "clock":
        return column.date is not None
    near = np.abs(column.time - read_clock_times(sample, arrival).time) < column.time / 4
    return bool(2 * (near & (column.time > HOUR)).sum() > (column.time > 0).sum())


def _roles_by_order(
    sample: LogTable,
    clocks: list[str],
    columns: Mapping[str, str],
    kinds: Mapping[str, str],
    roles: tuple[str, ...] = MOMENTS,
) -> dict[str, str]:
    """Assigns the `roles` that are left to the `clocks`, if just one assignment puts the times in order."""
    known = {role: columns[role] for role in roles if role in columns}
    missing = [role for role in roles if role not in known]
    if not missing or len(clocks) != len(missing) or any(kinds[name] != "clock" for name in known.values()):
        return {}
    guesses = (dict(zip(missing, names, strict=True)) for names in permutations(clocks))
    fits = [
        guess
        for guess in guesses
        if _are_in_order(sample, [(known | guess)[role] for role in roles], "clock")
    ]
    return fits[0] if len(fits) == 1 else {}


def _are_in_order(sample: LogTable, names: list[str], kind: str) -> bool:
    """Returns whether these columns of moments are in order in nearly all rows, and advance together."""
    times = np.array([moment_values(sample, name, kind == "clock") for name in names])
    times = times[:, (times > 0).all(axis=0)]
    steps = np.diff(times, axis=0)
    if kind == "clock":
        steps = (steps + 12 * HOUR) % (24 * HOUR) - 12 * HOUR
    if times.size == 0 or (steps >= 0).all(axis=0).mean() < 0.9:
        return False
    # A column of lengths, or of row numbers, is also less than the others, but does not advance with them.
    reach = max(np.median(times[0]), np.ptp(times[0])) if kind == "clock" else np.ptp(times[0]) / 4
    return bool(np.median(steps.sum(axis=0)) < reach)


def moment_values(sample: LogTable, name: str, clock: bool) -> Floats:
    """Returns a column of moments as seconds since midnight if `clock`, and otherwise as numbers."""
    return read_clock_times(sample, name).time if clock else rough_floats(sample.text(name))
