"""Text files as people save them."""

import datetime
import re
import stat
from pathlib import Path

import numpy as np
import pytest
from logs.reading import CLEAN, assert_clean, read, skipped

from jaxqueue._logs.formats import sources
from jaxqueue._logs.read import read_log
from jaxqueue._text import decode, write_atomically

HEADER, *ROWS = CLEAN.splitlines()
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def restamped(form):
    def respell(stamp):
        return datetime.datetime.fromisoformat(stamp[0]).strftime(form)

    return re.sub(r"2024\S+ [\d:]+", respell, CLEAN.replace(",", "\t"))


SPELLINGS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": re.sub(r" ", "T", CLEAN).replace(",", "   "),
    "decimal commas": EUROPEAN,
    "thousands": EUROPEAN.replace("1200,5", "1.200,5"),
    "spaced thousands": EUROPEAN.replace("1200,5", "1\u202f200,5 €"),
    "currency": CLEAN.replace("2.5", "$2.50").replace("1200.5", '"$1,200.50"'),
    "quoted": "\n".join(", ".join(f'"{cell}"' for cell in line.split(",")) for line in CLEAN.splitlines()),
    "capitals": CLEAN.replace(HEADER, HEADER.upper().replace(",", " ,")),
    "old line ends": CLEAN.replace("\n", "\r"),
    "title": 'Arrivals at the 12" counter, March\nExported,2024-04-01\n\n' + CLEAN,
    "hint for Excel": "sep=;\n" + EUROPEAN,
    "comments": '# Counter 12", by Ann, Bo; Cy\n#\n% second\n' + CLEAN.replace("\n3,", "\n# lunch\n3,"),
    "numbered with #": CLEAN.replace("id,", "# in line,").replace("\n", "\n#A").removesuffix("#A"),
    "header as a comment": "# " + re.sub(r" ", "T", CLEAN).replace(",", " "),
    "wide title": "Visits" + "," * 16_383 + "\n" + CLEAN,
    "marks of direction": CLEAN.replace("2024-", "\u200e2024-"),
    "colours": CLEAN.replace("3.75", "\x1b[1;31m3.75\x1b[0m"),
    "empty rows": CLEAN.replace("\n", "\n\n  \n,,,,,\n"),
    "reversed": "\n".join([HEADER, *ROWS[::-1]]),
    "Spanish": CLEAN.replace(HEADER, "n,Hora de Llegada,Inicio de Servicio,Finalización,Precio,Caja"),
    "unknown names": CLEAN.replace("arrival,start,end", "wk,wmd,wsd"),
} | {
    form: restamped(form)
    for form in [
        "%d.%m.%Y %H:%M:%S",
        "%d/%m/%y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%B %d, %Y %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.0000000+05:30",
        "%Y%m%d %H:%M:%S",
    ]
}


@pytest.mark.parametrize("text", SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_gives_the_same_log(text):
    log = read(text)
    assert_clean(log)
    assert log.rows_skipped == 0


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "utf-32-le", "cp1252"])
def test_encodings(encoding):
    assert decode(CLEAN.replace("\n", "\r\n").encode(encoding)) == CLEAN


def test_lines_are_those_of_the_file():
    log = read('Title\n\narrival,service,note\n1,2,"two\nlines"\n\n2,NA,\n3,oops,\n4,1,x,y\n' + "5,1,\n" * 3)
    assert log.line.tolist() == [4, 10, 11, 12]
    assert skipped(log) == {
        "missing service": [7],
        "unreadable service": [8],
        "more cells than column names": [9],
    }
    assert (log.rows_used, log.rows_skipped) == (4, 3)


def test_stray_quotes_swallow_no_rows():
    log = read('arrival,service,order\n1,2,12" pizza\n2,3,tea\n3,4,9" pie\n4,5,tea\n')
    assert log.service.tolist() == [2, 3, 4, 5]


def test_a_row_of_totals_is_no_customer():
    assert skipped(read("id,arrival,service\n1,1,2\n2,3,4\nTotal,4,6\n")) == {"a row of totals": [4]}


def test_a_file_without_a_header():
    assert read("1.5,2\n2.5,3\n", arrival="column 1", duration="column 2").service.tolist() == [2, 3]


