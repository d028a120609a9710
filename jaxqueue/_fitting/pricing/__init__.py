"""The best prices of a fitted queue, and their standard errors."""
