"""The steady state and the optimal price, computed in float64 NumPy without simulating."""
