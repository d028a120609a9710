"""What the tests of the reader share: one small log, worked by hand."""

import datetime
import io
import tempfile
import zipfile
from pathlib import Path

import xlsxwriter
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


def zipped(files):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, contents in files.items():
            archive.writestr(name, contents)
    return data.getvalue()


def workbook(sheets, strays=(), **options):
    """An Excel file whose tables start in column B. `strays` are addresses of cells on the last sheet."""
    formats = {datetime.datetime: "dd/mm/yy hh:mm", datetime.date: "dd/mm/yy", datetime.time: "hh:mm:ss"}
    formats[datetime.timedelta] = "[h]:mm:ss"
    data = io.BytesIO()
    with xlsxwriter.Workbook(data, options) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for r, row in enumerate(rows):
                for c, cell in enumerate(row):
                    form = book.add_format({"num_format": formats.get(type(cell), "General")})
                    is_length = isinstance(cell, datetime.timedelta)
                    sheet.write(r, c + 1, cell / datetime.timedelta(days=1) if is_length else cell, form)
            sheet.write_formula(len(rows) + 20, 2, '=""', None, " ")
        for address in strays:
            sheet.write(address, "x")
            sheet.write_blank("ZZ90", None, book.add_format({"bold": True}))
    return data.getvalue()


def queue(spell, rows=30, header="arrival,start,end", separator=","):
    """The text of a log of one server, with its times written by `spell`, and its arrival, start and end."""
    times, free = [], 0
    for row in range(rows):
        arrival = 32_400 + 420 * row
        start = max(arrival, free)
        free = start + 60 * (1 + row * 5 % 11)
        times.append((arrival, start, free))
    day = datetime.datetime(2024, 3, 14)
    lines = [separator.join(spell(day + datetime.timedelta(seconds=t)) for t in row) for row in times]
    return "\n".join([header.replace(",", separator), *lines]) + "\n", times


def moments(log):
    start = log.arrival + log.wait
    return list(zip(log.arrival, start, start + log.service, strict=True))


def skipped(log):
    return {reason: lines.tolist() for reason, lines in log.skipped.items()}


def assert_clean(log):
    assert_allclose(log.arrival, ARRIVAL)
    assert_allclose(log.wait, WAIT)
    assert_allclose(log.service, SERVICE)
    assert_allclose(log.price, PRICE)
    assert log.server.tolist() == ["é", "b", "é", "b"]
    assert (log.clock, log.unit, log.warnings) == (True, "seconds", ())
