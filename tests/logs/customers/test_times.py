"""Dates, clocks and units."""

import pytest
from logs.reading import read, skipped
from numpy.testing import assert_allclose

DAY = 86400


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("Serv_time_sec", ["90", "45"]),
        ("Duration (min)", ["1.5", "0.75"]),
        ("serviceHours", ["0.025", "0.0125"]),
        ("duration_ms", ["90000", "45000"]),
        ("service time", ["0:01:30", "0:00:45"]),
        ("service (mm:ss)", ["1:30", "00:45"]),
        ("duration", ["1 min 30 s", "45s"]),
        ("run time", ["0-00:01:30", "00:00:45"]),
        ("duration", ["PT1M30S", "PT45S"]),
        ("duration", ["0 days 00:01:30", "0 days 00:00:45"]),
    ],
)
def test_durations(name, cells):
    log = read(f"arrival,{name}\n9:00,{cells[0]}\n9:05,{cells[1]}\n")
    assert_allclose(log.service, [90, 45])
    assert log.arrival.tolist() == [32400, 32700]
    assert log.wait is None


@pytest.mark.parametrize("cell", ["1h30", "1:30 h"])
def test_hours_and_minutes_that_state_their_unit(cell):
    assert read(f"arrival,duration\n9:00:07,{cell}\n").service == 5400


@pytest.mark.parametrize(("cell", "minutes"), [("1.5", 90), ("1:30", 90)])
def test_an_unstated_unit_is_asked_for(cell, minutes):
    text = f"arrival,duration\n9:00,{cell}\n"
    with pytest.raises(ValueError, match="--unit"):
        read(text)
    assert read(text, unit="min").service == minutes
    assert read(text, unit="hours").service == 60 * minutes


def test_two_fields_beside_arrivals_to_the_second_are_minutes_and_seconds():
    log = read("arrival,duration\n9:00:07,1:30\n")
    assert (log.service, log.columns["duration"]) == (90, "duration (mm:ss)")
    assert "--unit hours" in log.warnings[0]


def test_units_from_the_row_below_the_header():
    log = read("arrival,wait,service\nhh:mm,s,min\n9:00,30,2\n")
    assert (log.wait, log.service) == (30, 120)


def test_plain_numbers_keep_the_unit_of_the_arrivals():
    log = read("arrival_min,service_sec\n10,30\n12,90\n")
    assert (log.arrival.tolist(), log.service.tolist(), log.unit) == ([10, 12], [0.5, 1.5], "minutes")
    with pytest.raises(ValueError, match="--unit"):
        read("arrival,service_sec\n10,30\n")
    assert read("arrival,service_ms\n1700000000,500\n").service == 0.5


def test_decimal_hours_on_several_days():
    log = read("date,arrival_h,service_min\n2024-01-01,9.5,3\n2024-01-01,10,3\n2024-01-02,9.75,3\n")
    assert log.arrival.tolist() == [34200, 36000, DAY + 35100]


def test_spreadsheet_serial_numbers():
    rows = [f"{45365 + t / DAY:.9f},{45365 + (t + 20) / DAY:.9f}" for t in (32405, 32450, DAY + 7)]
    log = read("\n".join(["arrival,end", *rows]), start="arrival")
    assert (log.arrival.tolist(), log.service.tolist()) == ([32405, 32450, DAY + 7], [20] * 3)


@pytest.mark.parametrize(
    ("first", "second", "days"),
    [
        ("11/04/2022", "20/04/2022", 9),
        ("04/11/2022", "04/20/2022", 9),
        ("01.02.2024", "02.02.2024", 1),
        ("01/02/2024", "01/02/2024", 0),
        ("990131", "990201", 1),
        ("45365", "45367", 2),
        ("31 Dec 2023", "1 Jan 2024", 1),
        ("1", "3", 2),
        ("2024-01-01", "", 0),
    ],
)
def test_a_column_of_dates(first, second, days):
    log = read(f"date,arrival,service_s\n{first},9:00,5\n{second},10:00,5\n")
    assert log.arrival.tolist() == [32400, days * DAY + 36000]


