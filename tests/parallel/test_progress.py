"""Progress on a terminal and on a plain stream, with a clock that the tests move."""

import contextlib
import io
import re
import sys
import types

import pytest

from jaxqueue._parallel import progress
from jaxqueue._parallel.progress import Cancelled, Progress
from jaxqueue._parallel.workers import spread

HIDE_CURSOR, SHOW_CURSOR, ERASE_LINE = "\x1b[?25l", "\x1b[?25h", "\x1b[2K"


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """Its `now` is the time in seconds."""
    clock = types.SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(progress, "time", clock)
    return clock


@pytest.fixture
def as_stderr(monkeypatch):
    """Puts a stream in place of standard error. Pytest would undo that if it were done before the test."""
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "100")
    for name in ("FORCE_COLOR", "TTY_COMPATIBLE", "TTY_INTERACTIVE"):
        monkeypatch.delenv(name, raising=False)

    def use(stream):
        monkeypatch.setattr(sys, "stderr", stream)
        return stream

    return use


@pytest.mark.parametrize("kind", [Terminal, io.StringIO])
@pytest.mark.parametrize(("seconds", "shown"), [(1, True), (1000, False)])
def test_a_short_run_or_one_that_is_not_to_be_shown_prints_nothing(kind, seconds, shown, clock, as_stderr):
    stream = as_stderr(kind())
    with Progress("Working", 2, shown) as tracker:
        clock.now = seconds
        tracker.advance(1)
    assert stream.getvalue() == ""


def test_a_plain_stream_gets_a_line_every_fifteen_seconds_and_never_passes_100(clock, as_stderr):
    stream = as_stderr(io.StringIO())
    with Progress("Working", 10, True) as tracker:
        for _ in range(12):
            clock.now += 4
            tracker.advance(1)
    assert stream.getvalue() == "Working: 40%\nWorking: 80%\nWorking: 100%\n"


@pytest.mark.parametrize("is_interrupted", [False, True])
def test_a_terminal_gets_a_bar_that_is_erased_at_the_end(is_interrupted, clock, as_stderr, capsys):
    stream = as_stderr(Terminal())
    with contextlib.suppress(KeyboardInterrupt), Progress("Working", 4, True) as tracker:
        clock.now = 3
        tracker.advance(1)
        assert HIDE_CURSOR in stream.getvalue()
        tracker.advance(2)
        if is_interrupted:
            raise KeyboardInterrupt
    drawn, _, afterwards = stream.getvalue().rpartition(SHOW_CURSOR)
    assert "Working" in drawn
    assert re.findall(r"(\d+)%", drawn)[-1] == "75"
    assert afterwards.endswith(ERASE_LINE)
    assert sys.stderr is stream  # the bar redirects it while it is shown
    assert capsys.readouterr().out == ""


def test_a_job_that_reports_after_the_run_has_ended_is_cancelled():
    with Progress("Working", 1, False) as tracker:
        pass
    with pytest.raises(Cancelled):
        tracker.advance(0)


def test_each_job_is_an_equal_share_of_a_run(clock, as_stderr):
    def work(job, report):
        for _ in range(2):
            clock.now += 20
            report(0.5)
        return {}

    stream = as_stderr(io.StringIO())
    spread(work, range(2), request=None, label="Working", progress=True, one_by_one=True)
    assert stream.getvalue().splitlines() == [f"Working: {share}%" for share in (25, 50, 75, 100)]
