"""What the tests of logs with clock times share."""

import math

import numpy as np
import polars as pl

import jaxqueue as jq
from experiments.clock_logs import Shop

HOUR = 3600
RUSH = Shop({8: 12, 11: 90, 14: 20, 17: 50, 20: 0}, days=20, shape=2)
STEADY = Shop({8: 30, 18: 0}, days=12)
CHARGERS = Shop({8: 12, 18: 0}, days=36, servers=3, service=0.5, shape=3, theta2=math.inf)
ROOM = Shop({0: 12}, days=40, servers=2, service=1, theta2=0, places=4)
HOURS_IN_SERVICE = (pl.col("end") - pl.col("start")).dt.total_seconds() / HOUR


def says(result, words):
    return any(words in message for message in result.warnings)


def assert_holds(interval, truth, sigmas=3.5):
    value, low, high = interval
    assert abs(math.log(value / truth)) < sigmas * math.log(high / low) / (2 * 1.96), f"{interval}, {truth}"


def assert_recovers(result, shop):
    for name, truth in (("theta1", shop.theta1), ("theta2", shop.theta2 / HOUR)):
        if truth < math.inf:
            assert abs((found := result.parameters[name]).value - truth) < 3.5 * found.stderr, name


def erlang_price(shop):
    """The best price with no waiting room, by Erlang's loss formula on a grid."""
    prices = np.linspace(1, 40, 3901)
    loads, blocked = max(shop.rates.values()) * shop.service * np.exp(-shop.theta1 * prices), 1.0
    for servers in range(1, shop.servers + 1):
        blocked = loads * blocked / (servers + loads * blocked)
    return prices[np.argmax(prices * loads * (1 - blocked))]


def steady_price(shop):
    """The best price at the shop's highest rate, for exponential service."""
    joining = jq.ExponentialJoining(shop.theta1, shop.theta2)
    queue = jq.Queue(
        max(shop.rates.values()), jq.Exponential(mean=shop.service), joining, servers=shop.servers
    )
    return jq.solve(queue, bounds=(1, 60)).price
