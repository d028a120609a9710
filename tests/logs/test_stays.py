"""Logs of stays: a start and an end, perhaps with a rounded length."""

import datetime

import numpy as np
import pytest
from logs.reading import read
from numpy.testing import assert_allclose

DAY = datetime.datetime(2024, 3, 14)


@pytest.mark.parametrize(
    "header",
    ["Start time,End time", "Time in,Time out", "Entrada,Salida", "Von,Bis", "Plug in,Unplugged", "p,q"],
)
def test_a_start_and_an_end_are_a_log(header):
    log = read(f"{header}\n9:00,9:05\n9:02,9:30\n")
    assert (log.arrival.tolist(), log.service.tolist()) == ([32400, 32520], [300, 1680])
    assert (log.wait, log.arrival_is_start, log.abandoned, log.weekday) == (None, True, None, None)


@pytest.mark.parametrize(
    "text",
    [
        "Date in,Time in,Date out,Time out\n2024-03-14,9:00,2024-03-16,9:00\n",
        "Start Date,Start Time,End Date,End Time\n14/03/2024,9:00,16/03/2024,9:00\n",
        "id,start,end,duration\n1,2024-03-14 9:00,2024-03-16 9:00,48:00:00\n",
        "created,ended,startTime,endTime\n0024-03-14 9:00,0024-03-16 9:00,9,9\n",
        "connected,done charging,disconnected\n2024-03-14 9:00,2024-03-14 12:00,2024-03-16 9:00\n",
        "start,duration_h\n2024-03-14 9:00,48\n",
    ],
)
def test_stays_of_days(text):
    log = read(text)
    assert (log.arrival, log.service, log.wait, log.weekday) == (32400, 172800, None, 3)
    assert log.arrival_is_start


def test_a_wait_gives_the_arrival():
    log = read("start,end,wait_s\n9:00,9:05,30\n")
    assert (log.arrival, log.wait, log.service, log.arrival_is_start) == (32370, 30, 300, False)


def test_a_stay_may_include_a_wait():
    assert "if that includes a wait" in read("arrival,departure\n1,3\n").warnings[0]
    log = read("arrival,departure\n1,3\n", start="arrival")
    assert (log.wait, log.arrival_is_start, log.warnings) == (0, False, ())


def test_an_arrival_that_cannot_be_read_is_not_passed_over():
    with pytest.raises(ValueError, match=r"no arrival time.*the cells of 'arrival'"):
        read("arrival,start,end\n8~55,9:00,9:05\n")


def stays(form, unit, step, round_off=np.round, waits=0):
    """A log with its times written in `form` and its durations rounded to `step`, and the true durations."""
    random = np.random.default_rng(0)
    arrival, service = 30_000 + np.cumsum(random.exponential(600, 40)), 100 + random.exponential(5000, 40)
    written = round_off(service / {"s": 1, "min": 60, "h": 3600}[unit] / step) * step
    rows = [
        [
            *((DAY + datetime.timedelta(seconds=t)).strftime(f"%Y-%m-%d {form}") for t in times),
            f"{length:.6f}",
        ]
        for *times, length in zip(arrival, arrival + waits + service, written, strict=True)
    ]
    return "\n".join([f"arrival,end,duration_{unit}", *map(",".join, rows)]), service


@pytest.mark.parametrize(
    "rounding",
    [
        ("%H:%M", "h", 1e-5),
        ("%H:%M", "min", 1),
        ("%H:%M:%S", "s", 0.001),
        ("%H:%M:%S", "min", 1, np.floor),
        ("%H:%M:%S", "min", 1, np.ceil),
        ("%H:%M:%S", "h", 0.01),
    ],
)
def test_rounding_is_no_wait(rounding):
    text, service = stays(*rounding)
    log = read(text)
    assert not log.wait.any()
    assert len(log.warnings) == 1
    assert_allclose(np.sort(log.service), np.sort(service), atol=60)


@pytest.mark.parametrize("waits", [45, np.arange(40) % 4 // 3 * 400])
def test_waits_are_not_taken_for_rounding(waits):
    log = read(stays("%H:%M", "h", 1e-5, waits=waits)[0])
    assert log.wait.min() >= 0
    assert log.wait.mean() == pytest.approx(np.mean(waits), abs=15)


@pytest.mark.parametrize(
    "hours", [[1, 2, 2200], [1, 1, 2, 2, 3, 2200, 2200, 2300], [1] * 9 + [2**n for n in range(12)]]
)
def test_a_stay_of_months_is_pointed_out(hours):
    rows = [f"2024-03-14 9:{row:02},{length}" for row, length in enumerate(hours)]
    warning, *_ = read("\n".join(["start,duration_h", *rows])).warnings
    assert "far longer than the others" in warning
    assert f"up to {max(hours) / 24:.0f} days" in warning


def test_a_ticket_number_is_no_arrival():
    rows = [f"{100 + 10 * row},{101 + 10 * row},{105 + 10 * row}" for row in range(5)]
    assert read("\n".join(["ticket,start,end", *rows])).arrival_is_start
    with pytest.raises(ValueError, match="give --arrival x if that is it"):
        read("\n".join(["x,start,end", *rows]))
