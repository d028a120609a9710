"""Workbooks, Parquet, data frames and Ciw's records."""

import datetime
import io
import subprocess
import sys

import ciw
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from logs.reading import CLEAN, assert_clean, read
from numpy.testing import assert_allclose

from jaxqueue._logs.read import read_log

FRAME = pl.read_csv(CLEAN.encode(), try_parse_dates=True)
FORMATS = {datetime.datetime: "dd/mm/yy hh:mm", datetime.date: "dd/mm/yy", datetime.time: "hh:mm:ss"}


def workbook(**sheets):
    data = io.BytesIO()
    with xlsxwriter.Workbook(data) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for r, row in enumerate(rows):
                for c, cell in enumerate(row):
                    form = "[h]:mm:ss" if isinstance(cell, datetime.timedelta) else FORMATS.get(type(cell))
                    sheet.write(r, c + 1, cell, book.add_format({"num_format": form or "General"}))
            sheet.write_formula(len(rows) + 20, 2, '=""', None, " ")
    return data.getvalue()


def test_a_workbook_with_titles_notes_and_formulas_that_show_nothing():
    log = read(workbook(Notes=[["Counted in 2024"]], Data=[[], ["Persona:"], FRAME.columns, *FRAME.rows()]))
    assert_clean(log)
    assert (log.line.tolist(), log.rows_skipped) == ([4, 5, 6, 7], 0)


def test_several_sheets_are_asked_about():
    rows = [FRAME.columns, *FRAME.rows()]
    data = workbook(Lunes=rows[:3], Jueves=rows)
    with pytest.raises(ValueError, match="'Lunes', 'Jueves'; choose one with --sheet"):
        read(data)
    with pytest.raises(ValueError, match="no sheet 'Martes'"):
        read(data, sheet="Martes")
    assert_clean(read(data, sheet="jueves"))


def test_typed_cells_of_a_workbook():
    rows = [
        ["Date", "Arrival", "Duration", "Price"],
        [datetime.date(2024, 2, 1), datetime.time(9, 0, 1, 500000), datetime.timedelta(seconds=90), 1 / 3],
        [datetime.date(2024, 2, 2), datetime.time(9), datetime.timedelta(hours=30), 1.234],
    ]
    log = read(workbook(Data=rows))
    assert (log.arrival.tolist(), log.service.tolist()) == ([32401.5, 118800], [90, 108000])
    assert_allclose(log.price, [1 / 3, 1.234], rtol=1e-15)


def test_parquet():
    data = io.BytesIO()
    FRAME.write_parquet(data)
    assert_clean(read(data.getvalue()))


def polars_frames():
    yield FRAME
    yield FRAME.lazy()
    yield FRAME.with_columns(pl.col(pl.Datetime).dt.replace_time_zone("Asia/Tokyo"), extra=pl.lit([1]))
    yield FRAME.select(
        "price",
        pl.col("lane").cast(pl.Categorical),
        date=pl.col("arrival").dt.date(),
        arrival=pl.col("arrival").dt.time(),
        wait=pl.col("start") - pl.col("arrival"),
        service=pl.col("end") - pl.col("start"),
    )


def pandas_frames():
    frame = pd.read_csv(io.StringIO(CLEAN), parse_dates=["arrival", "start", "end"])
    yield pd.read_csv(io.StringIO(CLEAN))
    yield frame.set_index("arrival").convert_dtypes()
    yield frame.assign(service=frame.end - frame.start).drop(columns="end")
    yield frame.assign(**{name: frame[name].dt.tz_localize("UTC") for name in ("arrival", "start", "end")})


@pytest.mark.parametrize("source", [*polars_frames(), *pandas_frames(), FRAME.to_dicts()])
def test_frames(source):
    assert_clean(read_log(source))


@pytest.mark.parametrize("source", [None, 3, [], [1, 2], b"arrival", pl.DataFrame(), pd.DataFrame()])
def test_what_is_no_log(source):
    with pytest.raises(ValueError, match=r"cannot read a log|no rows"):
        read_log(source)


@pytest.mark.parametrize("saved", [False, True])
def test_ciw_records(saved):
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(4)],
        service_distributions=[ciw.dists.Exponential(1)],
        number_of_servers=[3],
        baulking_functions=[lambda n, **_: n / 10],
        reneging_time_distributions=[ciw.dists.Exponential(1)],
    )
    ciw.seed(0)
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(100)
    records = simulation.get_all_records()
    served = sorted((r for r in records if r.record_type == "service"), key=lambda r: r.arrival_date)

    log = read(pd.DataFrame(records).to_csv()) if saved else read_log(records)
    assert log.arrival.tolist() == [r.arrival_date for r in served]
    assert log.wait.tolist() == [r.waiting_time for r in served]
    assert log.service.tolist() == [r.service_time for r in served]
    assert log.server.tolist() == [str(r.server_id) for r in served]
    assert len(log.skipped["not served"]) == len(records) - len(served) > 0
    assert log.warnings == ()


def test_the_log_itself_needs_no_polars():
    check = "import sys, jaxqueue._logs.log; sys.exit('polars' in sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)
