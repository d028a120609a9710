"""The smallest .xls and .xlsb files that hold a table, which no maintained library writes.

A cell is text, a number, or a datetime, which is stored as a serial number with a date's format.
"""

import datetime
import struct

from logs.reading import zipped

DATE_FORMAT = 22  # Excel's built-in "m/d/yy h:mm"


def number_and_style(cell):
    if isinstance(cell, datetime.datetime):
        return (cell - datetime.datetime(1899, 12, 30)) / datetime.timedelta(days=1), 1
    return cell, 0


def xls(rows):
    """One sheet of BIFF8 records, in a compound file."""

    def record(kind, body=b""):
        return struct.pack("<HH", kind, len(body)) + body

    def begin(part):
        return record(0x809, struct.pack("<HH12x", 0x600, part))

    def cell(row, column, value):
        if isinstance(value, str):
            return record(
                0x204, struct.pack("<4HB", row, column, 0, len(value), 1) + value.encode("utf-16le")
            )
        number, style = number_and_style(value)
        return record(0x203, struct.pack("<3Hd", row, column, style, number))

    def book(sheet_offset):
        styles = b"".join(record(0xE0, struct.pack("<HH16x", 0, form)) for form in (0, DATE_FORMAT))
        sheet = record(0x85, struct.pack("<I2xBB", sheet_offset, 4, 1) + "Data".encode("utf-16le"))
        return begin(0x05) + record(0x42, struct.pack("<H", 1200)) + styles + sheet + record(0x0A)

    cells = b"".join(cell(r, c, value) for r, row in enumerate(rows) for c, value in enumerate(row))
    return compound_file(book(len(book(0))) + begin(0x10) + cells + record(0x0A))


def compound_file(stream):
    """A header, a sector that chains the others, a directory, and the stream "Workbook" in eight sectors."""
    end, free, chains = 0xFFFFFFFE, 0xFFFFFFFF, 0xFFFFFFFD
    assert len(stream) <= 4096

    def entry(name, kind, child, first, size):
        layout = "<64sHBB3I36xIQ"
        return struct.pack(
            layout, name.encode("utf-16le"), 2 * len(name) + 2, kind, 1, free, free, child, first, size
        )

    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack("<16x5H6x", 0x3E, 3, 0xFFFE, 9, 6)
    header += struct.pack("<10I", 0, 1, 1, 0, 4096, end, 0, end, 0, 0)
    sectors = struct.pack("<10I", chains, end, *range(3, 10), end)
    directory = entry("Root Entry", 5, 1, end, 0) + entry("Workbook", 2, free, 2, 4096)
    return (
        header.ljust(512, b"\xff")
        + sectors.ljust(512, b"\xff")
        + directory.ljust(512, b"\0")
        + stream.ljust(4096, b"\0")
    )


def xlsb(rows, extent=None):
    """One sheet of BIFF12 records, in a zip archive. It declares the rows and columns of `extent`."""

    def varint(number):
        return bytes([number]) if number < 128 else bytes([number % 128 + 128]) + varint(number // 128)

    def record(kind, body=b""):
        return varint(kind) + varint(len(body)) + body

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16le")

    def cell(column, value):
        if isinstance(value, str):
            return record(6, struct.pack("<II", column, 0) + text(value))
        number, style = number_and_style(value)
        return record(5, struct.pack("<IId", column, style, number))

    height, width = extent or (len(rows), len(rows[0]))
    sheet = record(0x81) + record(0x94, struct.pack("<4I", 0, height - 1, 0, width - 1)) + record(0x91)
    for index, row in enumerate(rows):
        sheet += record(0, struct.pack("<I13x", index)) + b"".join(cell(*pair) for pair in enumerate(row))
    styles = b"".join(record(0x2F, struct.pack("<HH12x", 0, form)) for form in (0, DATE_FORMAT))
    listed = record(0x9C, struct.pack("<II", 0, 1) + text("rId1") + text("Data"))
    link = '<Relationships><Relationship Id="rId1" Target="worksheets/sheet1.bin"/></Relationships>'
    return zipped(
        {
            "[Content_Types].xml": "<Types/>",
            "xl/workbook.bin": record(0x83) + listed + record(0x90) + record(0x84),
            "xl/_rels/workbook.bin.rels": link,
            "xl/styles.bin": record(0x269, struct.pack("<I", 2)) + styles,
            "xl/worksheets/sheet1.bin": sheet + record(0x92) + record(0x82),
        }
    )
