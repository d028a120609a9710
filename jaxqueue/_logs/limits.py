"""The largest log that is read. Each size is checked before the memory for it is taken."""

MOST_BYTES = 500_000_000
MOST_ROWS = 10_000_000
MOST_COLUMNS = 2000
MOST_CELLS = 200_000_000
MOST_SHEET_CELLS = 64_000_000  # fewer, since an empty one takes as much memory as any


def check_size(size: int, most: int, what: str, mend: str = "take a shorter period") -> None:
    if size > most:
        raise ValueError(f"the log has {size:,} {what}, and the limit is {most:,}; {mend}")


def check_shape(rows: int, columns: int) -> None:
    check_size(rows, MOST_ROWS, "rows")
    what = f"cells, in {rows:,} rows of {columns:,}"
    check_size(rows * columns, MOST_CELLS, what, "delete the columns that are not needed")


def check_sheet(name: str, rows: int, columns: int) -> None:
    what = f"cells, in {rows:,} rows of {columns:,} on the sheet {name!r}"
    check_size(
        rows * columns, MOST_SHEET_CELLS, what, "delete the cells that are not needed, or save it as CSV"
    )
