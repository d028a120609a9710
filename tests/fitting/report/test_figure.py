"""The figure has a panel for each thing that the log tells."""

import dataclasses

from fitting.shops import CHARGERS
from fitting.thinning import ONE_PRICE, quiet_fit, thinned


def panels(result):
    return [panel.get_xlabel() for panel in result.plot().axes]


def test_a_log_too_short_for_demand_shows_its_services():
    log = thinned(0, 10)
    assert panels(quiet_fit(dataclasses.replace(log, service=0 * log.service))) == ["service time"]


def test_one_price_shows_no_effect_of_the_price():
    assert panels(quiet_fit(ONE_PRICE)) == ["service time", "wait on offer"]


def test_a_week_with_no_waiting_room_shows_its_days_and_no_waits():
    result = quiet_fit(dataclasses.replace(CHARGERS, price=lambda time: 8).log(0), cycle="week")
    assert panels(result) == ["day of the week", "time of day", "service time (minutes)"]
    assert result.plot().axes[0].get_xticklabels()[5].get_text() == "Sat"
