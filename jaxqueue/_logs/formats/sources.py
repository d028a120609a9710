"""Loading a file, compressed or not, a data frame or a list of records as a `LogTable`."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import IO, Any
from xml.etree.ElementTree import ParseError

import fastexcel
import numpy as np
import polars as pl

from jaxqueue._logs.formats.grid import MOST_BYTES, check_shape, check_size
from jaxqueue._logs.formats.text import read_delimited
from jaxqueue._logs.formats.workbooks import ZIP, read_workbook
from jaxqueue._logs.table import (
    SAMPLE_ROWS,
    LogTable,
    distinct_names,
    is_repetitive,
    listing,
    matches,
    printable,
    printable_cells,
)
from jaxqueue._text import decode

_OLD_EXCEL, _PARQUET = b"\xd0\xcf\x11\xe0", b"PAR1"
_DAMAGE = (
    EOFError,
    lzma.LZMAError,
    zipfile.BadZipFile,
    zlib.error,
    fastexcel.FastExcelError,
    pl.exceptions.PolarsError,
    pl.exceptions.PanicException,
    NotImplementedError,
    OSError,
    ParseError,
)

_STREAMS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_OTHER_ARCHIVES = rb"(?s)\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]"
_WORKBOOK_PARTS = ("[Content_Types].xml", "xl/workbook.xml", "content.xml")


def load_tables(source: Any, sheets: Sequence[str]) -> dict[str, LogTable]:
    """Returns the table on each sheet of a workbook by name, or the one table of any other source.

    The tables have no empty rows and no control characters, so whatever is taken from them is safe to print.
    """
    if isinstance(source, str | os.PathLike):
        tables = _from_file(Path(source), sheets)
    else:
        _refuse_sheets(sheets)
        tables = {"": _from_columns(_columns_in_memory(source))}
    tables = {name: tidy for name, table in tables.items() if len((tidy := _tidied(table)).line)}
    if not tables:
        raise ValueError("the log has no rows of data; it needs a row for each customer served")
    return tables


def _tidied(table: LogTable) -> LogTable:
    """Returns the table without its empty rows and control characters."""
    filled = np.zeros(len(table.line), bool)
    for column in table.cells:
        if not column.dtype.is_numeric():
            values = column.unique().cast(pl.String) if column.dtype == pl.Categorical else column
            if printable_cells(values) is not values:
                column = printable_cells(column.cast(pl.String)).cast(column.dtype)
                table = table.with_column(column.name, column)
            if matches(values, r"^\W*$").any():
                filled |= matches(column.cast(pl.String), r"\S")
                continue
        filled |= column.is_not_null().to_numpy()
    return table.take(np.flatnonzero(filled))


def _from_file(path: Path, sheets: Sequence[str]) -> dict[str, LogTable]:
    """Returns a file's tables. Its format is told by its contents, since extensions are often wrong."""
    try:
        path = Path(os.path.expanduser(path))
        check_size(path.stat().st_size, MOST_BYTES, "bytes")
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)  # a pipe has no size to check first
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}; give the path of a log file") from None
    check_size(len(data), MOST_BYTES, "bytes")
    try:
        data = _unpacked(data)
        if data.startswith((ZIP, _OLD_EXCEL)):
            return read_workbook(data, sheets)
        _refuse_sheets(sheets)
        if data.startswith(_PARQUET):
            frame = pl.scan_parquet(io.BytesIO(data))
            names = _checked_names(frame)  # a column at a time, since most shrink once they are read
            columns = ((name, frame.select(pl.nth(i)).collect().to_series()) for i, name in enumerate(names))
            return {"": _from_columns(columns)}
        text = decode(data)
        del data
        return {"": read_delimited(text)}
    except _DAMAGE as error:
        cause = printable(str(error).partition("\n")[0])
        raise ValueError(
            f"{path.name} is damaged, locked by a password or not a table ({cause}); save it again as CSV"
        ) from None


def _refuse_sheets(sheets: Sequence[str]) -> None:
    """Raises ValueError if sheets were asked for. It is called for sources that have none."""
    if sheets:
        raise ValueError("--sheet is for workbooks, and this log is not one; leave it out")


def _checked_names(frame: pl.LazyFrame) -> list[str]:
    """Returns a lazy frame's column names, after checking that its size is within the limits."""
    names = frame.collect_schema().names()
    check_shape(frame.select(pl.len()).collect().item(), len(names))
    return names


