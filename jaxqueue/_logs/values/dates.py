"""Calendar dates in any usual spelling, and the names of the weekdays in several languages.

A log has few distinct dates, so each is read in plain Python.
"""

import datetime
import re
from collections.abc import Iterable
from dataclasses import dataclass

from jaxqueue._logs.names import words

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
SERIAL_DAYS = range(30_000, 70_000)  # a spreadsheet's numbers for the days from 1982 to 2091

_SERIAL_ZERO = datetime.date(1899, 12, 30).toordinal()
_NUMBERED = r"(?i)(?:day|d[ií]a|tag|jour|giorno|dag|hari)[\W_]*(\d{1,4})"
_MONTHS = (
    "jan|ene|gen",
    "feb|fev",
    "mar|mrz",
    "apr|abr|avr",
    "may|mai|mei|mag",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|ago|aou",
    "sep|set",
    "oct|okt|out|ott",
    "nov",
    "dec|dez|dic|des",
)

WEEKDAY_COLUMN = (
    "week ?day|day ?of ?(the )?week|dow|wday|wochentag|dia (de la |da )?semana|jour (de (la )?)?semaine"
)
# From Monday, without accents.
_LANGUAGES = (
    "monday tuesday wednesday thursday friday saturday sunday",
    "montag dienstag mittwoch donnerstag freitag samstag sonntag",
    "lunes martes miercoles jueves viernes sabado domingo",
    "lundi mardi mercredi jeudi vendredi samedi dimanche",
    "lunedi martedi mercoledi giovedi venerdi sabato domenica",
    "segundafeira tercafeira quartafeira quintafeira sextafeira sabado domingo",
    "maandag dinsdag woensdag donderdag vrijdag zaterdag zondag",
    "mandag tisdag onsdag torsdag fredag lordag sondag",
    "mandag tirsdag onsdag torsdag fredag lørdag søndag",
    "maanantai tiistai keskiviikko torstai perjantai lauantai sunnuntai",
    "poniedziałek wtorek sroda czwartek piatek sobota niedziela",
    "pazartesi salı carsamba persembe cuma cumartesi pazar",
    "senin selasa rabu kamis jumat sabtu minggu",
    "понедельник вторник среда четверг пятница суббота воскресенье",
    "пн вт ср чт пт сб вс",
    "月曜日 火曜日 水曜日 木曜日 金曜日 土曜日 日曜日",
    "星期一 星期二 星期三 星期四 星期五 星期六 星期日",
    "周一 周二 周三 周四 周五 周六 周日",
)


@dataclass(frozen=True)
class Calendar:
    """The dates of a log as numbered days, and how they were read."""

    days: dict[str, int]
    """For each text that is a date, the number of days since the earliest."""
    weekday: int | None = None
    """The weekday of the earliest date, from 0 for Monday, or None if it is not known."""
    order: str | None = None
    """The order of the fields, such as "day first", if one had to be chosen."""


def is_date(text: str) -> bool:
    """Returns whether the text is a date with its fields in any order, or a whole number that counts days."""
    return any(_serial_day(text, order) is not None for order in ORDERS)


def is_day(text: str) -> bool:
    """Returns whether the text is a date, perhaps without its year, or a numbered day such as "Day 2"."""
    return is_date(text) or is_date(f"{text} 2000") or re.fullmatch(_NUMBERED, text) is not None


def read_dates(texts: Iterable[str], order: str | None) -> Calendar:
    """Reads the texts that are dates, all with their fields in one order.

    The order that reads the most dates wins. A tie matters only if it changes the days between them.
    """
    texts = sorted(texts)
    if texts and not any(map(is_date, texts)):
        return _without_years(texts, order)
    readings = {
        candidate: {text: day for text in texts if (day := _serial_day(text, candidate)) is not None}
        for candidate in ([order] if order else ORDERS)
    }
    most = max(map(len, readings.values()))
    best = [candidate for candidate, days in readings.items() if len(days) == most]
    if len(best) > 1 and not any(text.isdigit() for text in readings[best[0]]):
        # By custom 01/02/03 does not start with the year, and 01.02.2003 starts with the day.
        dotted = all(re.search(r"\d\. ?\d+\. ?\d", text) for text in readings[best[0]])
        best = best[:1] if dotted else [candidate for candidate in best if candidate != "ymd"]
    first = readings[best[0]]
    for alternative in best[1:]:
        if _days_from_first(readings[alternative]) != _days_from_first(first):
            example = next(text for text in texts if readings[alternative].get(text) != first.get(text))
            raise ValueError(
                f"dates such as {example!r} can be read {' or '.join(ORDERS[o] for o in best)}; "
                f"say which with {' or '.join(f'--date-order {o}' for o in best)}"
            )
    mattered = any(_serial_day(text, other) != day for text, day in first.items() for other in ORDERS)
    weekdays = {_weekday(min(readings[candidate].values(), default=0)) for candidate in best}
    return Calendar(
        _days_from_first(first),
        weekdays.pop() if len(weekdays) == 1 else None,
        ORDERS[best[0]] if mattered and len(best) == 1 else None,
    )


