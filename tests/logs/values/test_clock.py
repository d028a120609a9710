"""Clock times in unusual spellings."""

import numpy as np
import pytest
from logs.reading import moments, queue, read

DAY = 86400


@pytest.mark.slow
@pytest.mark.parametrize(
    "form",
    [
        "%H.%M.%S",
        "%H-%M-%S",
        "%H.%M",
        "%H,%M",
        "%H%M",
        "%H%M%S",
        "%H%M hrs",
        "%Hh%Mm%Ss",
        "%H:%M Uhr",
        "%I.%M %p",
        "%H時%M分",
        "%H:%M:%S:000",
        "%d.%m.%Y %H.%M.%S",
        "%d.%m.%Y klo %H.%M",
        "%d-%b-%y %I.%M.%S.000000 %p",
        "%Y-%m-%d-%H.%M.%S",
        "%Y-%m-%d %H%M",
        "%Y%m%dT%H%M%SZ",
        "%Y%m%d%H%M%S",
        "%d/%b/%Y:%H:%M:%S +0000",
        "%a %b %d %H:%M:%S %Y",
        "%a %b %d %H:%M:%S CET %Y",
        "00%y-%m-%d %H:%M",
        "%m/%d/00%y %H:%M",
        "%d/%m/2567 %H:%M",
    ],
)
def test_spellings(form):
    text, times = queue(lambda time: time.strftime(form), separator=";")
    log = read(text)
    assert (moments(log), log.clock, log.rows_skipped) == (times, True, 0)
    assert log.weekday == (3 if "%d" in form else None)


@pytest.mark.parametrize("unit", [None, "minutes"])
def test_numbers_that_never_reach_sixty_are_clock_times(unit):
    text, times = queue(lambda time: str(100 * time.hour + time.minute))
    log = read(text, unit=unit)
    assert moments(log) == times
    assert "read as clock times" in log.warnings[0]


def test_plain_numbers_stay_plain():
    text, times = queue(lambda time: str(60 * time.hour + time.minute))
    log = read(text)
    assert ((60 * np.array(moments(log))).tolist(), log.warnings) == (np.array(times).tolist(), ())


def test_dotted_dates_stay_dates():
    log = read("when,arrival,service_s\n13.03.24,09.02.35,5\n14.03.24,09.02.06,5\n")
    assert (log.arrival.tolist(), log.weekday) == ([32555, DAY + 32526], 2)


def test_dotted_dates_years_apart_are_told_by_their_name():
    log = read("Datum,arrival,service_s\n13.03.19,9:00,5\n13.03.24,9:00,5\n")
    assert np.diff(log.arrival) == (5 * 365 + 2) * DAY
