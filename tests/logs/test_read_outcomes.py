"""Those who were not served, and those of them who gave up."""

import numpy as np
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


def test_a_start_and_an_end_are_a_log():
    for names in ("start,end", "time in,time out"):
        log = read(f"{names}\n9:00,9:05\n")
        assert (log.arrival, log.service, log.wait, log.arrival_is_start) == (32400, 300, None, True)
        assert (log.abandoned, log.weekday) == (None, None)
