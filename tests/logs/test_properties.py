"""Any input gives a sound log or a clear refusal."""

import datetime

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from logs.reading import CLEAN, read

quick = settings(max_examples=60, derandomize=True, deadline=None, database=None)

NAMES = [
    "start",
    "end",
    "wait",
    "service",
    "duration_min",
    "date",
    "price",
    "status",
    "lane",
    "tariff_0",
    "",
    "*",
]
ODD = [
    "",
    "NA",
    "inf",
    "-1",
    "1e308",
    "0:00:00",
    "99:99",
    '"',
    "1,234",
    "$",
    "31/02/2024",
    "٣",
    "5 min",
    "Total",
]
FAMILIES = [
    st.floats(0, 1e6).map(repr),
    st.integers(0, 99).map(str),
    st.times().map(lambda time: time.strftime("%H:%M")),
    st.times().map(str),
    st.dates().map(str),
    st.datetimes(datetime.datetime(2024, 1, 1), datetime.datetime(2024, 1, 3)).map(str),
    st.datetimes(timezones=st.just(datetime.UTC)).map(str),
]


@st.composite
def tables(draw):
    names = [
        "arrival",
        draw(st.sampled_from(["service_s", "end"])),
        *draw(st.lists(st.sampled_from(NAMES), max_size=3)),
    ]
    rows, usual = draw(st.integers(1, 6)), draw(st.sampled_from(FAMILIES))
    columns = []
    for _ in names:
        family = draw(st.sampled_from([usual] * 7 + FAMILIES))
        columns.append(draw(st.lists(family, min_size=rows, max_size=rows)))
        if draw(st.booleans()):
            columns[-1][draw(st.integers(0, rows - 1))] = draw(st.sampled_from(ODD) | st.text(max_size=4))
    separator = draw(st.sampled_from(",;\t"))
    options = st.fixed_dictionaries(
        {},
        optional={"unit": st.just("minutes")}
        | {
            role: st.sampled_from(names)
            for role in draw(st.sets(st.sampled_from(["start", "duration", "date"])))
        },
    )
    return "\n".join(map(separator.join, [names, *zip(*columns, strict=True)])), draw(options)


def assert_sound_or_refused(content, **options):
    try:
        log = read(content, **options)
    except ValueError as error:
        refusal = str(error)
    else:
        for values in (log.arrival, log.service, log.wait):
            assert values is None or (values.shape == log.line.shape and np.isfinite(values).all())
        if log.price is not None and not np.isfinite(log.price).all():
            assert any("There is no price on" in warning for warning in log.warnings)
        assert (np.diff(log.arrival) >= 0).all()
        assert (log.service >= 0).all()
        assert len(set(np.concatenate([log.line, *log.skipped.values()]))) == log.rows_used + log.rows_skipped
        return
    assert ";" in refusal or "--" in refusal or "Mend" in refusal  # ours name a cause and a mend


@quick
@given(st.binary(max_size=60) | st.text(max_size=60))
def test_any_bytes(content):
    assert_sound_or_refused(content)


@quick
@given(st.integers(0, len(CLEAN)), st.integers(0, 30), st.text('",;:\n -/.0a', max_size=4))
def test_any_damage(position, length, insert):
    assert_sound_or_refused(CLEAN[:position] + insert + CLEAN[position + length :])


@quick
@given(tables())
def test_any_table(table):
    text, options = table
    assert_sound_or_refused(text, **options)


@quick
@given(
    st.lists(
        st.tuples(st.integers(1, 10**6), st.integers(0, 9999), st.integers(0, 9999)), min_size=1, max_size=8
    ),
    st.sampled_from(["%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M:%S", "%d %b %Y %I:%M:%S %p"]),
    st.sampled_from(",;\t|"),
)
def test_times_come_back(customers, form, separator):
    def stamp(seconds):
        return (datetime.datetime(2023, 12, 28) + datetime.timedelta(seconds=seconds)).strftime(form)

    rows = [[stamp(a), stamp(a + w), stamp(a + w + s)] for a, w, s in customers]
    log = read("\n".join(map(separator.join, [["arrival", "start", "end"], *rows])))
    expected = np.array(sorted(customers, key=lambda customer: customer[:2]))
    expected[:, 0] -= expected[0, 0] // 86400 * 86400
    assert np.column_stack([log.arrival, log.wait, log.service]).tolist() == expected.tolist()
