"""Running many replications of a learner against a simulated queue, side by side in lanes."""
