"""Those who were not served, and those of them who gave up."""

import numpy as np
import pytest
from logs.reading import read, skipped
from numpy.testing import assert_allclose, assert_array_equal


def test_only_those_who_gave_up_are_abandoned():
    log = read("""\
date,arrival,start,end,status,price
2024-03-14,9:00:00,9:00:00,9:05:00,served,3
,9:02:00,,9:04:30,Abandoned,4
,9:01:00,,,balked,3
,9:03:00,,,hung up,
,9:03:10,,9:03:20,cancelled,3
,9:03:20,,,waiting,3
,nine,,,abandoned,3
2024-03-15,9:00:00,9:00:10,9:05:00,served,3
""")
    assert skipped(log) == {"not served": [3, 4, 5, 6, 7, 8]}
    assert log.abandoned.line.tolist() == [4, 3, 5]
    assert log.abandoned.arrival.tolist() == [32460, 32520, 32580]
    assert_array_equal(log.abandoned.waited, [0, 150, np.nan])
    assert_array_equal(log.abandoned.price, [3, 4, np.nan])
    assert log.weekday == 3


def test_simmers_balkers_are_not_served():
    log = read("""\
name,start_time,end_time,activity_time,finished
a,1,3,2,TRUE
b,1.5,1.5,0,TRUE
c,2,2.75,0,FALSE
d,2.5,NA,NA,FALSE
""")
    assert (log.rows_used, skipped(log)) == (1, {"not served": [3, 4, 5]})
    assert_allclose([log.abandoned.arrival, log.abandoned.waited], [[1.5, 2], [0, 0.75]])
    assert log.abandoned.price is None


@pytest.mark.parametrize(
    ("name", "served", "gave_up"),
    [
        ("call_outcome", "AGENT", "HANG"),
        ("Visit Disposition", "Seen", "Left without being seen"),
        ("Estado de la llamada", "Atendida", "Abandonada"),
        ("Gesprächsstatus", "bedient", "aufgelegt"),
        ("what happened", "completed", "walked_out"),
        ("is_abandoned", "FALSE", "TRUE"),
        ("Reneged?", "", "x"),
    ],
)
def test_ways_to_mark_those_who_gave_up(name, served, gave_up):
    log = read(f"arrival,wait_s,service_s,{name}\n9:00,0,60,{served}\n9:01,25,0,{gave_up}\n")
    assert (log.rows_used, log.abandoned.arrival, log.abandoned.waited) == (1, 32460, 25)


@pytest.mark.parametrize(
    ("name", "served", "cell", "waited"),
    [
        ("q_exit", "15:00:10", "15:01:40", 40),
        ("abandoned at", "", "15:01:40", 40),
        ("time to abandon (s)", "", "40", 40),
        ("q_time", "10", "40", 40),
        ("wait_s", "10", "0", np.nan),
        ("note", "", "", np.nan),
    ],
)
def test_how_long_they_waited(name, served, cell, waited):
    rows = [f"15:00:00,15:00:10,15:02:00,AGENT,{served}", f"15:01:00,0:00:00,0:00:00,HANG,{cell}"]
    log = read("\n".join([f"q_start,ser_start,ser_exit,outcome,{name}", *rows]))
    assert_array_equal(log.abandoned.waited, [waited])


def test_a_time_of_giving_up_is_a_mark():
    log = read("arrival,start,end,abandon_time\n9:00,9:01,9:05,\n9:02,,,9:04\n9:03,,,\n")
    assert (log.abandoned.line, log.abandoned.waited, skipped(log)) == (3, 120, {"missing start": [3, 4]})


def test_one_may_really_come_at_midnight_and_give_up():
    log = read("arrival,start,end,status\n23:58,23:58,0:09,ok\n0:00,,0:02,abandoned\n0:03,0:09,0:12,ok\n")
    assert (log.abandoned.arrival, log.abandoned.waited, log.warnings) == (86400, 120, ())


def test_whoever_left_during_service_did_not_abandon_the_queue():
    log = read("arrival,start,end,status\n1,1,5,served\n2,5,6,abandoned\n")
    assert (log.abandoned, skipped(log)) == (None, {"not served": [3]})


def test_a_fault_among_those_who_gave_up_refuses_nothing():
    log = read('arrival,wait,service,price,status\n1,0,2,3,ok\n2,"1,250",x,"1,250",abandoned\n')
    assert (log.service, log.abandoned.arrival) == (2, 2)
    assert np.isnan([log.abandoned.waited, log.abandoned.price]).all()


@pytest.mark.parametrize("name", ["job_status", "render_status", "TaskState", "exitstatus", "verdict"])
def test_any_column_of_outcomes_is_noticed(name):
    log = read(f"arrival,service,{name}\n1,1,FAILED\n2,0,PENDING\n3,5,SUCCEED\n")
    assert (skipped(log), log.abandoned) == ({"not served": [3]}, None)
    assert f"--keep {name}=SUCCEED" in log.warnings[0]


def test_the_status_of_something_else_is_no_outcome():
    log = read("arrival,service,payment status,home state\n1,1,paid,Missouri\n2,1,pending,Ohio\n")
    assert (log.rows_used, log.warnings) == (2, ())


def test_a_flag_for_cancellations_skips_rows_that_did_not_give_up():
    log = read("arrival,service,cancelled\n1,2,no\n4,3,yes\n9,5,no\n")
    assert (skipped(log), log.abandoned) == ({"not served": [3]}, None)


def test_several_words_for_served_raise_no_warning():
    log = read("arrival,service,status\n1,2,served\n4,3,completed\n")
    assert (log.rows_used, log.warnings) == (2, ())
