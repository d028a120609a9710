"""Service laws: what a law is, the built-in families, SciPy's distributions, and their parameters by name."""
