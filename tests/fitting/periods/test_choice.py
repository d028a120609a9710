"""The choice of periods."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from fitting.shops import RUSH, STEADY
from fitting.thinning import quiet_fit

from jaxqueue._fitting.periods import choice
from jaxqueue._fitting.periods.choice import best_partition


@pytest.mark.parametrize("forced", [[], [2], [1, 5]])
def test_the_partition_is_the_best_of_all(forced):
    random, size = np.random.default_rng(0), 8
    exposures, costs = random.uniform(1, 2, (2, size))
    counts = random.poisson(exposures * [30, 30, 9, 10, 11, 0, 0, 31]).astype(float)

    def score(firsts):
        blocks = (np.searchsorted(firsts, range(size), "right") - 1) % len(firsts)
        seen, exposed = np.bincount(blocks, counts), np.bincount(blocks, exposures)
        paid = sum(costs[first] for first in firsts if first not in forced) * (len(firsts) > 1)
        return seen[seen > 0] @ np.log(seen / exposed, where=seen > 0, out=0 * seen)[seen > 0] - paid

    every = (x for n in range(1, size + 1) for x in itertools.combinations(range(size), n))
    best = max((firsts for firsts in every if set(forced) <= set(firsts)), key=score)
    found = best_partition(counts, exposures, costs, np.isin(range(size), forced))
    assert (tuple(found.firsts), found.score) == (best, pytest.approx(score(best)))


def test_costs_rise_until_the_periods_fit_in_a_timetable(monkeypatch):
    monkeypatch.setattr(choice, "MOST_STARTS", 3)
    log = RUSH.log(0).drop("price")
    assert len(quiet_fit(log).timetable.starts) <= 3
    with pytest.raises(ValueError, match="With the closed hours, --periods makes more than 3"):
        quiet_fit(log, periods="8:00,11:00,14:00")


def test_more_changes_of_price_than_a_timetable_holds_are_refused(monkeypatch):
    monkeypatch.setattr(choice, "MOST_STARTS", 1)
    with pytest.raises(ValueError, match="changes by the clock at more than 1 times"):
        quiet_fit(replace(STEADY, price=lambda time: 20 if 11 <= time % 24 < 14 else 10).log(0))
