"""A queue's long-run figures at a given price, computed in float64 NumPy without simulating.

Start at `solver.py`, which picks the equation. `steady` and `periodic` each solve one, on the cells and
polynomials of `basis`. The searches for the best price are in `_optimum`.
"""
