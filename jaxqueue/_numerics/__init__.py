"""Numerical building blocks that know nothing of queues.

- Tables of a function, built under `jit`: `mesh` finds the cells, `antiderivative` integrates and inverts on
  them, and `lookup` and `patches` resample the result so that it can be read without a search.
- Random variables: `uniforms` draws, `quantiles` turns draws into values, `distribution` tabulates a law in
  NumPy, and `quadrature` takes its mean in JAX.
- Autodiff: `forward` mode through long loops, and the `switches` at which a function jumps or kinks.
- Speed: `cpu`, `elementary` and `host` tune what XLA compiles.
- Caching: `fingerprint` and `recent` make keys for objects that cannot be hashed.

A NumPy array that outlives a trace must enter it as `jnp.asarray(array, float)`. Without the dtype, JAX 0.10
reuses the conversion that it made the first time, even if the precision has changed since.
"""
