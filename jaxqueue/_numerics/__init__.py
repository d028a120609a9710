"""Numerical building blocks that know nothing of queues.

A NumPy array that outlives a trace must enter it as `jnp.asarray(array, float)`. Without the dtype, JAX
0.10 reuses the conversion that it made the first time, even if the precision has changed since.
"""
