"""The columns of a log that has no time of arrival apart from the start of each service."""

from collections.abc import Collection, Mapping

from jaxqueue._logs.column_names import is_named, mentions, role_of, stay_role_of
from jaxqueue._logs.contents import by_order, in_order
from jaxqueue._logs.table import Table, option

_COUNTER = "id|no|nr|n|num|number|index|row|customer|job|ticket|column"


def as_stays(
    sample: Table, found: Mapping[str, str], given: Collection[str], kinds: Mapping[str, str]
) -> tuple[dict[str, str], list[str]]:
    """The columns with a start and no arrival, and warnings; or those `found`, if the log has more.

    Raises:
        ValueError: if a column that is left over may be the arrival or the start.
    """
    columns, warnings = dict(found), []
    free = {name: kind for name, kind in kinds.items() if name not in found.values()}
    if unread(free, *(("start", "wait", "duration") if "arrival" in found else ("arrival",))):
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
        if guess := by_order(sample, clocks, columns, kinds, ("start", "end")):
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
        if "arrival" in found and in_order(sample, [start, other, columns["end"]], kind):
            raise ValueError(
                f"no service time was found; give {option('--start', other)} if the service starts then, "
                f"or {option('--start', start)} if nobody waits"
            )
        if "arrival" not in found and in_order(sample, [other, start], kind):
            raise ValueError(
                f"no arrival time was found; give {option('--arrival', other)} if that is it, "
                f"or {option('--arrival', start)} {option('--start', start)} if nobody waits"
            )
    if "arrival" in found:
        warnings.append(
            f"The service was taken to last from {start!r} to {columns['end']!r}; "
            "if that includes a wait, name its column with --wait, or the start of service with --start."
        )
    return columns, warnings


def unread(free: Mapping[str, str], *roles: str) -> list[str]:
    """The columns that are named for one of these roles, and hold digits that are not read as times."""
    return [
        name
        for name, kind in free.items()
        if kind in ("unknown", "date")
        and role_of(name)[1]
        and role_of(name)[0] in roles
        and not is_named(name, r"(?!.*time).*\b(date|day|datum|fecha|tanggal)\b.*")
    ]
