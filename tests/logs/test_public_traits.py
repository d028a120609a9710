"""Traits of public logs that were once misread, each in a small file that is worked by hand."""

import numpy as np
import pytest
from logs.reading import read

import jaxqueue as jq

DAY, LATER = "2024-05-06", "2024-05-08"


@pytest.mark.parametrize(
    ("text", "waits", "services"),
    [
        ("Time,ASA (s),Talk time\n8:00:00,20,0:01:00\n8:05:00,40,0:03:00", [20, 40], [60, 180]),
        ("Time,Time to answer,Duration\n8:00:00,0:00:20,0:01:00", [20], [60]),
        ("Answered,Started,Ended\n8:00:10,8:00:00,8:01:00\n8:06:00,8:05:00,8:09:00", [10, 60], [50, 180]),
        ("chat_started,chat_accepted,chat_ended\n8:00:00,8:00:10,8:01:00", [10], [50]),
        (f"Start,Parking time\n{DAY} 8:00,0:30:00\n{DAY} 9:00,2:00:00", None, [1800, 7200]),
        (f"Arrival,Wash time (min)\n{DAY} 8:00,4\n{DAY} 9:00,6", None, [240, 360]),
        (
            "Arrival,End,Wait,Service\n8:00:30,8:30:30,0:10,0:20\n9:00:10,10:10:10,0:05,1:05",
            [600, 300],
            [1200, 3900],
        ),
        ("Arrival,End,Wait,Service\n8:00:00,8:00:30,0:10,0:20\n9:00:00,9:01:10,0:05,1:05", [10, 5], [20, 65]),
        ("Arrival,End,Wait,Service\n8:00,8:30,10,20\n9:00,10:10,5,65", [600, 300], [1200, 3900]),
        (
            f"Day,Arrival,Start,End\nMon,8:00,{DAY} 8:02,{DAY} 8:05\nWed,9:00,{LATER} 9:00,{LATER} 9:01",
            [120, 0],
            [180, 60],
        ),
        (
            f"Day,Arrival,Start,End\n1,8:00,{DAY} 8:02,{DAY} 8:05\n3,9:00,{LATER} 9:00,{LATER} 9:01",
            [120, 0],
            [180, 60],
        ),
        (f"Start,End\n45418.25,{DAY} 6:30\n{DAY} 11:00,45418.5", None, [1800, 3600]),
    ],
)
def test_waits_and_services(text, waits, services):
    log = read(text)
    assert log.wait == pytest.approx(waits)
    assert log.service == pytest.approx(services)


def test_waits_of_years_are_pointed_out_even_if_all_are():
    log = read(
        "Arrival,Start,End\n" + "".join(f"2014-05-0{n} 8:00,{DAY} {n}:00,{DAY} {n}:30\n" for n in (1, 2))
    )
    assert any("The wait is up to 3,658 days" in warning for warning in log.warnings)


def test_a_row_with_no_price_is_a_customer_whose_price_is_unknown():
    log = read("Start,End,Fee\n8:00,8:10,2\n9:00,9:30,\n10:00,10:20,4")
    np.testing.assert_array_equal(log.price, [2, np.nan, 4])
    assert log.warnings == ("There is no price on line 3; write 0 if it was free.",)
    with pytest.raises(ValueError, match="holds no price"):
        read("Start,End,Fee\n8:00,8:10,\n9:00,9:30,", price_column="Fee")


def test_a_currency_names_the_price_and_a_time_does_not():
    assert read("Start,End,ChargeHrs,EUR\n8:00,9:00,1,2\n9:00,9:30,0.5,1").price.tolist() == [2, 1]
    assert not read("Start,End,Charge time (h),Note\n8:00,9:00,1,a\n9:00,9:30,0.5,b").warnings


@pytest.mark.parametrize(
    "row",
    [
        ",,1,rejected",
        ",,1,Turned away",
        ",,,No free charger",
        ",,,all lines busy",
        "blocked,,,",
        ",,no server,",
        ",,none free,",
        ",,,Customer turned away",
    ],
)
def test_a_customer_who_was_turned_away_is_lost_and_not_missing(row):
    log = read(f"Arrival,Start,End,Server,Status\n8:00,8:00,8:30,1,done\n8:10,{row}\n9:00,9:00,9:20,1,done")
    assert (log.abandoned.line.tolist(), log.abandoned.waited.tolist()) == ([3], [0])
    assert list(log.skipped) == ["not served"]


@pytest.mark.filterwarnings("ignore::jaxqueue.QueueWarning")
def test_fit_and_advise_take_the_readers_keywords(tmp_path):
    (file := tmp_path / "log.csv").write_text("Arrival,Duration,Lane\n1,2,a\n5,4,b\n9,6,a")
    assert jq.fit(file, keep={"Lane": "a"}, unit="minutes").mean_service == 4
    with pytest.raises(ValueError, match="no row has Lane='c'"):
        jq.advise(file, keep={"Lane": "c"}, method="blind", bounds=(1, 9))
    with pytest.raises(TypeError, match="'server'"):
        jq.fit(file, server=2)
    with pytest.raises(ValueError, match="Give it to read_log"):
        jq.fit(jq.read_log(file), unit="minutes")


def test_a_full_wash_is_no_full_house():
    log = read("Arrival,Start,End,Service,full\n8:00,8:00,8:30,Full,1\n8:10,,,Full,1\n9:00,9:00,9:20,Mini,0")
    assert (log.rows_used, log.abandoned) == (2, None)
