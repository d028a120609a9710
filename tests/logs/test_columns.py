"""Which columns and rows are taken."""

import pytest
from logs.reading import read, skipped

CALLS = """\
date\tvru_exit\toutcome\tser_start\tser_exit\tser_time\tserver\ttype
990101\t7:00:10\tAGENT\t7:00:20\t7:01:20\t60\tANAT\tPS
990101\t7:00:30\tHANG\t0:00:00\t0:00:00\t0\tNO_SERVER\tPS
990101\t7:00:40\tAGENT\t7:01:20\t7:01:50\t30\tANAT\tNW
990102\t7:00:50\tAGENT\t7:01:50\tNA\tNA\tANAT\tPS
"""


@pytest.mark.parametrize(
    "text",
    [
        "arrival,start,end\n1,3,8\n",
        "arrival,wait,service\n1,2,5\n",
        "arrival,wait,departure\n1,2,8\n",
        "arrival,duration,end\n1,5,8\n",
        "ArrivalTime,ServiceStart,ServiceTime\n1,3,5\n",
        "size at arrival,interarrival time,arrived at,time in queue,service type,service\n7,9,1,2,4,5\n",
    ],
)
def test_any_sufficient_columns(text):
    log = read(text)
    assert (log.arrival, log.wait, log.service) == (1, 2, 5)


def test_ties_are_in_order_of_service_and_then_of_the_file():
    assert read("arrival,start,end\n2,9,10\n1,5,6\n1,3,4\n1,5,7\n").line.tolist() == [4, 3, 5, 2]


def test_misleading_names():
    log = read(
        "startTime,arrive,service time,PayTime,leave\n9,9:00:00,9:00:10,9:00:30,9:00:40\n",
        start="service time",
    )
    assert (log.wait, log.service, log.price) == (10, 30, None)
    assert read("arrival,service time,end\n9:00:00,9:00:10,9:00:40\n").service == 30


def test_unknown_names_are_told_by_the_order_of_their_times():
    log = read("c,a,b\n9:00:40,9:00:00,9:00:10\n9:02:00,9:01:00,9:01:00\n")
    assert [log.columns[role][0] for role in ("arrival", "start", "end")] == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (
            "TIMESTAMP,Tokens\n2023-11-16 18:17:03,48\n",
            {},
            "no service time was found.*'TIMESTAMP', 'Tokens'",
        ),
        ("a,b,c\n0:00:30,9:00:00,9:00:30\n0:00:40,9:05:00,9:05:40\n", {}, "no arrival time"),
        ("arrival,joined,service\n1,2,3\n", {}, "'arrival', 'joined'; choose one with --arrival"),
        ("arrival,service,price,fee\n1,2,3,4\n", {}, "--price-column"),
        ("arrival,service\n1,2\n", {"duration": "length"}, "--duration: there is no column 'length'"),
        ("arrival,service,who\n1,2,Ann\n", {"duration": "who"}, "'Ann' on line 2"),
        ("day,service_s\n2024-01-01,2\n", {"arrival": "day"}, "--date"),
        ("arrival,service\n1,2\n", {"keep": {"service": 3}}, "its values are '2'"),
        ("arrival,service\n1,2\n", {"unit": "weeks"}, "--unit must be"),
        ("arrival,service\n1,2\n", {"sheet": "Monday"}, "--sheet is for workbooks"),
    ],
)
def test_refusals_name_the_way_out(text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_a_possible_price_is_pointed_out():
    text = "arrival,service,amount\n1,2,€3\n"
    assert "--price-column" in read(text).warnings[0]
    assert read(text, price_column="Amount").price == 3


@pytest.mark.parametrize("text", [CALLS, CALLS.replace("outcome", "x")])
def test_abandoned_and_unfinished_calls(text):
    log = read(text, arrival="vru_exit")
    assert (log.service.tolist(), log.wait.tolist()) == ([60, 30], [10, 40])
    assert skipped(log) == {"not served": [3], "missing ser_time": [5]}


def test_keep():
    log = read(CALLS, arrival="vru_exit", keep={"Type": "ps", "date": [990101]})
    assert skipped(log) == {"left out by --keep type": [4], "left out by --keep date": [5], "not served": [3]}


def test_unknown_outcomes_are_pointed_out():
    assert "--keep status=A" in read("arrival,service,status\n1,2,A\n2,3,B\n").warnings[0]


def test_simmer_records():
    text = """\
"","name","start_time","end_time","activity_time","finished","replication"
"1","customer0",0.1,0.3,0.2,TRUE,1
"2","customer2",0.25,0.28,0,FALSE,1
"3","customer1",0.2,1.3,1,TRUE,1
"4","customer0",0.5,1.5,1,TRUE,2
"""
    with pytest.raises(ValueError, match="--keep replication=1"):
        read(text)
    log = read(text, keep={"replication": "1"})
    assert (log.arrival.tolist(), log.service.tolist()) == ([0.1, 0.2], [0.2, 1])
    assert log.wait.tolist() == [0, pytest.approx(0.1)]
    assert skipped(log)["not served"] == [3]


def test_the_time_between_arrivals_is_no_arrival():
    assert read("inter arrival time,arrival time,service\n3,3,1\n2,5,1\n").arrival.tolist() == [3, 5]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "served"}, "keep must map"),
        ({"date_order": "dym"}, "one of dmy"),
        ({"decimal": ";"}, "--decimal must"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        read("arrival,service\n1,2\n", **options)
