"""From a run's sums to figures with standard errors, and the reasons to doubt them."""
