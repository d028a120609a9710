"""The manual's table of what works with what, read as the rule that combinations are held to."""

import re
from pathlib import Path

from combinations.features import NOT_SEPARABLE, WITHOUT_WAIT, sees_line

PAGE = Path(__file__).parents[2] / "docs" / "support.md"

COLUMNS = {
    "`solve`": ["solve"],
    "`simulate`, `sweep`, `check`": ["simulate", "check"],
    "`figures`, `revenue`, `profit`": ["forward", "reverse"],
    "`replay`": ["replay"],
    "`paper`, `adaptive`": ["paper", "adaptive"],
    "`model`": ["model"],
    "`blind`": ["blind"],
}


def _has_timetable(kinds):
    return kinds["rate"] != "constant" or kinds["price"] == "timetable"


def _is_general(kinds):
    return kinds["servers"] > 1 and kinds["law"] != "exponential"


def _is_loss_system(kinds):
    return kinds["joining"] == "no waiting room" and not _has_timetable(kinds)


def _sees_both(kinds):
    reads_wait = kinds["joining"] not in WITHOUT_WAIT or kinds["price"] in ("tariff", "function")
    return sees_line(kinds) and reads_wait and not _is_loss_system(kinds)


def _is_mixed(kinds):
    """Whether H, with the price put into it, is no product of a function of the wait and one of the count."""
    if kinds["price"] == "by count":
        return kinds["joining"] in NOT_SEPARABLE
    return kinds["joining"] == "line" and kinds["price"] in ("tariff", "function")


ROWS = {
    "Any H, any service law, costs": lambda kinds: True,
    "Several servers, exponential service": lambda kinds: kinds["servers"] > 1 and not _is_general(kinds),
    "Several servers, no waiting room, no timetable": lambda kinds: (
        _is_general(kinds) and _is_loss_system(kinds)
    ),
    "Several servers otherwise": lambda kinds: _is_general(kinds) and not _is_loss_system(kinds),
    "A tariff": lambda kinds: kinds["price"] in ("tariff", "by count"),
    "A timetable of rates or prices": _has_timetable,
    "A price function": lambda kinds: kinds["price"] == "function",
    "A tariff or a price function, with a timetable": lambda kinds: (
        kinds["price"] in ("tariff", "function", "by count") and _has_timetable(kinds)
    ),
    "Customers who see the line": sees_line,
    "The line, with a timetable and other than exponential service": lambda kinds: (
        sees_line(kinds) and _has_timetable(kinds) and kinds["law"] != "exponential"
    ),
    "The line and the wait, as a product": _sees_both,
    "The line and the wait otherwise": _is_mixed,
    "A reward, or welfare": lambda kinds: kinds["objective"] != "profit",
    "A horizon": lambda kinds: kinds["length"] == "horizon",
    "A start from a backlog": lambda kinds: kinds["backlog"],
    "A short run with no warm-up": lambda kinds: kinds["length"] == "short",
    "A long tail of service times": lambda kinds: kinds["law"] == "long tail",
    "A gradient in a parameter": lambda kinds: kinds["wrt"] != "price",
    "A gradient in a SciPy law": lambda kinds: (kinds["wrt"], kinds["law"]) == ("service", "SciPy"),
}
ANSWERS = {"yes", "no", "–", "values only", "may warn", "that run's"}


def _read():
    lines = re.findall(r"^\| (.*) \|$", PAGE.read_text(encoding="utf-8"), re.MULTILINE)
    (_, *header), *rows = (line.split(" | ") for line in lines[: len(ROWS) + 1])
    assert (header, [row[0] for row in rows]) == (list(COLUMNS), list(ROWS))
    assert {cell for row in rows for cell in row[1:]} <= ANSWERS
    return {
        (label, route): cell
        for label, *cells in rows
        for name, cell in zip(header, cells, strict=True)
        for route in COLUMNS[name]
    }


TABLE = _read()


def answers(kinds, route):
    """All that the table says of this route, in the rows that describe these kinds."""
    return {TABLE[label, route] for label, applies in ROWS.items() if applies(kinds)}
