"""What the tests of the reader share: one small log, worked by hand."""

import tempfile
from pathlib import Path

from numpy.testing import assert_allclose

from jaxqueue._logs.read import read_log

CLEAN = """\
id,arrival,start,end,price,lane
1,2024-03-14 09:00:05,2024-03-14 09:00:05,2024-03-14 09:01:35,2.5,é
2,2024-03-14 09:00:50,2024-03-14 09:01:35,2024-03-14 09:02:05,2.5,b
3,2024-03-14 13:10:00,2024-03-14 13:10:00,2024-03-14 13:12:00,3.75,é
4,2024-03-15 09:00:00,2024-03-15 09:00:15,2024-03-15 09:01:00,1200.5,b
"""
ARRIVAL = [32405, 32450, 47400, 118800]
WAIT = [0, 45, 0, 15]
SERVICE = [90, 30, 120, 45]
PRICE = [2.5, 2.5, 3.75, 1200.5]


def read(content, **options):
    """Read text or bytes as a file."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log [1].csv")
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log(path, **options)


def skipped(log):
    return {reason: lines.tolist() for reason, lines in log.skipped.items()}


def assert_clean(log):
    assert_allclose(log.arrival, ARRIVAL)
    assert_allclose(log.wait, WAIT)
    assert_allclose(log.service, SERVICE)
    assert_allclose(log.price, PRICE)
    assert log.server.tolist() == ["é", "b", "é", "b"]
    assert (log.clock, log.unit, log.warnings) == (True, "seconds", ())
