"""When a queue was closed, as far as that shows without a model of demand."""

import numpy as np
import pytest
from fitting.thinning import in_minutes, thinned

from jaxqueue._logs.derived.closures import (
    are_closed_cycles,
    daily_lull,
    may_be_over,
    most_expected_while_open,
    sitting_starts,
)


@pytest.mark.parametrize(
    ("hours", "middle", "length", "spans_midnight"),
    [([9, 13, 17], 25, 16, True), ([18, 22, 26], 10, 16, False)],
)
def test_the_daily_lull(hours, middle, length, spans_midnight):
    lull = daily_lull(np.add.outer([0.0, 24, 72], hours).ravel(), 24)
    assert (lull.middle, lull.length, lull.spans_midnight) == (middle, length, spans_midnight)


def test_an_open_queue_seldom_passes_for_closed():
    logs, chance = 4000, 1 - np.exp(-np.exp(-3))  # by Gumbel's law for the largest of many exponentials
    longest = np.random.default_rng(0).exponential(size=(logs, 200)).max(axis=1)
    share = np.mean(longest > most_expected_while_open(200, margin=3))
    assert abs(share - chance) < 3.5 * np.sqrt(chance / logs)


def test_an_empty_cycle_is_closed_only_between_busy_ones():
    closed = are_closed_cycles(np.array([0.0, 1, 3, 5]), np.array([40, 40, 40, 2]))
    assert closed.tolist() == [False, True, False]


def test_sittings_are_closings_and_not_high_prices():
    daily = in_minutes(thinned(0, 100, rate=0.1, share=lambda time: 540 < time % 1440 < 1080))
    days = np.unique(daily.arrival // 86_400, return_index=True)[1]
    assert sitting_starts(daily, 1).tolist() == days.tolist()
    dear = thinned(0, 400, price=lambda time, count: 45 if count in (100, 101, 300) else 4)
    assert sitting_starts(dear, 1).tolist() == [0]
    assert sitting_starts(dear, 1, closed_after=50).tolist() == [0, 100, 101, 300]


def test_a_cycle_is_not_over_while_many_usually_still_come():
    assert (may_be_over(1), may_be_over(30)) == (True, False)
