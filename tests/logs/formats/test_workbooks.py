"""Excel and OpenDocument workbooks, of one sheet or of many."""

import io
from datetime import date, time, timedelta

import polars as pl
import pytest
import xlsxwriter
from logs.binary_workbooks import xls, xlsb
from logs.reading import CLEAN, assert_clean, read, workbook, zipped
from numpy.testing import assert_allclose

from jaxqueue._logs.formats import grid

FRAME = pl.read_csv(CLEAN.encode(), try_parse_dates=True)
ROWS = [FRAME.columns, *FRAME.rows()]
UNDATED = [["arrival", "service_s"], [time(9), 5], [time(10), 7]]
DAY = 86400


def test_titles_notes_and_formulas_that_show_nothing():
    log = read(workbook({"Notes": [["Counted in 2024"]], "Data": [[], ["Persona:"], *ROWS]}))
    assert_clean(log)
    assert (log.line.tolist(), log.rows_skipped) == ([4, 5, 6, 7], 0)


@pytest.mark.parametrize("date_1904", [False, True])
def test_typed_cells(date_1904):
    lengths = [timedelta(seconds=90.5), *(timedelta(days=days, hours=6) for days in (1, 33, 59, 60, 400))]
    rows = [
        [date(2024, 2, day), time(9, 0, 1, 500000), length, 1 / day] for day, length in enumerate(lengths, 1)
    ]
    log = read(workbook({"Data": [["Date", "Arrival", "Duration", "Price"], *rows]}, date_1904=date_1904))
    assert log.arrival.tolist() == [32401.5 + DAY * day for day in range(6)]
    assert log.service.tolist() == [length.total_seconds() for length in lengths]
    assert_allclose(log.price, [1 / day for day in range(1, 7)], rtol=1e-15)
    assert log.weekday == 3


def test_a_sheet_a_day_is_one_log():
    spanish = ["n", "Llegada", "Inicio", "Final", "Precio", "Caja"]
    summary = [["Day", "Takings"], ["Thursday", 8.75], ["Friday", 1200.5]]
    data = workbook({"Friday": [["Title"], spanish, ROWS[4]], "Thursday": ROWS[:4], "Sums": summary})
    log = read(data, sheet=["friday", "Thursday"])
    assert_clean(log)
    assert log.line.tolist() == [22, 23, 24, 13]
    assert "line 25 is row 5 of the second" in log.columns["sheets"]
    assert read(data).rows_used == 4
    assert "No log was found on 'Sums'" in read(data).warnings[0]
    with pytest.raises(ValueError, match="no sheet 'Martes'"):
        read(data, sheet="Martes")


@pytest.mark.parametrize(
    ("names", "days", "weekday"),
    [
        (["2024-03-14", "2024-03-18"], 4, 3),
        (["14.3.2024", "15.3.2024"], 1, 3),
        (["Freitag", "Montag"], 3, 4),
        (["Day 1", "Day 2"], 1, None),
        (["14 March", "15 March"], 1, None),
    ],
)
def test_sheets_without_dates_take_them_from_their_names(names, days, weekday):
    log = read(workbook(dict.fromkeys(names, UNDATED)))
    assert (log.arrival.tolist(), log.weekday) == (
        [32400, 36000, days * DAY + 32400, days * DAY + 36000],
        weekday,
    )


@pytest.mark.parametrize(
    ("sheets", "message"),
    [
        ({"Raw": ROWS, "Copy": ROWS[:3]}, "'Raw', 'Copy'; choose one with --sheet, since they overlap"),
        ({"Till A": UNDATED, "Till B": UNDATED}, "since they have no dates"),
        (
            {"Mon": UNDATED, "Tue": [["arrival", "service_min"], *UNDATED[1:]]},
            "differ in their columns or units",
        ),
    ],
)
def test_sheets_that_may_not_belong_together(sheets, message):
    with pytest.raises(ValueError, match=message):
        read(workbook(sheets))


@pytest.mark.slow
def test_a_stray_cell_takes_no_memory():
    log = read(workbook({"Data": [[], *ROWS]}, strays=["XFD1048576", "AZ3"]))
    assert_clean(log)
    assert (log.line.tolist(), log.skipped["missing arrival"]) == ([3, 4, 5, 6], 1_048_576)


