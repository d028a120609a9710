"""Which column plays which role, from the user's word, the names and the contents."""

from collections.abc import Mapping
from itertools import permutations

import numpy as np

from jaxqueue._logs.clock import HOUR, STAMP, are_serial_times, dates_in, stamps
from jaxqueue._logs.column_names import is_named, mentions, role_of, words
from jaxqueue._logs.dates import is_date
from jaxqueue._logs.quantities import LENGTH, NUMBER, floats
from jaxqueue._logs.table import Table, listing, matches

MOMENTS = ("arrival", "start", "end")
FLAGS = {role: f"--{role}" for role in (*MOMENTS, "duration", "wait", "date")} | {"price": "--price-column"}

# Simulators whose names mislead: a column that marks their records, and their roles.
_LAYOUTS = {
    "record_type": {"arrival": "arrival_date", "duration": "service_time", "wait": "waiting_time"},  # Ciw
    "activity_time": {"arrival": "start_time", "end": "end_time", "duration": "activity_time"},  # simmer
}
_DATE = "(arrival )?(date|day|weekday|fecha|dia|datum|jour|tanggal|hari)( (no|number|of week))?"
_ANY_TIME = "time ?stamp|date ?time|time|ts|t|created( at)?|hora|zeit|uhrzeit|heure|waktu"
_PRICE = "prices?|fare|fee|toll|precio|preco|preis|prix|prezzo|harga|tarifa?"
_NOT_A_PRICE = "id|code|type|class|tier|level|index|band|change|total|sum|next|old|previous"
_PAYMENT = f"{_PRICE}|tariff|amount|paid|charged?|cost|payment"
_SERVER = (
    "(server|lane|counter|cashier|agent|booth|till|teller|window|desk|operator|worker|servidor|caja|kasse"
    "|schalter|guichet|kasir|loket)( (id|no|number|name))?"
)


def kind_of(sample: Table, name: str) -> str:
    """What most of a column holds: "clock", "date", "number", "length", "text" or, if nothing, "empty"."""
    text = sample.text(name).drop_nulls()
    if text.is_empty():
        return "empty"
    text = text.filter(text.str.contains(r"\d"))  # words such as "cancelled" do not say what the rest are
    if 4 * len(text) < sample.text(name).count():
        return "text"
    if (matches(text, STAMP) & ~matches(text, r"^-?\d+ days?")).mean() > 0.5:
        return "date" if matches(text, r"[^:]{6}[ T]00?:00(:00(\.0+)?)?([-+Z].*)?$").all() else "clock"
    if matches(text, NUMBER).mean() > 0.5 and matches(text, r"^\d\d?\.\d\d?\.\d+$").mean() <= 0.5:
        return "clock" if are_serial_times(floats(text.str.replace(",", "."))) else "number"
    if matches(text, LENGTH).mean() > 0.5:
        return "length"
    if np.mean([is_date(cell) for cell in text]) > 0.5:
        return "date"
    return "length" if matches(text, f"{NUMBER}|{LENGTH}").mean() > 0.5 else "text"


def find_columns(table: Table, given: Mapping[str, str]) -> tuple[dict[str, str], list[str]]:
    """The column for each role that has one, and warnings about the choice.

    Besides the roles in FLAGS there may be "server", and "start date" or "end date".
    """
    sample = table.sample()
    kinds = {name: kind_of(sample, name) for name in table.names}
    columns, warnings = dict(given), []

    def free() -> dict[str, str]:
        return {name: kind for name, kind in kinds.items() if name not in columns.values()}

    layout = _layout(table)
    if not layout and "start" in given and role_of(given["start"])[0] == "arrival":  # nobody waits
        columns.setdefault("arrival", given["start"])
    for role in (*MOMENTS, "duration", "wait"):
        if not _is_wanted(role, columns, given):
            continue
        if not layout:
            columns |= _by_name(role, sample, free(), columns, kinds)
        elif layout.get(role) in free():
            columns[role] = layout[role]
    clocks = [name for name, kind in free().items() if kind == "clock"]
    if not {"duration", "wait"} <= columns.keys():
        columns |= _by_order(sample, clocks, columns, kinds)
    vague = [
        name for name, kind in free().items() if is_named(name, _ANY_TIME) and kind in ("clock", "number")
    ]
    if "arrival" not in columns and len(vague) == 1:
        columns["arrival"] = vague[0]
        warnings.append(f"Column {vague[0]!r} was taken as the arrival; if it is not, give --arrival.")
    if "arrival" not in columns and "start" in columns and not _earlier(sample, free(), columns, kinds):
        columns["arrival"] = columns.pop("start")
    _require_enough(table, columns, free())

    columns = _dates(sample, free(), "date" in given) | columns
    if "price" not in columns:
        prices = [name for name, kind in free().items() if kind == "number" and mentions(name, _PRICE)]
        prices = [name for name in prices if not mentions(name, _NOT_A_PRICE)]
        columns |= _one("price", [name for name in prices if is_named(name, _PRICE)] or prices)
    payments = [name for name, kind in free().items() if kind != "clock" and mentions(name, _PAYMENT)]
    if "price" not in columns and payments:
        warnings.append(f"No price was read; if it is in {listing(payments)}, give --price-column.")
    servers = [name for name, kind in free().items() if kind != "empty" and is_named(name, _SERVER)]
    return columns | ({"server": servers[0]} if servers else {}), warnings


