"""What every result of a host function offers: a frame, a figure and a short repr."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure
from reference import QUEUES
from support import KEY, run_command

import jaxqueue as jq

PAPER_3, LOG = QUEUES["paper-3"], Path(__file__).parent.parent / "docs" / "data" / "simulated_car_wash.csv"
SMALL = {"customers": 300, "replications": 64}
FLAGS = ["--customers", 300, "--replications", 64]
STEADY = pl.DataFrame({"arrival": np.arange(1.0, 99), "service": 1.0, "price": 29.0})
RESULTS = {
    "simulate": (
        lambda: jq.simulate(PAPER_3, 29, KEY, within=1, **SMALL),
        ["--price", 29, "--within", 1, *FLAGS],
    ),
    "sweep": (lambda: jq.sweep(PAPER_3, [28, 30, 32], KEY, **SMALL), ["--prices", "28:32:2", *FLAGS]),
    "solve": (lambda: jq.solve(PAPER_3, bounds=(1, 60)), []),
    "staff": (lambda: jq.staff(PAPER_3, KEY, servers=[1, 2], bounds=(1, 60)), ["--servers", "1:2"]),
    "check": (lambda: jq.check(PAPER_3, 29, KEY, **SMALL), ["--price", 29, *FLAGS]),
    "learn": (lambda: jq.learn(PAPER_3, KEY, bounds=(1, 60), start=10, method="paper"), []),
    "fit": (lambda: jq.fit(LOG), None),
    "advise": (lambda: jq.advise(STEADY, "paper-3"), None),
}


@pytest.mark.filterwarnings("ignore::jaxqueue.QueueWarning")
@pytest.mark.parametrize("command", RESULTS)
def test_frame_figure_and_repr(command, tmp_path, capsys):
    make, flags = RESULTS[command]
    result = make()
    frame, figure = result.to_frame(), result.plot()
    assert not any(dtype.is_nested() for dtype in frame.dtypes)
    assert isinstance(figure, Figure)
    assert figure.axes[0].has_data()
    assert repr(result).startswith(type(result).__name__)
    assert len(repr(result)) < 200
    if flags is not None:
        assert run_command(capsys, command, "paper-3", *flags, "--out", tmp_path)[0] == 0
        assert pl.read_csv(tmp_path / f"{command}.csv").rows() == frame.rows()


def test_a_sweeps_rows_say_which_queue_they_belong_to():
    queues = [dataclasses.replace(PAPER_3, arrival_rate=rate) for rate in (10, 20, 30)]
    result = jq.sweep(queues, [25, 30, 35], KEY, **SMALL)
    assert result.to_frame().select("queue", "arrival_rate", "price").rows() == [
        (0, 10, 25),
        (1, 20, 30),
        (2, 30, 35),
    ]
    assert result.plot().axes[0].get_xlabel() == "arrival_rate"
    assert json.loads(json.dumps(dataclasses.asdict(result)))["rows"][2]["queue"] == 2


def test_an_estimate_is_a_number():
    estimate, several = (
        jq.Estimate(1234.5678, 0.0123),
        jq.Estimate(np.array([1.0, 2.0]), np.array([0.1, 0.2])),
    )
    assert float(estimate) == 1234.5678
    assert [f"{estimate}", f"{estimate:+,.2f}", f"{estimate:<16.1f}|"] == [
        str(estimate),
        "+1,234.57 ± 0.01",
        "1234.6 ± 0.0    |",
    ]
    assert (f"{jq.Estimate(0.5, None):.0%}", f"{several:.1f}") == ("50%", "[1.0 ± 0.1, 2.0 ± 0.2]")
    with pytest.raises(TypeError, match="2 entries"):
        float(several)
