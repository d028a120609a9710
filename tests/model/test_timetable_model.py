import copy
import dataclasses
import tomllib

import jax
import numpy as np
import pytest
from support import KEY
from timetable_cases import PRICES, SCENARIOS, SHOP

import jaxqueue as jq

QUEUE = SCENARIOS["shop"].queue


def test_the_last_value_lasts_until_the_first_start():
    np.testing.assert_array_equal(
        QUEUE.arrival_rate([0, 7.99, 8, 19.99, 20, 24 + 11, -1]), [0, 0, 12, 50, 0, 90, 0]
    )
    assert jax.tree.leaves(PRICES["shop"])[0].tolist() == [10, 20, 12, 16]


@pytest.mark.parametrize(
    ("cycle", "starts", "values", "message"),
    [
        (24, [8, 20, 11], [1, 2, 3], "rising order, but 11 follows 20"),
        (24, [8, 8], [1, 2], "rising order"),
        (24, [8, 24], [1, 2], "inside the cycle.*Write 24 as 0"),
        (24, [-1, 8], [1, 2], "inside the cycle"),
        (24, [8, 11], [1, 2, 3], "one value for each of its 2 starts; got 3"),
        (24, [8], [-1], "values must be at least 0"),
        (24, [8], [np.nan], "values must be finite"),
        (24, [], [], "starts must be a list of numbers"),
        (0, [0], [1], "cycle must be above 0"),
        (673, range(673), [1] * 673, "at most 672 starts"),
    ],
)
def test_a_wrong_timetable_is_refused(cycle, starts, values, message):
    with pytest.raises(ValueError, match=message):
        jq.Timetable(cycle, starts, values)


def test_a_cycle_that_is_always_closed_is_refused():
    with pytest.raises(ValueError, match="always closed"):
        dataclasses.replace(QUEUE, arrival_rate=jq.Timetable(24, [0, 8], [0, 0]))


def test_a_tariff_is_refused_by_every_route():
    tariff = jq.Tariff([0, 1], [10, 12])
    for call in (
        lambda: jq.solve(QUEUE, tariff),
        lambda: jq.solve(QUEUE, bounds=(1, 60), waits=[0, 1]),
        lambda: jq.simulate(QUEUE, tariff, KEY),
        lambda: jq.revenue(QUEUE, tariff, KEY),
        lambda: jq.learn(QUEUE, KEY, bounds=(1, 60), waits=[0, 1]),
        lambda: jq.make_learner(QUEUE.joining, bounds=(1, 60), arrival_rate=QUEUE.arrival_rate).init(tariff),
    ):
        with pytest.raises(ValueError, match="tariff cannot go with a timetable"):
            call()


def test_model_is_refused():
    steady = dataclasses.replace(QUEUE, arrival_rate=20)
    for queue, start in ((QUEUE, None), (steady, PRICES["shop"])):
        with pytest.raises(ValueError, match="'model' cannot follow a timetable"):
            jq.learn(queue, KEY, bounds=(1, 60), method="model", start=start)


def test_overload_is_refused_only_over_the_whole_cycle():
    def queue(rush):
        return jq.Queue(jq.Timetable(24, [0, 6], [rush, 0.2]), jq.Exponential(1), "exp(-p)")

    assert jq.solve(queue(2), 0).throughput == pytest.approx(0.65, rel=1e-5)
    for call in (
        lambda: jq.solve(queue(3.5), 0),
        lambda: jq.simulate(queue(4), jq.Timetable(24, [0, 6], [0, 1]), KEY),
    ):
        with pytest.raises(ValueError, match="unstable over the cycle"):
            call()


def test_cycles_must_fit_each_other():
    with pytest.raises(ValueError, match="cycles 10 and 24"):
        jq.solve(QUEUE, jq.Timetable(10, [0, 5], [10, 12]))
    with pytest.raises(ValueError, match="this rate is constant"):
        jq.solve(dataclasses.replace(QUEUE, arrival_rate=20), bounds=(1, 60), starts=[0, 12])


def test_a_scenario_saves_and_opens_whole(tmp_path):
    SCENARIOS["shop"].save(file := tmp_path / "shop.toml")
    again = jq.load_scenario(file)
    assert tomllib.loads(file.read_text()) == SHOP
    assert (again.starts, again.start.values.tolist()) == ((8, 11, 14, 17), [30.5] * 4)
    assert again.queue.arrival_rate.values.tolist() == [12, 90, 20, 50, 0]


@pytest.mark.parametrize(
    ("section", "change", "message"),
    [
        ("arrival_rate", {"starts": [8, 11, 14, 17, 25]}, "arrival_rate: starts must lie inside"),
        ("arrival_rate", {"period": 24}, "Unknown key 'period' in \\[arrival_rate\\]"),
        ("arrival_rate", {"starts": ["8:00"]}, "arrival_rate.starts\\[0\\] must be a number"),
        ("price", {"waits": [0, 1]}, "\\[price\\] A tariff cannot go with"),
        ("price", {"start": [10, 20]}, "one value for each of its 4 starts"),
        ("price", {"starts": [11, 8]}, "\\[price\\] starts must be in rising order"),
    ],
)
def test_mistakes_in_a_scenario_name_the_key(section, change, message):
    table = copy.deepcopy(SHOP)
    table[section] |= change
    with pytest.raises(ValueError, match=message):
        jq.load_scenario(table)