@pytest.mark.parametrize("mark", ["; ", "#", "% ", "// ", ";; "])
@pytest.mark.parametrize("separator", [" ", "\t"])
def test_comments_are_no_header(mark, separator):
    text = f"{mark}Jobs, as: id submit run\n{mark}three more words\n" + "1 0 7\n2 5 9\n".replace(
        " ", separator
    )
    log = read(text + f"{mark.strip()} the end\n", arrival="column 2", duration="column 3")
    assert (log.service.tolist(), log.line.tolist(), log.rows_skipped) == ([7, 9], [3, 4], 0)


def test_a_wide_title_takes_no_memory():
    table = sources.read_delimited("Title" + "," * 1990 + "\narrival,service\n" + "1,2\n" * 20_000)
    assert table.cells.shape == (20_000, 2)


def test_too_many_cells_are_refused_before_they_are_read():
    with pytest.raises(ValueError, match=r"cells, in 200,001 rows of 1,500, and the limit is 200,000,000"):
        read(",".join(f"c{n}" for n in range(1500)) + "\n" + "1,2\n" * 200_000)


def test_columns_that_repeat_are_read_like_any_other():
    rows = [f'{n},"{n % 2 + 1}",{"ab"[n % 2]},{"served" if n % 10 else "abandoned"},' for n in range(1000)]
    log = read("\n".join(["arrival,service,lane,status,note", *rows, '1000,1,a,served,"x\ny"', "Total,9,,,"]))
    assert (log.rows_used, log.service.sum(), len(log.abandoned.line)) == (901, 1401, 100)
    assert (log.server[:2].tolist(), skipped(log)["a row of totals"]) == (["b", "a"], [1004])


def test_a_saved_run_comes_back_bit_for_bit():
    rng = np.random.default_rng(0)
    run = rng.gamma(0.1, size=(2000, 6))
    run[:, 0] = np.cumsum(run[:, 0])
    run = run[np.diff(run[:, 0], prepend=-1) > 0]
    rows = [",".join(map(repr, row)) for row in run.tolist()]
    log = read("\n".join(["arrival,wait,service,price,tariff_0,tariff_1", *rows]))
    back = np.column_stack([log.arrival, log.wait, log.service, log.price, log.tariff])
    assert back.tobytes() == run.tobytes()
    assert (log.clock, log.unit) == (False, None)


def test_three_digits_after_a_mark_are_ambiguous():
    text = "arrival;service;price\n1;2;1,250\n2;3;1,500\n"
    with pytest.raises(ValueError, match=r"'1,250' on line 2.*--decimal"):
        read(text)
    assert read(text, decimal=",").price.tolist() == [1.25, 1.5]
    assert read(text, decimal=".").price.tolist() == [1250, 1500]
    assert read(text.replace(";2;", ";2,5;").replace(",2", ".2").replace(",50", ".50")).price[0] == 1250


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("arrival,service\n", "no rows"),
        (bytes(range(256)), "binary"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"PAR1 cut short", "damaged"),
        ('{"arrival": [1, 2]}', "JSON"),
        ("arrival,service\n1,5,2,5\n2,5,3,5\n", "more cells than column names"),
        ("arrival,service\n1,-2\n", "every row was skipped"),
    ],
)
def test_refusals(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_missing_and_oversized_files(tmp_path):
    path = tmp_path / "log.csv"
    for source in (path, tmp_path):
        with pytest.raises(ValueError, match="cannot read"):
            read_log(source)
    with path.open("wb") as file:
        file.truncate(sources.MOST_BYTES + 1)
    with pytest.raises(ValueError, match="the limit is 500,000,000"):
        read_log(path)


def test_writing_keeps_permissions_and_leaves_nothing_on_an_interrupt(tmp_path, monkeypatch):
    path = tmp_path / "out.txt"
    path.write_text("old")
    path.chmod(0o640)
    write_atomically(path, b"new")
    assert stat.S_IMODE(path.stat().st_mode) == 0o640

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Path, "replace", interrupt)
    with pytest.raises(KeyboardInterrupt):
        write_atomically(path, b"newer")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["new"]
