"""Times on one axis: partial dates, weekdays, midnights and time zones."""

import numpy as np
import pytest
from logs.reading import read

DAY = 86400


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


def test_names_and_codes_are_no_weekdays():
    log = read("who,sex,arrival,service_s\nSam,M,9:00,5\nDom,F,9:10,5\nMo,F,9:20,5\n")
    assert (log.arrival.tolist(), log.weekday) == ([32400, 33000, 33600], None)


@pytest.mark.parametrize(
    "names",
    [
        "Monday Wednesday Saturday Sunday",
        "Montag Mittwoch Samstag Sonntag",
        "lunes miércoles sábado domingo",
        "lundi mercredi samedi dimanche",
        "lunedì mercoledì sabato domenica",
        "segunda-feira quarta-feira sábado domingo",
        "maandag woensdag zaterdag zondag",
        "måndag onsdag lördag söndag",
        "mandag onsdag lørdag søndag",
        "maanantai keskiviikko lauantai sunnuntai",
        "poniedziałek środa sobota niedziela",
        "Pazartesi Çarşamba Cumartesi Pazar",
        "Senin Rabu Sabtu Minggu",
        "Понедельник Среда Суббота Воскресенье",
        "Пн Ср Сб Вс",
        "月曜日 水曜日 土曜日 日曜日",
        "月 水 土 日",
        "星期一 星期三 星期六 星期日",
        "周一 周三 周六 周日",
    ],
)
def test_weekdays_in_other_languages(names):
    log = read("\n".join(["x,arrival,service_s", *(f"{name},9:00,5" for name in names.split())]))
    assert ((log.arrival // DAY).tolist(), log.weekday, log.warnings) == ([0, 2, 5, 6], 0, ())


def on_weekdays(*rows):
    return read("\n".join(["weekday,arrival,service_s", *(f"{row}:00,5" for row in rows)]))


def test_shuffled_weekdays_are_one_week():
    log = on_weekdays("Tue,9", "Mon,10", "Tue,11", "Mon,9")
    assert (log.arrival / 3600).tolist() == [9, 10, 33, 35]
    assert "read as one week" in log.warnings[0]


def test_weekdays_in_alphabetical_order_are_one_week():
    log = on_weekdays("Fri,9", "Fri,10", "Mon,9", "Mon,10", "Thu,9", "Thu,10", "Tue,9", "Tue,10")
    assert ((log.arrival[::2] // DAY).tolist(), log.weekday, log.warnings) == ([0, 1, 3, 4], 0, ())


def test_weekdays_of_only_the_unserved_date_nobody():
    with pytest.raises(ValueError, match="cannot read"):
        read(
            "day,arrival,service_s,status\nMon,9:00,,cancelled\nTue,9:00,,cancelled\nx,9:05,5,served\n",
            date="day",
        )


def test_shuffled_times_around_the_clock_are_one_day():
    hours = [12, 23, 1, 14, 3, 13, 2, 11]
    log = read("\n".join(["arrival,service_s", *(f"{hour}:00,5" for hour in hours)]))
    assert (log.arrival / 3600).tolist() == sorted(hours)
    assert "read as one day" in log.warnings[0]


def test_ambiguous_dates_without_a_year_are_quoted_as_written():
    text = "date,arrival,service_s\n01/02,9:00,5\n01/03,9:00,5\n"
    with pytest.raises(ValueError, match="dates such as '01/02' can be read day first or month first"):
        read(text)
    assert np.diff(read(text, date_order="mdy").arrival) == DAY


def test_a_long_note_with_three_numbers_is_no_date():
    note = "asked for bay {} and then for 2 more towels and 12 tokens"
    log = read(f"note,arrival,service_s\n{note.format(1)},9:00,5\n{note.format(3)},9:10,5\n")
    assert log.arrival.tolist() == [32400, 33000]


def test_a_whole_day_in_order_is_said_to_run_through_midnight():
    hours = [12, 18, 23, 4, 10, 13]
    log = read("\n".join(["arrival,service_s", *(f"{hour}:00,5" for hour in hours)]))
    assert (log.arrival / 3600).tolist() == [12, 18, 23, 28, 34, 37]
    assert "running through midnight" in log.warnings[0]
