"""The kernel for a queue that does not follow the clock: a scan over customers."""
