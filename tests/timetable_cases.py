"""Queues with timetables: two with answers from a lattice for the forward equation, and random ones."""

import numpy as np

import jaxqueue as jq

SHOP = {
    "arrival_rate": {"cycle": 24, "starts": [8, 11, 14, 17, 20], "values": [12, 90, 20, 50, 0]},
    "service": {"family": "gamma", "shape": 2, "rate": 12},
    "joining": {"family": "exponential", "theta1": 0.12, "theta2": 2.4},
    "price": {"min": 1, "max": 60, "starts": [8, 11, 14, 17]},
}
ALL_HOURS = {
    "arrival_rate": {"cycle": 24, "starts": [6, 10, 16, 22], "values": [16, 6, 24, 2]},
    "servers": 3,
    "service": {"family": "exponential", "rate": 1},
    "joining": {"family": "power", "theta1": 0.1, "theta2": 2},
    "price": {"min": 1, "max": 60, "starts": [6, 16, 22]},
}
SCENARIOS = {"shop": jq.load_scenario(SHOP), "all hours": jq.load_scenario(ALL_HOURS)}
PRICES = {
    "shop": jq.Timetable(24, [8, 11, 14, 17], [10, 20, 12, 16]),
    "all hours": jq.Timetable(24, [6, 16, 22], [6, 8, 4]),
}
FIGURES = {
    "shop": {
        "revenue": 32.321754,
        "throughput": 2.1135121,
        "mean_wait": 0.11237783,
        "utilization": 0.35225201,
    },
    "all hours": {
        "revenue": 11.580071,
        "throughput": 1.7742292,
        "mean_wait": 0.29615888,
        "utilization": 0.59140974,
    },
}
GRADIENTS = {
    "shop": np.array([0.040388394, -0.096198643, 0.011882506, -0.03745774]),
    "all hours": np.array([-0.083840483, -0.082046718, -0.027531034]),
}
BEST = {  # the prices and their profit, then the flat price and its profit
    "shop": ([10.79, 19.29, 12.19, 15.66], 32.379308, 16.3, 30.811708),
    "all hours": ([5.706, 7.663, 3.64], 11.612105, 6.659, 11.21538),
}


def random_timetable(seed, formulas=False):
    """A solvable queue in units of its own, its range of prices, and a timetable near the best prices."""
    rng = np.random.default_rng(seed)
    time, money, servers = 10 ** rng.uniform(-3, 4), 10 ** rng.uniform(-2, 3), int(rng.choice([1, 1, 2, 5]))
    count, cycle = int(rng.integers(2, 7)), time * 10 ** rng.uniform(0.7, 2.3)
    starts = np.sort(rng.choice(24, count, replace=False)) * cycle / 24
    rates = servers / time * 10 ** rng.uniform(-0.3, 1.2, count)
    if count > 2 and rng.random() < 0.5:
        rates[rng.integers(count)] = 0
    laws = [
        jq.Exponential(mean=time),
        jq.Gamma(mean=time, sd=time * rng.uniform(0.3, 1.6)),
        jq.Lognormal(time, time * rng.uniform(0.3, 2)),
        jq.Deterministic(time),
    ]
    patience = time / servers * 10 ** rng.uniform(-0.3, 1)
    joinings = [jq.ExponentialJoining(1 / money, 1 / patience), jq.PowerJoining(money**-2, patience**-2)]
    if formulas:
        joinings += [
            jq.FormulaJoining(formula, {"m": money, "t": patience})
            for formula in (
                "max(0, 1 - p/(3*m) - v/(3*t))",
                "exp(-p/m) * (p/m + v/t <= 5)",
                "sigmoid(3 - 2*p/m - v/t)",
            )
        ]
    queue = jq.Queue(
        jq.Timetable(cycle, starts, rates),
        laws[rng.integers(4) * (servers == 1)],
        joinings[rng.integers(len(joinings))],
        servers=servers,
        holding_cost=rng.choice([0, 0, 0.1]) * money / time,
    )
    return queue, (0.1 * money, 8 * money), jq.Timetable(cycle, starts, money * rng.uniform(1, 2.2, count))
