"""Default sizes of runs. They are here so that `--help` can show them without importing JAX."""

CUSTOMERS, REPLICATIONS = 20_000, 128
CHECK_CUSTOMERS, CHECK_REPLICATIONS = 5000, 64