def tariff_columns(table: Table) -> list[str]:
    """The columns tariff_0, tariff_1..., in that order."""
    entries = {int(words(name)[1]): name for name in table.names if is_named(name, r"tariff \d{1,4}")}
    return [entries[i] for i in range(len(entries))] if set(entries) == set(range(len(entries))) else []


def _layout(table: Table) -> dict[str, str]:
    names = {"_".join(words(name)): name for name in table.names}
    for mark, roles in _LAYOUTS.items():
        if {mark, *roles.values()} <= names.keys():
            return {role: names[name] for role, name in roles.items()}
    return {}


def _is_wanted(role: str, columns: Mapping[str, str], given: Mapping[str, str]) -> bool:
    """Whether to look for this role. A column that is found never overrules those that were named."""
    if role in columns:
        return False
    if role == "start":
        return "wait" not in given
    if role == "wait":
        return "start" not in columns
    if role == "duration":
        return not ("end" in given and {"start", "wait"} & columns.keys())
    return True


def _by_name(
    role: str, sample: Table, free: Mapping[str, str], columns: Mapping[str, str], kinds: Mapping[str, str]
) -> dict[str, str]:
    """The column whose name suggests a role most surely, among those whose contents could play it."""
    arrival = columns.get("arrival")
    ranks = {}
    for name, kind in free.items():
        suggested, sureness = role_of(name)
        if suggested != role or kind not in ("clock", "number", "length"):
            continue
        if role in MOMENTS:
            alike = arrival is None or (kind == "clock") == (kinds[arrival] == "clock")
            if alike and (sureness or kind == "clock"):
                ranks[name] = (kind == "clock", sureness)
        elif sureness and not (kind == "clock" and is_moment(sample, name, arrival, kinds)):
            ranks[name] = (False, sureness)
    return _one(role, [name for name, rank in ranks.items() if rank == max(ranks.values())])


def is_moment(sample: Table, name: str, arrival: str | None, kinds: Mapping[str, str]) -> bool:
    """Whether a column such as "service time" says when, not how long."""
    column = stamps(sample, name)
    if column.date is not None or arrival is None or kinds[arrival] != "clock":
        return column.date is not None
    near = np.abs(column.time - stamps(sample, arrival).time) < column.time / 4
    return bool(2 * (near & (column.time > HOUR)).sum() > (column.time > 0).sum())


def _by_order(
    sample: Table, clocks: list[str], columns: Mapping[str, str], kinds: Mapping[str, str]
) -> dict[str, str]:
    """Three columns of clock times are arrival, start and end if they run together in that order."""
    known = {role: columns[role] for role in MOMENTS if role in columns}
    missing = [role for role in MOMENTS if role not in known]
    if not missing or len(clocks) != len(missing) or any(kinds[name] != "clock" for name in known.values()):
        return {}
    fits = []
    for names in permutations(clocks):
        guess = dict(zip(missing, names, strict=True))
        times = np.array([stamps(sample, (known | guess)[role]).time for role in MOMENTS])
        times = times[:, (times > 0).all(axis=0)]
        steps = (np.diff(times, axis=0) + 12 * HOUR) % (24 * HOUR) - 12 * HOUR
        if times.size == 0 or (steps >= 0).all(axis=0).mean() < 0.9:
            continue
        # A column of lengths is also less than the others, but does not advance with them.
        if np.median(steps.sum(axis=0)) < max(np.median(times[0]), np.ptp(times[0])):
            fits.append(guess)
    return fits[0] if len(fits) == 1 else {}


def _earlier(
    sample: Table, free: Mapping[str, str], columns: Mapping[str, str], kinds: Mapping[str, str]
) -> list[str]:
    return [name for name, kind in free.items() if kind == "clock"]


def _dates(sample: Table, free: Mapping[str, str], given: bool) -> dict[str, str]:
    found: dict[str, list[str]] = {"date": [], "start date": [], "end date": []}
    for name, kind in free.items():
        # Days that differ must not be merged, even if they then prove unreadable.
        dated = is_named(name, _DATE) and dates_in(sample, name).drop_nulls().n_unique() > 1
        if (dated or kind == "date") and not mentions(name, "birth|birthday|birthdate|dob|born"):
            found.get(f"{role_of(name)[0]} date", found["date"]).append(name)
    dates = [] if given else found.pop("date")
    dates = (
        [name for name in dates if role_of(name)[0] == "arrival"]
        or [name for name in dates if free[name] == "date" and is_named(name, _DATE)]
        or [name for name in dates if is_named(name, "date")]
        or dates
    )
    return {role: names[0] for role, names in found.items() if len(names) == 1} | _one("date", dates)


def _one(role: str, names: list[str]) -> dict[str, str]:
    if len(names) > 1:
        raise ValueError(f"the {role} could be in any of {listing(names)}; choose one with {FLAGS[role]}")
    return {role: names[0]} if names else {}


def _require_enough(table: Table, columns: Mapping[str, str], free: Mapping[str, str]) -> None:
    unread = [name for name, kind in free.items() if role_of(name)[1] and kind in ("text", "date", "empty")]
    lacking = []
    if "arrival" not in columns:
        hint = f" (which may be {columns['start']!r})" if "start" in columns else ""
        lacking.append(f"no arrival time was found: name its column{hint} with --arrival")
    if "duration" not in columns and "end" not in columns:
        lacking.append(
            "no service time was found: name its column with --duration, or that of its end with --end"
        )
    if lacking and unread:
        lacking.append(f"the cells of {listing(unread)} should be written as 9:45:30 or as numbers")
    if lacking:
        raise ValueError(f"{'; and '.join(lacking)}. The columns are {listing(table.names)}")
