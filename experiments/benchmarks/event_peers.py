"""Exponential joining and service in Ciw and in SimPy. Neither gives a derivative.

Both are spared the customers whom the price alone puts off, by thinning the arrivals beforehand.
"""

import math
import random
from collections.abc import Iterator

import ciw
import numpy as np
import simpy

import jaxqueue as jq


def _rates(queue: jq.Queue, price: float) -> tuple[float, float, float]:
    interested = float(queue.arrival_rate) * math.exp(-float(queue.joining.theta1) * price)
    return interested, float(queue.joining.theta2), float(queue.service.rate)


def with_ciw(queue: jq.Queue, price: float, replications: int, warmup: int, customers: int) -> np.ndarray:
    """Each replication's total time. Reneging after an exponential patience serves the same customers."""
    arrival, impatience, service = map(ciw.dists.Exponential, _rates(queue, price))
    network = ciw.create_network(
        arrival_distributions=[arrival],
        service_distributions=[service],
        reneging_time_distributions=[impatience],
        number_of_servers=[1],
    )
    ciw.seed(0)
    times = []
    for _ in range(replications):
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_customers(warmup + customers, method="Complete")
        arrivals = sorted(record.arrival_date for record in simulation.get_all_records(only=["service"]))
        times.append([arrivals[-1] - arrivals[-1 - customers]])
    return np.array(times)


def with_simpy(queue: jq.Queue, price: float, replications: int, warmup: int, customers: int) -> np.ndarray:
    """Each replication's total time."""
    arrival, impatience, service = _rates(queue, price)
    rng = random.Random(0)

    def customer(env: simpy.Environment, server: simpy.Resource, duration: float) -> Iterator:
        with server.request() as turn:
            yield turn
            yield env.timeout(duration)

    def door(env: simpy.Environment, joined: list[float]) -> Iterator:
        server, free_at = simpy.Resource(env), 0.0
        while len(joined) < warmup + customers:
            yield env.timeout(rng.expovariate(arrival))
            wait = max(free_at - env.now, 0)
            if rng.random() < math.exp(-impatience * wait):
                duration = rng.expovariate(service)
                free_at = env.now + wait + duration
                joined.append(env.now)
                env.process(customer(env, server, duration))

    times = []
    for _ in range(replications):
        env, joined = simpy.Environment(), []
        env.run(env.process(door(env, joined)))
        times.append([joined[-1] - joined[-1 - customers]])
    return np.array(times)
