"""From a file, a data frame or a list of records to a table."""

import io
import os
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import fastexcel
import numpy as np
import polars as pl

from jaxqueue._logs.delimited import read_delimited
from jaxqueue._logs.table import Table, distinct_names
from jaxqueue._logs.workbook import read_workbook
from jaxqueue._text import decode

MOST_BYTES = 500_000_000
MOST_ROWS = 10_000_000

_ZIP, _OLD_EXCEL, _PARQUET = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"
_DAMAGE = (
    fastexcel.FastExcelError,
    pl.exceptions.PolarsError,
    pl.exceptions.PanicException,
    zipfile.BadZipFile,
    NotImplementedError,
    OSError,
)


def load_table(source: Any, sheet: str | int | None) -> Table:
    """The rows of a source that are not empty."""
    if isinstance(source, str | os.PathLike):
        table = _from_file(Path(source), sheet)
    else:
        _refuse_sheet(sheet)
        table = _from_columns(_columns(source))
    filled = np.zeros(len(table.line), bool)
    for column in table.cells:
        shown = column.str.contains(r"\S") if column.dtype == pl.String else column.is_not_null()
        filled |= shown.fill_null(False).to_numpy()
    if not filled.any():
        raise ValueError("the log has no rows of data; it needs a row for each customer served")
    return table.take(np.flatnonzero(filled))


def _from_file(path: Path, sheet: str | int | None) -> Table:
    """The file's table. Its format is told by the contents, since extensions are often wrong."""
    try:
        path = Path(os.path.expanduser(path))
        _limit(path.stat().st_size, MOST_BYTES, "bytes")
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)  # a pipe has no size to check first
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}; give the path of a log file") from None
    _limit(len(data), MOST_BYTES, "bytes")
    try:
        if data.startswith(_ZIP):
            unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
            _limit(unpacked, MOST_BYTES, "bytes when unpacked")
        if data.startswith((_ZIP, _OLD_EXCEL)):
            return read_workbook(data, sheet)
        _refuse_sheet(sheet)
        if data.startswith(_PARQUET):
            return _from_columns(_columns(pl.scan_parquet(io.BytesIO(data))))
        text = decode(data)
        del data
        _limit(text.count("\n"), MOST_ROWS, "rows")
        return read_delimited(text)
    except _DAMAGE as error:
        cause = str(error).partition("\n")[0]
        raise ValueError(
            f"{path.name} is damaged, locked by a password or not a table ({cause}); save it again as CSV"
        ) from None


def _limit(size: int, most: int, what: str) -> None:
    if size > most:
        raise ValueError(f"the log has {size:,} {what}, and the limit is {most:,}; take a shorter period")


def _refuse_sheet(sheet: str | int | None) -> None:
    if sheet is not None:
        raise ValueError("--sheet is for workbooks, and this log is not one; leave it out")


def _columns(source: Any) -> list[tuple[object, pl.Series]]:
    if isinstance(source, pl.LazyFrame):
        _limit(source.select(pl.len()).collect().item(), MOST_ROWS, "rows")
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
    """The column as a Polars series, without the pyarrow that Polars' own conversion needs for text."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufmM":
        values = column.to_numpy()
        return pl.Series(values.astype(f"{values.dtype.kind}8[ns]") if values.dtype.kind in "mM" else values)
    return _from_objects(column.astype(object).where(column.notna(), None))


def _from_objects(objects: Iterable[Any]) -> pl.Series:
    values = list(objects)
    if all(issubclass(kind, Real | None) and kind is not bool for kind in set(map(type, values))):
        return pl.Series(np.array(values, float))
    return pl.Series([None if value is None else str(value) for value in values], dtype=pl.String)


def _from_columns(columns: list[tuple[object, pl.Series]]) -> Table:
    names = distinct_names(name for name, _ in columns)
    cells = pl.DataFrame({name: _plain(column) for name, (_, column) in zip(names, columns, strict=True)})
    return Table(cells, np.arange(1, cells.height + 1))


def _plain(column: pl.Series) -> pl.Series:
    """The column as it is if it holds numbers, and otherwise as text, to be read as in a file."""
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
