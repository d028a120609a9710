"""Right answers, computed independently of jaxqueue by the level-crossing equation and checked by thinning.

Figures are good to 1e-7 relative and gradients, which are of profit, to 1e-6 absolute.
"""

import jaxqueue as jq

_EXPONENTIAL, _POWER = jq.ExponentialJoining(0.1, 0.2), jq.PowerJoining(0.1, 0.2)
QUEUES = {
    "paper-1": jq.Queue(20, jq.Exponential(2), _POWER),
    "paper-2": jq.Queue(20, jq.Gamma(0.5, 1 / 3), _EXPONENTIAL),
    "paper-3": jq.Queue(20, jq.Exponential(2 / 3), _EXPONENTIAL),
    "paper-4": jq.Queue(20, jq.Gamma(0.5, 1 / 3), _POWER),
    "logit-lognormal": jq.Queue(5, jq.Lognormal(1, 1.5), "sigmoid(4 - 0.4*p - 0.5*v)"),
    "linear-deterministic": jq.Queue(3, jq.Deterministic(1), "max(0, 1 - p/20 - v/10)"),
    "three-servers": jq.Queue(20, jq.Exponential(2 / 3), _EXPONENTIAL, servers=3),
    "holding-cost": jq.Queue(20, jq.Exponential(2 / 3), _EXPONENTIAL, holding_cost=2),
}
BOUNDS = dict.fromkeys(QUEUES, (1, 60)) | {"linear-deterministic": (1, 19.5)}

FIGURES = ("revenue", "profit", "gradient", "throughput", "joining_fraction", "mean_wait", "utilization")
# fmt: off
_AT = {
    "paper-1": {
        5.0: (9.9999924, 9.9999924, 1.9999597, 1.9999985, 0.099999924, 5.5088035, 0.99999924),
        9.3: (16.883705, 16.883705, 0.18894827, 1.8154522, 0.090772609, 2.0273293, 0.90772609),
        20.0: (9.7463065, 9.7463065, -0.46108446, 0.48731532, 0.024365766, 0.15872477, 0.24365766),
    },
    "paper-2": {
        20.0: (13.32074, 13.32074, 0.65478692, 0.66603698, 0.033301849, 5.9905498, 0.99905548),
        29.0: (17.211264, 17.211264, 0.011494347, 0.59349186, 0.029674593, 2.3255388, 0.89023779),
        40.0: (12.193695, 12.193695, -0.67075877, 0.30484238, 0.015242119, 0.63861102, 0.45726357),
    },
    "paper-3": {
        20.0: (13.330556, 13.330556, 0.66341705, 0.6665278, 0.03332639, 6.2951941, 0.9997917),
        29.5: (17.773458, 17.773458, 0.010814157, 0.60249011, 0.030124505, 2.2388129, 0.90373516),
        40.0: (12.571206, 12.571206, -0.71692036, 0.31428014, 0.015714007, 0.59253028, 0.47142022),
    },
    "paper-4": {
        10.0: (6.6603627, 6.6603627, 0.656729, 0.66603627, 0.033301813, 8.8845625, 0.9990544),
        16.5: (9.3672191, 9.3672191, 0.023659073, 0.56771025, 0.028385512, 4.2386363, 0.85156537),
        25.0: (7.6421915, 7.6421915, -0.25130325, 0.30568766, 0.015284383, 1.4785774, 0.45853149),
    },
    "logit-lognormal": {
        8.0: (7.9947412, 7.9947412, 0.98880401, 0.99934265, 0.19986853, 3.6038603, 0.99934265),
        16.0: (5.684768, 5.684768, -1.4028621, 0.355298, 0.0710596, 0.19447685, 0.355298),
    },
    "linear-deterministic": {
        8.0: (7.8715498, 7.8715498, 0.889741, 0.98394373, 0.32798124, 2.2648166, 0.98394373),
        15.0: (9.0069899, 9.0069899, -0.91901502, 0.60046599, 0.20015533, 0.33115315, 0.60046599),
    },
    "three-servers": {
        15.0: (29.986654, 29.986654, 1.9806719, 1.9991103, 0.099955514, 3.7705624, 0.99955514),
        30.0: (28.990414, 28.990414, -1.7061323, 0.96634712, 0.048317356, 0.13202552, 0.48317356),
    },
    "holding-cost": {
        29.5: (17.773458, 13.268263, 0.51210949, 0.60249011, 0.030124505, 2.2388129, 0.90373516),
        40.0: (12.571206, 11.255924, -0.56486082, 0.31428014, 0.015714007, 0.59253028, 0.47142022),
    },
}
# fmt: on
POINTS = [(name, p, dict(zip(FIGURES, row, strict=True))) for name in _AT for p, row in _AT[name].items()]

# price, revenue, profit
OPTIMA = {
    "paper-1": (9.4948223, 16.901843, 16.901843),
    "paper-2": (29.094607, 17.211807, 17.211807),
    "paper-3": (29.577686, 17.773878, 17.773878),
    "paper-4": (16.703345, 9.369606, 9.369606),
    "logit-lognormal": (11.506448, 10.437755, 10.437755),
    "linear-deterministic": (12.349127, 10.202285, 10.202285),
    "three-servers": (21.814792, 38.992958, 38.992958),
    "holding-cost": (32.516485, 17.19943, 14.016814),
}

# 4,000 runs of the paper's algorithm by its hand-derived recursion, from an empty queue.
LEARNING_RUNS = 4000
LEARNING = {
    "paper-1": {
        "start": 20.0,
        "iterations": 150,
        "final_price_mean": 9.476,
        "final_price_sd": 0.188,
        "regret": 6355,
        "regret_sd": 1509,
        "elapsed": 30593,
    },
    "paper-2": {
        "start": 50.0,
        "iterations": 100,
        "final_price_mean": 28.883,
        "final_price_sd": 0.237,
        "regret": 1201,
        "regret_sd": 323,
        "elapsed": 18604,
    },
    "paper-3": {
        "start": 10.0,
        "iterations": 100,
        "final_price_mean": 29.427,
        "final_price_sd": 0.221,
        "regret": 776,
        "regret_sd": 123,
        "elapsed": 18577,
    },
    "paper-4": {
        "start": 20.0,
        "iterations": 500,
        "final_price_mean": 16.589,
        "final_price_sd": 0.124,
        "regret": 661,
        "regret_sd": 175,
        "elapsed": 131767,
    },
}
