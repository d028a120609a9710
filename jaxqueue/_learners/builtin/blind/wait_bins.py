"""The bins of the quoted wait in which the method "blind" counts customers and time.

The unit of time is about the mean service time divided by the number of servers. The first bin is no wait at
all, and the last has no upper end. Each of the others is narrower than the spread of the wait in a queue
that long.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

EDGES = np.concatenate([(np.arange(41) / 5) ** 2, 64 * 1.25 ** np.arange(1, 16)])
BINS = EDGES.size + 1
CLOSED_EDGES = np.append(EDGES, 1.25 * EDGES[-1])  # with an upper end for the last bin


def as_array(constant: np.ndarray) -> Array:
    """Returns a module's constant in the present precision.

    It is copied because JAX would otherwise reuse its conversion from a trace in another precision.
    """
    return jnp.asarray(constant.copy(), float)