def test_too_many_cells_are_refused_before_they_are_read(monkeypatch):
    monkeypatch.setattr(grid, "MOST_SHEET_CELLS", 8000)
    diagonal = [xlsxwriter.utility.xl_rowcol_to_cell(n, n) for n in range(90)]
    with pytest.raises(ValueError, match="90 rows of 90 on the sheet 'Data', and the limit is 8,000"):
        read(workbook({"Data": []}, strays=diagonal))


def opendocument(rows, after=""):
    def cell(value):
        if isinstance(value, timedelta):
            seconds = value.total_seconds()
            spelled = f"PT{seconds // 3600:02.0f}H{seconds // 60 % 60:02.0f}M{seconds % 60:g}S"
            return f'<t:table-cell o:value-type="time" o:time-value="{spelled}"><x:p>?</x:p></t:table-cell>'
        if isinstance(value, date):
            return f'<t:table-cell o:value-type="date" o:date-value="{value.isoformat()}"/>'
        if isinstance(value, str):
            return f'<t:table-cell o:value-type="string"><x:p>{value}</x:p></t:table-cell>'
        return f'<t:table-cell o:value-type="float" o:value="{value}"><x:p>?</x:p></t:table-cell>'

    spaces = {"o": "office", "t": "table", "x": "text"}
    declared = " ".join(
        f'xmlns:{k}="urn:oasis:names:tc:opendocument:xmlns:{v}:1.0"' for k, v in spaces.items()
    )
    blank = '<t:table-cell t:number-columns-repeated="16000"/>'
    body = "".join(f"<t:table-row>{''.join(map(cell, row))}{blank}</t:table-row>" for row in rows)
    body += f'<t:table-row t:number-rows-repeated="1000000">{blank}</t:table-row>'
    body += f"<t:table-row>{blank}{cell(after)}</t:table-row>"
    content = f'<o:document-content {declared}><t:table t:name="A">{body}</t:table></o:document-content>'
    return zipped({"mimetype": "application/vnd.oasis.opendocument.spreadsheet", "content.xml": content})


def test_opendocument():
    assert_clean(read(opendocument(ROWS)))
    rows = [["Date", "Arrival", "Duration"], [date(2024, 2, 1), timedelta(hours=9), timedelta(0, 108_000.5)]]
    log = read(opendocument([[], *rows]))
    assert (log.arrival, log.service, log.line) == (32400, 108_000.5, 3)
    assert read(opendocument(ROWS, after="x")).skipped["missing arrival"] == 1_000_006


@pytest.mark.parametrize("write", [xls, xlsb])
def test_binary_excel(write):
    log = read(write(ROWS))
    assert_clean(log)
    assert (log.line.tolist(), log.weekday) == ([2, 3, 4, 5], 3)


def test_a_vast_xlsb_sheet_is_refused_before_it_is_read():
    with pytest.raises(ValueError, match="1,048,576 rows of 16,384 on the sheet 'Data'"):
        read(xlsb(ROWS, extent=(2**20, 2**14)))


def test_an_empty_sheet():
    with pytest.raises(ValueError, match="'Blank' is empty; choose among 'Data' with --sheet"):
        read(data := blank_and_data(), sheet="Blank")
    assert_clean(read(data))


def blank_and_data():
    data = io.BytesIO()
    with xlsxwriter.Workbook(data) as book:
        book.add_worksheet("Blank")
        sheet = book.add_worksheet("Data")
        for row, line in enumerate(CLEAN.splitlines()):
            sheet.write_row(row, 0, line.split(","))
    return data.getvalue()


def test_a_summary_beside_the_only_log_is_left_out():
    summary = [["Day", "Takings"], ["Thursday", 8.75], ["Friday", 1200.5]]
    log = read(workbook({"Sums": summary, "Data": ROWS}))
    assert log.line.tolist() == [2, 3, 4, 5]
    assert "No log was found on 'Sums'" in log.warnings[0]
    with pytest.raises(ValueError, match="on the sheet 'Longer', no arrival time was found"):
        read(workbook({"Sums": summary, "Longer": [*summary, ["Saturday", 3]]}))


def test_sheets_that_overlap_are_joined_if_they_are_chosen():
    log = read(workbook({"Lane 1": ROWS[::2], "Lane 2": [ROWS[0], *ROWS[1::2]]}), sheet="*")
    assert log.service.tolist() == [90, 30, 120, 45]
    assert "read as one queue" in log.warnings[0]