def _without_years(texts: list[str], order: str | None) -> Calendar:
    """Reads dates such as "13 March", "13/03" or "Day 2". The year is a leap year only if it must be."""
    numbered = {text: re.fullmatch(_NUMBERED, text) for text in texts}
    if days := {text: int(match[1]) for text, match in numbered.items() if match}:
        return Calendar(_days_from_first(days))
    year = max((1903, 1904), key=lambda year: sum(is_date(f"{text} {year}") for text in texts))
    dated = {f"{text} {year}": text for text in texts if is_date(f"{text} {year}")}
    try:
        calendar = read_dates(dated, order)
    except ValueError as error:
        raise ValueError(str(error).replace(f" {year}'", "'")) from None
    return Calendar({dated[text]: day for text, day in calendar.days.items()}, None, calendar.order)


def _weekday(serial: int) -> int | None:
    """Returns the weekday of a spreadsheet's serial day, from 0 for Monday.

    It is None for the days that only stand in for a date: small numbers, and the first day of Unix time.
    """
    date = datetime.date.fromordinal(serial + _SERIAL_ZERO)
    return date.weekday() if serial > 10_000 and date != datetime.date(1970, 1, 1) else None


def _days_from_first(days: dict[str, int]) -> dict[str, int]:
    """Returns each date's day number, shifted so that the earliest date is day 0."""
    origin = min(days.values(), default=0)
    return {text: day - origin for text, day in days.items()}


def _serial_day(text: str, order: str) -> int | None:
    """Returns a date as a spreadsheet's serial day, or None if it is no date with its fields in `order`."""
    if len(text) > 40:
        return None
    if serial := re.fullmatch(r"(\d{1,5})([.,]0*)?", text):
        return int(serial[1])  # a spreadsheet's serial number, or the day's number in the log
    fields = re.findall(r"\d+", text)
    months = [n for word in words(text) for n, names in enumerate(_MONTHS, 1) if re.match(names, word)]
    if months and len(fields) == 2:  # the last, since "martes" is no March
        fields.insert(1, str(months[-1]))
        order = "dmy"
    elif re.fullmatch(r"\d{6}|\d{8}", text):
        year = len(text) - 4
        cuts = (year, year + 2) if order == "ymd" else (2, 4)
        fields = [text[: cuts[0]], text[cuts[0] : cuts[1]], text[cuts[1] :]]
    if len(fields) != 3:
        return None
    parts = dict(zip("ymd" if len(fields[0]) == 4 else order, fields, strict=True))
    year = int(parts["y"])
    if len(parts["y"]) == 2 or (len(parts["y"]) == 4 and 1 < year < 100):  # 25 may be padded to 0025
        year += 1900 if year >= 70 else 2000
    elif 2500 < year < 2700:  # of the Buddhist era, as in Thailand
        year -= 543
    try:
        date = datetime.date(year, int(parts["m"]), int(parts["d"]))
    except (ValueError, OverflowError):
        return None
    return date.toordinal() - _SERIAL_ZERO if 1900 <= year < 2200 else None


def read_weekdays(texts: Iterable[str]) -> dict[str, int]:
    """Returns the weekday, from 0 for Monday, of each text that is a weekday's name or its beginning.

    All are read in the one language that explains the most of them.
    """
    bare = {text: name for text in texts if not re.fullmatch("[a-z]?", name := "".join(words(text)))}

    def read(language: str) -> dict[str, int]:
        names, days = language.split(), {}
        for text, start in bare.items():
            fits = [name for name in names if name == start] or [n for n in names if n.startswith(start)]
            if len(fits) == 1:
                days[text] = names.index(fits[0])
        return days

    return max(map(read, _LANGUAGES), key=len)


def are_weekdays(texts: list[str]) -> bool:
    """Returns whether these distinct texts are surely weekdays, unlike a lone "Sam" or "M" and "F"."""
    days = read_weekdays(texts)
    if 5 * len(days) <= 4 * len(texts):
        return False
    shortest = min(map(len, days))
    if len(days) == 1:
        return shortest > 5
    return shortest > 2 or not "".join(days).isascii() or (shortest == 2 and not "".join(days).isupper())
