"""Compressed files, Parquet, data frames and Ciw's records."""

import bz2
import gzip
import io
import lzma
import subprocess
import sys
import tarfile

import ciw
import numpy as np
import pandas as pd
import polars as pl
import pytest
from logs.reading import CLEAN, assert_clean, read, zipped

from jaxqueue._logs.formats import sources
from jaxqueue._logs.read import read_log

FRAME = pl.read_csv(CLEAN.encode(), try_parse_dates=True)


PACKERS = [gzip.compress, bz2.compress, lzma.compress, lambda data: zipped({"a/log.csv": data, "a/.x": ""})]


@pytest.mark.parametrize("pack", PACKERS)
def test_compressed_text(pack, monkeypatch):
    assert_clean(read(pack(CLEAN.encode("utf-16"))))
    with pytest.raises(ValueError, match="damaged"):
        read(pack(CLEAN.encode())[:-12])
    monkeypatch.setattr(sources, "MOST_BYTES", 1000)
    with pytest.raises(ValueError, match="when unpacked, and the limit is 1,000"):
        read(pack(CLEAN.encode() * 10))


def test_an_archive_of_several_files_is_refused():
    with pytest.raises(ValueError, match="'a', 'b'; unpack it"):
        read(zipped({"a": CLEAN, "b": CLEAN}))


@pytest.mark.parametrize("unit", ["s", "us"])
def test_a_pandas_date_that_stands_for_never(unit):
    times = ["2024-01-01T09:00", "2024-01-01T09:05", "2024-01-01T09:07", "9999-12-31"]
    log = read_log(pd.DataFrame(np.array(times, f"M8[{unit}]").reshape(2, 2), columns=["start", "end"]))
    assert (log.service.tolist(), log.skipped["missing end"].tolist()) == ([300], [2])
    assert "9999-12-31" in log.warnings[0]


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
    gave_up = sorted((r.arrival_date, np.nan_to_num(r.waiting_time)) for r in records if r not in served)
    assert list(zip(log.abandoned.arrival, log.abandoned.waited, strict=True)) == gave_up


def test_the_log_itself_needs_no_polars():
    check = "import sys, jaxqueue._logs.log; sys.exit('polars' in sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)


def test_a_tar_archive_is_named():
    data = io.BytesIO()
    with tarfile.open(fileobj=data, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("log.csv"))
    with pytest.raises(ValueError, match=r"is a tar.*unpack it"):
        read(data.getvalue())


def test_a_column_of_python_objects():
    service = pl.Series([5, 7.5], dtype=pl.Object)
    assert read_log(pl.DataFrame({"arrival": [1, 2], "service": service})).service.tolist() == [5, 7.5]
