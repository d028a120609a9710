"""Throughput and mean wait for many rates of joining at once, by the level-crossing equation on a small grid.

The units are those of `wait_bins`. Several servers count as one that is as fast as all of them, while all
are busy: that is exact for exponential service or no waiting room, and otherwise close.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_CELLS = 32


def wait_grid(longest: Array) -> Array:
    """Returns the edges of the cells, from no wait to the `longest`."""
    return longest * np.linspace(0, 1, _CELLS + 1) ** 1.4


def steady_figures(
    rates: Array, edges: Array, times: Array, chances: Array, mean: Array, servers: int
) -> tuple[Array, Array]:
    """Returns the throughput and the mean wait in the steady state.

    Args:
        rates: Along the last axis, the rate of joining at no wait and then in each cell. Nobody joins beyond.
        edges: The cells' edges, from `wait_grid`.
        times: The values that a service time takes, divided by the number of servers.
        chances: The probabilities of those values.
        mean: The mean of those values.
    """
    widths, middles = jnp.diff(edges), (edges[1:] + edges[:-1]) / 2
    loads = rates[..., 1:].reshape(-1, _CELLS).T  # (cells, cases)

    # The service time's survival function, integrated once from 0, and twice between pairs of edges.
    once = jnp.minimum(edges[:, None], times) @ chances
    lags = jnp.maximum(edges[:, None] - edges, 0)[..., None]
    twice = jnp.sum(chances * jnp.minimum(lags, times) * (lags - jnp.minimum(lags, times) / 2), axis=-1)
    kernel = -jnp.diff(jnp.diff(twice, axis=0), axis=1) / widths  # [i, j]: time in i for each joiner in j
    start = jnp.diff(once)

    def cell(i: int, joiners: Array) -> Array:
        time = (start[i] + jnp.sum(kernel[i][:, None] * joiners, axis=0)) / jnp.maximum(
            1 - loads[i] * kernel[i, i], 0.05
        )
        return joiners.at[i].set(jnp.minimum(loads[i] * time, 1e25))

    joiners = lax.fori_loop(0, _CELLS, cell, jnp.zeros_like(loads))  # in one busy period
    later, waited = (x.reshape(rates.shape[:-1]) for x in (joiners.sum(axis=0), middles @ joiners))
    starts = rates[..., 0] * _last_free(
        rates[..., 0] * mean, servers
    )  # of busy periods, while a server is free
    flow = rates[..., 0] + starts * later
    return flow / (1 + starts * (1 + later) * mean), starts * waited / flow


def lagged(rates: Array, lengths: np.ndarray, lag: Array) -> Array:
    """Returns for each period the mean of earlier `rates`, with weights that fall exponentially over `lag`.

    A queue is much as it would be in the steady state at that rate: the modified offered load.
    """
    edges = np.append(0, np.cumsum(lengths))
    since = (edges[1:] - lengths / 2)[:, None] - edges
    weights = jnp.diff(jnp.exp(-(since % edges[-1]) / lag), axis=1) / -jnp.expm1(-edges[-1] / lag)
    return jnp.maximum(weights + np.eye(lengths.size), 0) @ rates


def _last_free(load: Array, servers: int) -> Array:
    """Returns the chance that just one server is free, given that some are, by Erlang's loss formula."""
    steps = jnp.log(np.arange(servers - 1, 0, -1) / servers) - jnp.log(load)[..., None]
    logs = jnp.cumsum(jnp.concatenate([0 * load[..., None], steps], axis=-1), axis=-1)
    return jnp.exp(-jax.nn.logsumexp(logs, axis=-1))
