"""Cells that look like times but stand for none."""

import pytest
from logs.reading import queue, read, skipped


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


def test_a_lone_arrival_at_midnight_is_pointed_out():
    rows = [f"2024-03-14 {hour}:00,5" for hour in [*range(8, 19), 0]]
    assert "exactly midnight on line 13" in read("\n".join(["arrival,service_s", *rows])).warnings[0]


def test_a_midnight_among_late_arrivals_is_real():
    rows = [f"2024-03-14 {hour}:00,5" for hour in range(12, 24)]
    log = read("\n".join(["arrival,service_s", *rows, "2024-03-15 00:00,5"]))
    assert (log.rows_used, log.warnings) == (13, ())


def test_a_few_rows_do_not_show_that_a_midnight_is_odd():
    assert read("arrival,service_s\n2024-03-14 00:00,5\n2024-03-14 09:00,5\n").warnings == ()
