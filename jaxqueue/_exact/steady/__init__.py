"""The steady state of a queue with a constant arrival rate, from the level-crossing equation."""
