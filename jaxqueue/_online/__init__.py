"""Running a learner against a simulated queue, and scoring it."""
