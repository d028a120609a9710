"""Clock times in unusual spellings, weekdays, time zones and placeholders."""

import numpy as np
import pytest
from logs.reading import moments, queue, read, skipped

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


@pytest.mark.parametrize(
    ("name", "cells", "days", "weekday"),
    [
        ("DayOfWeek", ["Monday", "Tuesday"], [0, 1], 0),
        ("Wochentag", ["Sa.", "So.", "Mo."], [0, 1, 2], 5),
        ("x", ["sexta-feira", "Terça-feira"], [0, 4], 4),
        ("día", ["Miércoles"], [0], 2),
        ("day", ["Thu", "Fri", "Thu"], [0, 1, 7], 3),
        ("weekday", ["6", "7", "1", "6"], [0, 1, 2, 7], None),
        ("week,day", ["1,Fri", "2,Fri", "2,Mon"], [0, 3, 7], 4),
        ("day", ["Day 1", "Day 3"], [0, 2], None),
        ("date", ["30 March", "2 April"], [0, 3], None),
        ("date", ["30/03", "02/04"], [0, 3], None),
        ("date", ["01/02/2024"], [0], None),
        ("weekday,date", ["Mon,2024-03-11", "Mon,2024-03-18"], [0, 7], 0),
    ],
)
def test_days_without_a_full_date(name, cells, days, weekday):
    rows = [f"{cell},{hour}:00,5" for cell in cells for hour in (9, 10)]
    for order in (rows, rows[::-1]):
        log = read("\n".join([f"{name},arrival,service_s", *order]))
        assert log.arrival.tolist() == [DAY * day + 3600 * hour for day in days for hour in (9, 10)]
        assert log.weekday == weekday


@pytest.mark.parametrize("zones", [("+01:00", "+02:00"), (" CET", " CEST")])
def test_times_of_day_follow_a_change_of_the_clocks_overnight(zones):
    rows = [f"2024-03-{day}T09:00{zone},5" for day, zone in zip((30, 31), zones, strict=True)]
    log = read("\n".join(["arrival,service_s", *rows]))
    assert (log.arrival.tolist(), log.warnings) == ([32400, DAY + 32400], ())


def test_a_change_of_the_clocks_in_an_open_queue_keeps_the_gaps():
    log = read("arrival,service_s\n2024-10-27T02:59+02:00,5\n2024-10-27T02:01+01:00,5\n")
    assert np.diff(log.arrival) == 120
    assert "clocks change while the queue is open, at line 3" in log.warnings[0]


def with_cells(text, column, rows, cell):
    lines = [line.split(",") for line in text.splitlines()]
    for row in rows:
        lines[row + 1][column] = cell
    return "\n".join(map(",".join, lines))


PLACEHOLDERS = [
    ("%H:%M:%S", "0:00:00"),
    ("%I:%M %p", "12:00 AM"),
    ("%H.%M.%S", "00.00.00"),
    ("%H%M", "0000"),
    ("%Y-%m-%d %H:%M", "2024-03-14 00:00"),
    ("%Y-%m-%d %H:%M", "1970-01-01 01:00"),
    ("%Y-%m-%d %H:%M", "0000-00-00 00:00:00"),
    ("%d/%m/%Y %H:%M", "31/12/9999"),
    (None, "0"),
]


@pytest.mark.parametrize(
    ("form", "cell"), [PLACEHOLDERS[0], *(pytest.param(*p, marks=pytest.mark.slow) for p in PLACEHOLDERS[1:])]
)
def test_placeholders(form, cell):
    text, times = queue(lambda time: time.strftime(form) if form else f"{time.timestamp():.0f}")
    at_once = [row for row, (arrival, start, _) in enumerate(times) if arrival == start]
    never_queued = with_cells(text, 0, at_once, cell)
    log = read(never_queued.replace("arrival", "queue start"))
    assert log.wait.tolist() == [start - arrival for arrival, start, _ in times]
    assert "served at once" in log.warnings[0]
    with pytest.raises(ValueError, match="replace that placeholder"):
        read(never_queued)
    for column, name in enumerate(["arrival", "start", "end"]):
        assert skipped(read(with_cells(text, column, [3, 28], cell))) == {f"missing {name}": [5, 30]}


def test_a_real_midnight_is_no_placeholder():
    rows = ["23:50,23:55,0:00", "23:56,0:00,0:04", "0:00,0:04,0:09", "0:00,0:09,0:10", "0:07,0:10,0:15"]
    log = read("\n".join(["queue start,start,end", *rows]))
    assert (log.wait.tolist(), log.warnings) == ([300, 240, 240, 540, 180], ())
    batch = read("arrival,start,end\n0,0,50\n0,50,90\n0,90,99\n100,100,101\n102,102,103\n")
    assert (batch.wait.tolist(), batch.warnings) == ([0, 50, 90, 0, 0], ())


def test_placeholders_with_no_real_wait_to_compare():
    assert read("queue start,start,end\n0:00,9:00,9:01\n0:00,9:05,9:06\n").wait.tolist() == [0, 0]
    assert skipped(read("arrival,service_s\n9:00,5\n0:00,5\n9:10,5\n")) == {"missing arrival": [3]}


def test_names_and_codes_are_no_weekdays():
    log = read("who,sex,arrival,service_s\nSam,M,9:00,5\nDom,F,9:10,5\nMo,F,9:20,5\n")
    assert (log.arrival.tolist(), log.weekday) == ([32400, 33000, 33600], None)


def test_a_lone_arrival_at_midnight_is_pointed_out():
    rows = [f"2024-03-14 {hour}:00,5" for hour in [*range(8, 19), 0]]
    assert "exactly midnight on line 13" in read("\n".join(["arrival,service_s", *rows])).warnings[0]
