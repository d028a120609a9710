"""The advice in a message works when it is followed, and no message carries control characters."""

import re
import shlex
from datetime import time

import polars as pl
import pytest
from logs.reading import queue, read, workbook

from jaxqueue._cli import reading
from jaxqueue._logs.read import read_log

OPTION = r"--[a-z-]+ (?:'[^']*'|[^\s;]+(?<![,.])|[,.])"
UNDATED = [["arrival", "service_s"], [time(9), 5], [time(10), 7]]


def said(path, flags):
    """The log that is read with these flags, or None; and the refusal or the first warning."""
    words = shlex.split(flags)
    options = {"keep": [], "sheet": []}
    for flag, value in zip(words[::2], words[1::2], strict=True):
        name = flag[2:].replace("-", "_")
        options[name] = [*options[name], value] if name in ("keep", "sheet") else value
    try:
        log = reading.read(path, **options)
    except ValueError as error:
        return None, str(error)
    return log, "".join(log.warnings[:1])


@pytest.mark.parametrize(
    ("content", "services"),
    [
        ("arrival,service,call status\n1,2,it failed\n2,3,well done\n", [[2]]),
        ("arrival,service,Job Status\n1,2,timed out\n2,3,completed OK\n", [[3]]),
        ("arrival,service,amount paid,payment\n1,2,3,card\n", [[2]]),
        ("start_time,end_time,activity_time,resource\n1,3,2,front desk\n1,4,3,bar\n", [[2]]),
        ("arrival,service_s\n01/02/2024 9:00,5\n02/02/2024 9:00,6\n", [[5, 6], [5, 6]]),
        ("arrival;service\n1;1,250\n", [[1250], [1.25]]),
        (workbook({"A": [["arrival", "service"], [0.5, "1,250"]]}), [[1250], [1.25]]),
        ("arrival,duration\n9:00,1:30\n", [[90], [5400]]),
        ("arrival,duration\n9:00:01,1:30\n", [[5400]]),
        ("arrival,duration\n9:00,2\n", [[2]]),
        ("arrival,service_s\n10,2\n", [[2]]),
        ("rang in,booked,start,end\n8:58,8:50,9:00,9:05\n", [[300], [300]]),
        ("arrival,seen by,paid at,end\n9:00,9:02,9:06,9:05\n", [[180], [300]]),
        (workbook({"Till A": UNDATED, "Till B": UNDATED}), [[5, 7], [5, 7, 5, 7]]),
        (workbook({"Mon day": UNDATED, "Tue": [["arrival", "service_min"], *UNDATED[1:]]}), [[5, 7]]),
    ],
    ids=lambda value: "workbook" if isinstance(value, bytes) else None,
)
def test_options_that_are_spelled_out_work_as_they_are(content, services, tmp_path):
    path = tmp_path / "log"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    _, message = said(path, "")
    choices = re.findall(rf"{OPTION}(?: {OPTION})*", message)
    results = [said(path, choice) for choice in choices]
    assert [log and log.service.tolist() for log, _ in results] == services, results
    assert message not in [later for _, later in results]


@pytest.mark.parametrize(
    ("text", "steps", "service"),
    [
        ("arrival,joined,service\n1,2,3\n", ["--arrival joined"], 3),
        ("arrival,service,price,fee\n1,2,3,4\n", ["--price-column fee"], 2),
        ("; jobs\n1 5 7\n", ["--arrival 'column 2'", "--duration 'column 3'"], 7),
        ("a,b,c,d\n9:00,9:01,9:05,9:09\n", ["--arrival a", "--start b --end c"], 240),
        ("arrival,start,end,duration\n0,4,9,9\n", ["--end end"], 5),
        ("arrival,start,end,duration\n0,4,9,9\n", ["--duration duration"], 9),
        ("arrival,departure,idle\n10,19,4\n", ["--wait idle"], 5),
        ("p,q,arrival,service_s\n2024-01-01,2024-01-02,9:00,5\n", ["--date p"], 5),
    ],
)
def test_options_that_are_named_lead_to_the_log(text, steps, service, tmp_path):
    path = tmp_path / "log"
    path.write_text(text)
    for done, step in enumerate(steps):
        assert set(re.findall(r"--[a-z-]+", step)) <= set(
            re.findall(r"--[a-z-]+", said(path, " ".join(steps[:done]))[1])
        )
    assert said(path, " ".join(steps))[0].service == service


def test_advice_to_rename_a_column():
    def without_colon(time):
        return str(100 * time.hour + time.minute)

    text = "arrival,start,end\n941,941,952\n948,952,1003\n1001,1003,1014\n"
    assert "add hhmm to a name" in read(text).warnings[0]
    assert read(text.replace("arrival", "arrival hhmm")).service.tolist() == [660] * 3
    text, _ = queue(without_colon)
    name = re.search(r"as in '(.*)'", read(text).warnings[0])[1]
    log = read(text.replace("arrival", name))
    assert (log.arrival[0], log.unit, log.clock) == (900, "minutes", False)


def test_advice_to_add_a_column():
    rows = [f"Monday,{hour}:00,5" for hour in (9, 12, 15, 17)] + ["Tuesday,9:00,5"]
    rows = rows[:4] + rows
    assert "add a column 'date' or 'week'" in read("\n".join(["day,arrival,service_s", *rows])).warnings[0]
    log = read(
        "\n".join(["day,arrival,service_s,week", *(f"{row},{1 + (n > 3)}" for n, row in enumerate(rows))])
    )
    assert ((log.arrival // 86400).tolist(), log.warnings) == ([0] * 4 + [7] * 4 + [8], ())


def test_control_characters_reach_nothing_that_is_printed(tmp_path):
    bad = "\x1b[~\x9b\u202e\x7f"
    cells = {f"arrival{bad}": [1, 2, 3], f"service{bad}": ["1", "2", bad], "lane": [bad] * 3}
    cells |= {f"status{bad}": [f"a{bad}", "b", "b"]}
    frame, path = pl.DataFrame(cells), tmp_path / "log"
    rows = [frame.columns, *frame.rows()]
    logs = [
        read_log(frame),
        read(frame.write_csv()),
        read(workbook({"\x9ba": rows, "b": rows}), sheet="*", unit="s"),
    ]
    printed = [text for log in logs for text in (reading.summary(path, log), *log.warnings, *log.server)]
    for options in ({"keep": {"lane": "x"}}, {"duration": "lane"}, {"end": "x"}):
        with pytest.raises(ValueError, match="--") as refusal:
            read_log(frame, **options)
        printed.append(str(refusal.value))
    assert "".join(printed).replace("\n", "").isprintable()
    assert read_log(frame, keep={f"status{bad}": f"a{bad}"}).rows_used == 1