def _columns_in_memory(source: Any) -> list[tuple[object, pl.Series]]:
    """Returns the name and the values of each column of a data frame or a list of records."""
    if isinstance(source, pl.LazyFrame):
        _checked_names(source)
        source = source.collect()
    if isinstance(source, pl.DataFrame):
        return [(column.name, column) for column in source]
    if hasattr(source, "iloc") and hasattr(source, "columns"):  # pandas, which is not a dependency
        if any(source.index.names) or source.index.dtype.kind == "M":
            source = source.reset_index(allow_duplicates=True)
        return [(name, _from_pandas(column)) for name, column in source.items()]
    if isinstance(source, Sequence) and not isinstance(source, bytes):
        if all(hasattr(record, "_fields") and record._fields == source[0]._fields for record in source):
            names = source[0]._fields if source else ()
            return [(name, _from_objects(r[i] for r in source)) for i, name in enumerate(names)]
        if all(isinstance(record, Mapping) for record in source):
            keys = dict.fromkeys(key for record in source for key in record)
            return [(key, _from_objects(record.get(key) for record in source)) for key in keys]
    raise ValueError(
        f"cannot read a log from this {type(source).__name__}; "
        "give the path of a file, a Polars or pandas data frame, or a list of Ciw records"
    )


def _from_pandas(column: Any) -> pl.Series:
    """Converts a pandas column, without the pyarrow that Polars' own conversion needs for text."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufmM":
        values = column.to_numpy()
        if values.dtype.kind in "mM" and np.datetime_data(values.dtype)[0] == "s":  # which Polars lacks
            values = values.astype(f"{values.dtype.kind}8[ms]")
        return pl.Series(values)
    return _from_objects(column.astype(object).where(column.notna(), None))


def _from_objects(objects: Iterable[Any]) -> pl.Series:
    """Returns Python objects as a series of floats if all are numbers or None, and otherwise as text."""
    values = list(objects)
    if all(issubclass(kind, Real | None) and kind is not bool for kind in set(map(type, values))):
        return pl.Series(np.array(values, float))
    return pl.Series([None if value is None else str(value) for value in values], dtype=pl.String)


def _from_columns(columns: Iterable[tuple[object, pl.Series]]) -> LogTable:
    """Returns the table of these named columns, with its rows numbered from 1."""
    names, plain = [], []
    for name, given in columns:
        column = _as_numbers_or_text(given)
        small = column.dtype == pl.String and len(column) > SAMPLE_ROWS and is_repetitive(column)
        names.append(name)
        plain.append(column.cast(pl.Categorical) if small else column)
    cells = pl.DataFrame(dict(zip(distinct_names(names), plain, strict=True)))
    return LogTable(cells, np.arange(1, cells.height + 1))


def _as_numbers_or_text(column: pl.Series) -> pl.Series:
    """Returns a column of numbers as it is, and any other as text, to be read as in a file."""
    if column.dtype.is_numeric():
        return column if column.dtype.is_integer() else column.cast(pl.Float64).fill_nan(None)
    if column.dtype == pl.Duration:
        return column.dt.total_seconds(fractional=True).cast(pl.String) + " s"
    if column.dtype == pl.Time:
        return column.dt.to_string("%H:%M:%S%.f")
    if column.dtype == pl.Object:
        return _from_objects(column)
    if column.dtype.is_nested() or column.dtype == pl.Binary:
        return pl.repeat(None, len(column), dtype=pl.String, eager=True)
    return column.cast(pl.String)


def _unpacked(data: bytes) -> bytes:
    """Returns what a gzip, bzip2, xz or zip file holds. A workbook or any other file is returned as it is."""
    for mark, opened in _STREAMS.items():
        if re.match(mark, data):
            data = _within_limit(opened(io.BytesIO(data)))
    if data.startswith(ZIP) and (member := _lone_member(data)) is not None:
        data = member
    if data.startswith(ZIP):
        size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
        check_size(size, MOST_BYTES, "bytes when unpacked")
    if re.match(_OTHER_ARCHIVES, data):
        raise ValueError("the file is a tar, 7z, RAR or Zstandard archive; unpack it, and give the log in it")
    return data


def _lone_member(data: bytes) -> bytes | None:
    """Returns the contents of the one file in a zip archive, or None if the archive is a workbook."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    if any(name in _WORKBOOK_PARTS for name in archive.namelist()):
        return None
    names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]
    if len(names) != 1 or archive.getinfo(names[0]).flag_bits & 1:  # the bit of a password
        raise ValueError(f"the archive holds {listing(names) or 'nothing'}; unpack it, and give one log")
    return _within_limit(archive.open(names[0]))


def _within_limit(stream: IO[bytes]) -> bytes:
    """Reads a stream to its end, and raises ValueError as soon as it exceeds `MOST_BYTES`."""
    contents = io.BytesIO()
    with stream:
        while block := stream.read(1 << 24):
            contents.write(block)
            check_size(contents.tell(), MOST_BYTES, "bytes or more when unpacked")
    return contents.getvalue()