def test_ambiguous_dates_are_asked_about():
    text = "arrival,service_s\n01/02/2024 0:30,5\n02/02/2024 0:30,5\n"
    with pytest.raises(ValueError, match="--date-order dmy or --date-order mdy"):
        read(text)
    assert read(text, date_order="dmy").arrival[1] == DAY + 1800
    assert read(text, date_order="mdy").arrival[1] == 31 * DAY + 1800


def test_the_end_may_have_its_own_date():
    log = read("arrival date,arrival time,wait_s,end date,end time\n2024-01-01,9:00,0,2024-01-03,9:00\n")
    assert log.service == 2 * DAY


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (1, 2, 0)])
def test_midnight_without_dates(order):
    rows = ["23:58,23:59,0:01", "23:59,0:01,0:04", "0:02,0:04,0:05"]
    log = read("\n".join(["arrival,start,end", *(rows[i] for i in order)]))
    assert (log.arrival - DAY).tolist() == [-120, -60, 120]
    assert (log.wait.tolist(), log.service.tolist(), log.warnings) == ([60, 120, 120], [120, 180, 60], ())


def test_days_without_dates_are_pointed_out():
    log = read("arrival,service_s\n" + "".join(f"{hour}:00,5\n" for hour in [9, 11, 13, 15, 17] * 2))
    assert "goes back at line 7" in log.warnings[0]


def test_a_change_of_the_clocks():
    stamps = "2024-10-27T02:58+02:00,2024-10-27T02:59+02:00,2024-10-27T02:01+01:00"
    log = read(f"arrival,start,end\n{stamps}\n")
    assert (log.arrival, log.wait, log.service) == (2 * 3600 + 58 * 60, 60, 120)


def test_seven_fractional_digits():
    log = read("arrival,service_s\n2023-11-16 18:17:03.9799601,1\n")
    assert log.arrival == pytest.approx(65823.9799601, abs=1e-9)


def test_a_duration_is_checked_against_start_and_end():
    text = "arrival,start,end,duration\n9:00:00,9:00:00,9:00:31,31\n9:01:00,9:00:59,9:01:40,41\n"
    text += "9:02:00,9:02:00,9:03:07,7\n"
    log = read(text)
    assert (log.service.tolist(), log.wait.tolist()) == ([31, 41, 7], [0, -1, 0])
    assert "disagrees with the end minus the start on line 4" in log.warnings[0]
    assert "negative on line 3" in log.warnings[1]
    assert read(text, start="start", end="end").service.tolist() == [31, 41, 67]


def test_a_duration_that_includes_the_wait_is_asked_about():
    text = "arrival,start,end,duration\n0,4,9,9\n1,9,12,11\n"
    with pytest.raises(ValueError, match="--duration or with --end"):
        read(text)
    assert read(text, end="end").service.tolist() == [5, 3]


def test_a_mistyped_hour():
    rows = [f"9:{m}:00,9:{m}:00,9:{m}:{m}" for m in range(20, 40)]
    rows[3], rows[5] = "9:23:00,9:23:00,10:23:23", "9:25:00,9:25:00,8:25:25"
    log = read("\n".join(["arrival,start,end", *rows]))
    assert skipped(log) == {"the service ends before it starts": [7]}
    assert "far longer than the others on line 5" in log.warnings[0]


def test_a_bad_date_is_blamed_on_its_column():
    log = read("date,arrival,service_s\n2024-01-01,9:00,4\n2024-13-45,9:00,4\n2024-01-02,9:00,4\n")
    assert skipped(log) == {"unreadable date": [3]}


def test_clock_times_and_plain_numbers_do_not_mix():
    with pytest.raises(ValueError, match="must be all clock times or all numbers"):
        read("arrival,start,out\n9:00,9:01,5\n9:10,9:12,7\n", end="out")


def test_an_end_that_is_always_blank_is_blamed():
    with pytest.raises(ValueError, match="every row was skipped: missing end"):
        read("arrival,service,end\n1,2,\n4,3,\n", end="end")


def test_a_duration_serves_where_no_row_has_an_end_to_check_it_by():
    log = read("arrival,start,end,service\n1,2,,2\n4,4,,3\n", end="end", duration="service")
    assert (log.service.tolist(), log.wait.tolist()) == ([2, 3], [1, 0])
