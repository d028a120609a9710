"""The names of the days of the week."""

import re
from collections.abc import Iterable

from jaxqueue._logs.column_names import words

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


def read_weekdays(texts: Iterable[str]) -> dict[str, int]:
    """From 0 for Monday, each text that is a weekday or its start, in the language that has the most."""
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
    """Whether these distinct texts are surely weekdays, as a lone "Sam" or the codes "M" and "F" are not."""
    days = read_weekdays(texts)
    if 5 * len(days) <= 4 * len(texts):
        return False
    shortest = min(map(len, days))
    if len(days) == 1:
        return shortest > 5
    return shortest > 2 or not "".join(days).isascii() or (shortest == 2 and not "".join(days).isupper())
