"""Which column plays which role, from the user's word, the names and the contents."""

from collections.abc import Mapping

from jaxqueue._logs.clock import dates_in, is_dated
from jaxqueue._logs.column_names import is_named, mentions, role_of, stay_role_of, words
from jaxqueue._logs.contents import MOMENTS, by_order, is_moment, kind_of
from jaxqueue._logs.stays import as_stays, unread
from jaxqueue._logs.table import Table, listing, option
from jaxqueue._logs.weekdays import WEEKDAY_COLUMN

FLAGS = {role: f"--{role}" for role in (*MOMENTS, "duration", "wait", "date")} | {"price": "--price-column"}

# Simulators whose names mislead: a column that marks their records, and their roles.
_LAYOUTS = {
    "record_type": {"arrival": "arrival_date", "duration": "service_time", "wait": "waiting_time"},  # Ciw
    "activity_time": {"arrival": "start_time", "end": "end_time", "duration": "activity_time"},  # simmer
}
_DATE = f"(arrival )?(date|day|fecha|dia|datum|jour|tanggal|hari|{WEEKDAY_COLUMN})( (no|number|name))?"
_ANY_TIME = "time ?stamp|date ?time|time|ts|t|created( at)?|hora|zeit|uhrzeit|heure|waktu"
_PRICE = "prices?|fare|fee|toll|precio|preco|preis|prix|prezzo|harga|tarifa?"
_NOT_A_PRICE = "id|code|type|class|tier|level|index|band|change|total|sum|next|old|previous"
_PAYMENT = f"{_PRICE}|tariff|amount|paid|charged?|cost|payment"
_SERVER = (
    "(server|lane|counter|cashier|agent|booth|till|teller|window|desk|operator|worker|servidor|caja|kasse"
    "|schalter|guichet|kasir|loket)( (id|no|number|name))?"
)


def find_columns(table: Table, given: Mapping[str, str]) -> tuple[dict[str, str], list[str]]:
    """The column for each role that has one, and warnings about the choice.

    Besides the roles in FLAGS there may be "server", and "start date" or "end date". There is no
    "arrival" if the log tells only when each service began.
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
        columns |= by_order(sample, clocks, columns, kinds)
    vague = [
        name for name, kind in free().items() if is_named(name, _ANY_TIME) and kind in ("clock", "number")
    ]
    if "arrival" not in columns and len(vague) == 1:
        columns["arrival"] = vague[0]
        warnings.append(f"Column {vague[0]!r} was taken as the arrival; if it is not, give --arrival.")
    if not _is_enough(columns):
        columns, doubts = as_stays(sample, columns, given, kinds)
        warnings += doubts
        if "start" in columns and not {"arrival", "wait"} & columns.keys():  # a wait would give the arrival
            columns |= _by_name("wait", sample, free(), {"arrival": columns["start"]}, kinds)
    _require_enough(table, columns, free())

    columns = _dates(sample, free(), columns) | columns
    if "price" not in columns:
        prices = [name for name, kind in free().items() if kind == "number" and mentions(name, _PRICE)]
        prices = [name for name in prices if not mentions(name, _NOT_A_PRICE)]
        columns |= _one("price", [name for name in prices if is_named(name, _PRICE)] or prices)
    payments = [name for name, kind in free().items() if kind == "number" and mentions(name, _PAYMENT)]
    if "price" not in columns and payments:
        choice = option("--price-column", payments[0])
        warnings.append(f"No price was read; if it is in {listing(payments)}, give {choice}")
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
    return _one(role, [name for name, rank in ranks.items() if rank == max(ranks.values())])


def _is_enough(columns: Mapping[str, str]) -> bool:
    """Whether there is an arrival, and a service that is told apart from the wait."""
    timed = "duration" in columns or ("end" in columns and bool({"start", "wait"} & columns.keys()))
    return "arrival" in columns and timed


def _dates(sample: Table, free: Mapping[str, str], columns: Mapping[str, str]) -> dict[str, str]:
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
    return {role: names[0] for role, names in found.items() if len(names) == 1} | _one("date", dates)


def _one(role: str, names: list[str]) -> dict[str, str]:
    if len(names) > 1:
        raise ValueError(f"the {role} could be in any of {listing(names)}; choose one with {FLAGS[role]}")
    return {role: names[0]} if names else {}


def _require_enough(table: Table, columns: Mapping[str, str], free: Mapping[str, str]) -> None:
    lacking = []
    if "arrival" not in columns and ("start" not in columns or unread(free, "arrival")):
        lacking.append("no arrival time was found: name its column with --arrival")
    if not (_is_enough(columns) if "arrival" in columns else {"duration", "end"} & columns.keys()):
        lacking.append(
            "no service time was found: name its column with --duration, or give --start and --end"
        )
    wordy = [name for name, kind in free.items() if role_of(name)[1] and kind in ("text", "empty")]
    if lacking and (named := unread(free, *FLAGS) + wordy):
        lacking.append(f"the cells of {listing(named)} should be written as 9:45:30 or as numbers")
    if lacking:
        raise ValueError(f"{'; and '.join(lacking)}. The columns are {listing(table.names)}")
