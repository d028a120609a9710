"""What both equations are built from: polynomials, cells, the service law's kernel, and the load.

Everything here is in *load units*. Time and workload are measured in E[S] / c, so that all c servers together
work at the rate 1, and the workload is the wait that a customer is quoted. The *load* at a workload is the
rate at which customers join there, Λ·H·E[S] / c.
"""
