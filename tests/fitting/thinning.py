"""Logs from a plain simulator that shares nothing with jaxqueue: everyone comes, and tosses a coin."""

import dataclasses
import math
import warnings

import numpy as np

import jaxqueue as jq


def exponential(p, v):
    return math.exp(-0.2 * p - 0.3 * v)


def power(p, v):
    return 1 / (1 + 0.1 * p**2 + 0.2 * v**2)


def logit(p, v):
    return 1 / (1 + math.exp(min(-3 + 0.6 * p + 0.8 * v, 700)))


def linear(p, v):
    return max(0, 1 - p / 12 - v / 6)


def by_clock(*prices, every=100.0):
    return lambda time, count: prices[int(time // every) % len(prices)]


def by_count(*prices, every=100):
    return lambda time, count: prices[count // every % len(prices)]


def thinned(
    seed, rows, chance=exponential, price=None, *, rate=3.0, servers=1, service=None, share=lambda time: 1
):
    """`share` is the part of the arrival rate that applies at a time. Services have mean 1 by default.

    A `chance` with three arguments also gets the number in the system.
    """
    random, price = np.random.default_rng(seed), price or by_clock(4, 7, 10)
    service = service or (lambda random: random.exponential())
    time, free, found, present = 0.0, [0.0] * servers, [], []
    while len(found) < rows:
        time += random.exponential(1 / rate)
        quote, wait = price(time, len(found)), max(min(free) - time, 0)
        present = [end for end in present if end > time]
        if random.random() < share(time) * chance(
            *(quote, wait, len(present))[: chance.__code__.co_argcount]
        ):
            length = service(random)
            free[free.index(min(free))] = time + wait + length
            present.append(time + wait + length)
            found.append((time, length, wait, quote))
    arrival, length, wait, quote = np.array(found).T
    return jq.Log(arrival=arrival, service=length, wait=wait, price=quote, line=np.arange(rows) + 2)


def quiet_fit(log, **options):
    with warnings.catch_warnings(action="ignore", category=jq.QueueWarning):
        return jq.fit(log, **options)


def errors(result, **truth):
    """How many standard errors each estimate is from the truth."""
    found = {"arrival_rate": result.arrival_rate, **result.parameters}
    return np.array([(found[name].value - value) / found[name].stderr for name, value in truth.items()])


def in_minutes(log):
    """The log as clock times, if its unit was the minute."""
    times = {name: 60 * getattr(log, name) for name in ("arrival", "service", "wait")}
    return dataclasses.replace(log, clock=True, unit="seconds", **times)


GOOD, ONE_PRICE = thinned(0, 1500), thinned(0, 1500, price=by_clock(5))
NO_PRICE = dataclasses.replace(ONE_PRICE, price=None)
