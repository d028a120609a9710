"""Differentiable simulation and online pricing of queues whose customers balk."""
